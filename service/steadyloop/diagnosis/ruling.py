"""Decides what a look at the records proves: the guard, and the test for a tie."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from steadyloop.diagnosis.detection import misfit
from steadyloop.diagnosis.fault_observer import Record, innovations
from steadyloop.diagnosis.isolation import Explanation

_CLEAR_LEAD = 14.0  # energy; a likelihood ratio of 1000
_ROUGH_LEAD = 0.05  # of the energy explained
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
    """`misfit` is the best explanation's, and above 1 if the guard rejects it."""

    outcome: Outcome
    best: Explanation | None = None
    misfit: float = math.nan
    suspects: frozenset[int] = field(default_factory=frozenset)


@dataclass(frozen=True)
class Judge:
    """`guard` is the energy that an explanation may leave in a window; None accepts any.

    `stuck` holds the numbers of the faults that are stuck inputs.
    """

    window: int
    significance: float
    guard: float | None
    stuck: frozenset[int]

    def rule(
        self, records: Sequence[Record], energy: float, found: Sequence[Explanation]
    ) -> Ruling:
        """Weigh the explanations `found`, best first, against no change, which leaves `energy`."""
        if not found or found[0].score(self.significance) >= energy or found[0].records is None:
            return Ruling(Outcome.NOTHING)
        best = found[0]
        close = self._close(found, energy)
        samples = len(records) - max(max(change.onset for change in best.changes), 0)
        if self.guard is None:
            return Ruling(Outcome.EXPLAINED if samples >= self.window else Outcome.EARLY, best)

        left = self._misfit(best, self.guard)
        if left > 1:
            hope = any(self._misfit(other, self.guard) <= _NARROWLY for other in close)
            return Ruling(Outcome.DOUBTFUL if hope else Outcome.UNEXPLAINED, best, left)
        # What explains nearly all of a large deviation need not wait a window for each change.
        overwhelming = energy - best.energy >= _OVERWHELMING * self.significance
        if records[-1].after.absorbing and not overwhelming:
            return Ruling(Outcome.UNEXPLAINED, best, left)  # a drifting unknown can mimic anything
        # An input that is taken for stuck is no longer moved, so a mistake would never come to
        # light. Only a window in which it ignored the controller tells stuck from merely weak.
        standing = records[-1].after.standing
        sticks = any(c.fault in self.stuck and c.fault not in standing for c in best.changes)
        if samples < (
            _FEWEST_SAMPLES if overwhelming and not sticks else self.window * len(best.changes)
        ):
            return Ruling(Outcome.EARLY, best, left)
        # A new size for a standing fault blames nothing new.
        blamed = [
            {c.fault for c in other.changes if c.fault not in standing or c.shape == "repair"}
            for other in close
        ]
        rivals = [faults for faults in blamed if not faults >= blamed[0]]
        if rivals:
            if agreed := blamed[0].intersection(*rivals):  # act on this much, and look again
                certain = tuple(change for change in best.changes if change.fault in agreed)
                return Ruling(Outcome.EXPLAINED, replace(best, changes=certain), left)
            return Ruling(Outcome.TIED, best, left, frozenset(blamed[0].union(*rivals)))
        return Ruling(Outcome.EXPLAINED, best, left)

    def _close(self, found: Sequence[Explanation], energy: float) -> list[Explanation]:
        """The best explanation, and those that are nearly as good."""
        best = found[0]
        bar = best.score(self.significance) + _CLEAR_LEAD
        if best.onset > 0:
            return [other for other in found if other.score(self.significance) < bar]
        # The onset is beyond recall, so all signatures are rough, and that must not break a tie. A
        # rival may also need a step and a ramp to stand for its past.
        bar += _ROUGH_LEAD * (energy - best.energy)
        return [
            other
            for other in found
            if other.score(self.significance) < bar + self.significance * other.is_one_bent_ramp
        ]

    def _misfit(self, explanation: Explanation, guard: float) -> float:
        if explanation.records is None:
            return math.inf
        since = explanation.records[explanation.onset :]
        spans = (since, since[-self.window :])
        return max(misfit(*innovations(span), guard, self.window) for span in spans)
