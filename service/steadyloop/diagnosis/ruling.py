"""Decides what a look at the records proves: the guard, and the test for a tie."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from steadyloop.diagnosis.detection import misfit
from steadyloop.diagnosis.fault_observer import Record, innovations
from steadyloop.diagnosis.finding import Fault
from steadyloop.diagnosis.isolation import Explanation

_CLEAR_LEAD = 14.0  # energy; a likelihood ratio of 1000
_DECOY_LEAD = 8.0  # by which a decoy may fit better than a listed fault, by chance
_ROUGH_LEAD = 0.05  # of the energy explained
_GLITCH = 0.07  # of the energy explained
_NARROWLY = 1.6
_FEWEST_SAMPLES = 3
_OVERWHELMING = 15.0  # times the significance


class Outcome(Enum):
    NOTHING = auto()  # no listed fault does better than none
    EARLY = auto()  # one leads, on too few samples for the guard to mean much
    TIED = auto()
    DOUBTFUL = auto()  # the guard rejects the best, narrowly
    UNEXPLAINED = auto()
    EXPLAINED = auto()


@dataclass(frozen=True)
class Ruling:
    """`misfit` is the best explanation's, and above 1 if the guard rejects it.

    It is `overwhelming` if it explains nearly all of a large deviation. An EARLY one needs `wait`
    samples more.
    """

    outcome: Outcome
    best: Explanation | None = None
    misfit: float = math.nan
    overwhelming: bool = False
    wait: int = 0
    suspects: frozenset[int] = field(default_factory=frozenset)


@dataclass(frozen=True)
class Judge:
    """`guard` is the energy that an explanation may leave in a window; None accepts any.

    Numbers beyond those of `faults` are decoys. `drifting` are the biases declared to drift.
    The model is `proven` once it has been seen to fit the plant.
    """

    faults: Sequence[Fault]
    window: int
    significance: float
    guard: float | None
    drifting: Collection[int] = ()
    proven: bool = True

    def rule(
        self, records: Sequence[Record], energy: float, found: Sequence[Explanation]
    ) -> Ruling:
        """Weigh the explanations `found`, best first, against no change, which leaves `energy`."""
        listed = [e for e in found if e.changes[0].fault < len(self.faults)]
        best = next((e for e in listed if e.records is not None), None)
        if best is None or self._score(best) >= energy:
            return Ruling(Outcome.NOTHING)
        samples = len(records) - max(max(change.onset for change in best.changes), 0)
        if self.guard is None:
            return Ruling(Outcome.EXPLAINED if samples >= self.window else Outcome.EARLY, best)

        story, gain = records[-1].after, energy - best.energy
        # Where the onset is beyond recall all signatures are rough, and that must not break a tie.
        rough = best.onset == 0 and not records[0].before.fresh
        lead = _CLEAR_LEAD + rough * _ROUGH_LEAD * gain
        close = [
            other
            for other in listed
            if self._score(other)
            < self._score(best) + lead + self.significance * (rough and other.is_one_bent_ramp)
        ]
        over_decoys = min(
            (self._score(e) for e in found if e not in listed), default=math.inf
        ) - self._score(best)
        left = self._misfit(best, self.guard)
        if self._is_plain_jump(best, gain):
            left = min(left, 1.0)
        ruling = Ruling(Outcome.UNEXPLAINED, best, left, gain >= _OVERWHELMING * self.significance)
        if over_decoys < -lead or (
            story.absorbing and not (ruling.overwhelming and over_decoys > lead)
        ):
            return ruling  # while an unknown fault stands, its wandering can mimic almost anything
        if left > 1:
            hope = any(self._misfit(other, self.guard) <= _NARROWLY for other in close)
            return replace(ruling, outcome=Outcome.DOUBTFUL) if hope else ruling

        new = [c for c in best.changes if c.fault not in story.standing]
        kinds = {self.faults[c.fault].kind for c in new}
        # Correcting a healthy sensor moves the real plant, so a bias must beat every decoy. The
        # drift of a lone level sensor never beats a leak, and there the user's word decides.
        surprise = any(
            self.faults[c.fault].kind == "bias"
            and not (c.shape == "ramp" and c.fault in self.drifting)
            for c in new
        )
        if over_decoys < (lead if surprise else -_DECOY_LEAD):
            return replace(ruling, outcome=Outcome.DOUBTFUL)
        # An input that is taken for stuck is no longer moved, so a mistake might never come to
        # light. Only a window in which it ignored the controller tells stuck from merely weak.
        quick = ruling.overwhelming and "stuck" not in kinds
        wait = (_FEWEST_SAMPLES if quick else self.window * len(best.changes)) - samples
        if wait > 0:
            return replace(ruling, outcome=Outcome.EARLY, wait=wait)

        def blames(explanation: Explanation) -> set[int]:
            """A new size for a standing fault blames nothing new."""
            return {
                c.fault
                for c in explanation.changes
                if c.fault not in story.standing or c.shape == "repair"
            }

        weak_pair = len(best.changes) > 1 and over_decoys < _OVERWHELMING * self.significance
        rivals = [other for other in close if not blames(other) >= blames(best)]
        if rivals:
            agreed = blames(best).intersection(*map(blames, rivals))
            if not agreed:
                suspects = frozenset(c.fault for e in (best, *rivals) for c in e.changes)
                return replace(ruling, outcome=Outcome.TIED, suspects=suspects)
            # Act on this much, and look again.
            best = replace(best, changes=tuple(c for c in best.changes if c.fault in agreed))
        # What has been there from the start may as well be a wrong model. That errs in several
        # equations at once, and so can beat any one decoy: blaming an instrument takes far more.
        innate = not self.proven and best.onset < self.window / 2
        if innate and kinds - {"change"} and (weak_pair or (surprise and not ruling.overwhelming)):
            return replace(ruling, outcome=Outcome.DOUBTFUL)
        return replace(ruling, outcome=Outcome.EXPLAINED, best=best)

    def _is_plain_jump(self, best: Explanation, gain: float) -> bool:
        """Only a sensor can jump, so a glitch nearby, as real data have, is no reason for doubt."""
        jumps = all(
            self.faults[c.fault].kind == "bias" and c.shape != "ramp" and c.onset > 0
            for c in best.changes
        )
        left = best.energy - innovations(best.records or ())[1].sum()
        return jumps and gain >= _OVERWHELMING * self.significance and left < _GLITCH * gain

    def _score(self, explanation: Explanation) -> float:
        return explanation.score(self.significance)

    def _misfit(self, explanation: Explanation, guard: float) -> float:
        if explanation.records is None:
            return math.inf
        since = explanation.records[explanation.onset :]
        spans = (since, since[-self.window :])
        return max(misfit(*innovations(span), guard, self.window) for span in spans)
