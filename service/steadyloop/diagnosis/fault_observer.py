"""An observer of the plant under a given story of faults.

Its state is [x, drifts, unknowns, fault sizes]. The drifts are the model errors that the user
declares, and always move. The unknowns are a full set of disturbance states, held at zero until an
unanticipated fault stands, so that they cannot hide one. A fault's size is held at zero until it
occurs. The story is told as edits at given samples, so the past can be run again with another.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from steadyloop.diagnosis.finding import Fault
from steadyloop.estimation.augmented import AugmentedProcess
from steadyloop.estimation.disturbance_states import (
    choose_disturbances,
    drift_spread,
    named_directions,
    walk_sizes,
)
from steadyloop.estimation.gaussian import cholesky, whiten
from steadyloop.estimation.interface import Belief, Innovation, Sample
from steadyloop.estimation.tracker import FilterChoice, Tracker
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

_WALK_WINDOWS = 2 / 3  # a standing fault's size is followed within this many windows
_TREND_WINDOWS = 2
_TREND_WALK = 3.0  # times a size's trend, so that the end of a ramp is followed too
_ABSORBING_WINDOWS = 1 / 3
_ABSORBING_SPREAD = 100  # steps of the walk
_RECALLED_SPREAD = 0.02  # of a size
_LONG_AGO = 256  # samples
_ONSET_TIMING = 0.5  # a fault starts at any time within its first sample


@dataclass(frozen=True, slots=True)
class Jump:
    """Fault number `fault` stands from here on, and its size changes by `amount` (sd `spread`).

    `trend` adds to its change a sample; None holds it fixed. `along` is how far the estimate has
    been misled, per unit of size, by a fault that began before the records do.
    """

    fault: int
    amount: float
    spread: float = 0.0
    trend: float | None = None
    along: Array | None = None


@dataclass(frozen=True, slots=True)
class Repair:
    fault: int
    along: Array | None = None


@dataclass(frozen=True, slots=True)
class Absorb:
    """Let the unknowns take up an unanticipated fault, or hold them at zero again."""

    on: bool


Edit = Jump | Repair | Absorb


@dataclass(frozen=True, slots=True)
class Story:
    """The observer's state. `standing` gives each standing fault's trend, as in `Jump`."""

    belief: Belief
    standing: Mapping[int, float | None]
    absorbing: bool = False
    fresh: bool = False  # it has seen only the sample that it started from


@dataclass(frozen=True)
class Record:
    """One sample as the observer took it in. `seen` is `sample` less any stuck input's command."""

    sample: Sample
    edits: tuple[Edit, ...]
    before: Story
    after: Story
    innovation: Innovation
    seen: Sample
    start: Array
    prior: Belief
    system: AugmentedProcess

    @cached_property
    def error_dynamics(self) -> tuple[Array, Array]:
        """How an error in the estimate before this sample shows in it, whitened, and passes on."""
        A = np.linalg.matrix_power(self.system.step(self.start, self.seen.w)[1], self.seen.elapsed)
        C = self.system.measure(self.prior.mean, self.seen.w_now)[1]
        C = whiten(cholesky(self.innovation.covariance), C * self.innovation.present[:, None])
        shows = C @ A
        return shows, A - self.prior.covariance @ C.T @ shows

    def misled_by(self, errors: Array) -> Array:
        """What these constant errors, a column each, had done to the estimate by now."""
        if self.before.fresh:
            C = self.system.measure(self.start, self.seen.w_now)[1]
            weighted = C.T * self.innovation.present / self.system.noise_variance
            misled: Array = errors - self.before.belief.covariance @ weighted @ C @ errors
        else:
            misled = np.linalg.matrix_power(self.error_dynamics[1], _LONG_AGO) @ errors
        return misled if np.isfinite(misled).all() else errors


class FaultObserver:
    """`walks` overrides how fast a standing fault's size may move, by the fault's name."""

    def __init__(
        self,
        process: Process,
        faults: Sequence[Fault],
        choice: FilterChoice,
        window: int,
        drift: Mapping[str, float],
        walks: Mapping[str, float],
    ) -> None:
        self.process = process
        self.faults, self._nx = faults, len(process.states)
        drifts = [named_directions(process)[name] for name in drift]
        unknowns = [*choose_disturbances(process).values()]
        self._tracker = Tracker(
            process, [*drifts, *unknowns, *(f.direction for f in faults)], choice
        )
        self._system = self._tracker.system
        self.sizes = slice(self._system.size - len(faults), self._system.size)
        self._unknowns = slice(self._nx + len(drifts), self.sizes.start)

        def walks_of(states: slice, windows: float) -> Array:
            directions = self._system.directions[
                :, states.start - self._nx : states.stop - self._nx
            ]
            return walk_sizes(process, directions, max(windows * window, 1.0))

        self._twins = {  # a fault, and the drift that acts just as it does
            i: self._nx + j
            for i, fault in enumerate(faults)
            for j, direction in enumerate(drifts)
            if fault.kind != "stuck" and np.array_equal(fault.direction, direction)
        }
        self._drift_walks = np.array([*drift.values()])
        self._unknown_walks = walks_of(self._unknowns, _ABSORBING_WINDOWS)
        self._usual_walks = [
            walks.get(fault.name, 0.0 if fault.kind == "stuck" else float(walk))
            for fault, walk in zip(faults, walks_of(self.sizes, _WALK_WINDOWS), strict=True)
        ]
        self._trend_gain = 1 / (_TREND_WINDOWS * window)

    def start(self, sample: Sample, last: Story | None) -> Story | None:
        """Begin, or begin again with the faults that stood in `last`."""
        nx = self._nx
        values, spread = np.zeros((2, self._system.size - nx))
        if last:
            values, spread = (
                last.belief.mean[nx:],
                np.sqrt(np.abs(last.belief.covariance.diagonal()[nx:])),
            )
        spread[: len(self._drift_walks)] = drift_spread(self._drift_walks)
        belief = self._tracker.start(
            self._seen(sample, last.standing if last else {}), values, spread
        )
        if belief is None:
            return None
        return replace(last or Story(belief, {}), belief=belief, fresh=True)

    def recalled(self, sizes: Mapping[int, float]) -> Story:
        """A story to `start` from, in which these faults stand."""
        mean = np.zeros(self._system.size)
        mean[[self.sizes.start + i for i in sizes]] = [*sizes.values()]
        return Story(
            Belief(mean, np.diag((_RECALLED_SPREAD * mean) ** 2)), dict.fromkeys(sizes, 0.0)
        )

    def advance(self, before: Story, sample: Sample, edits: tuple[Edit, ...] = ()) -> Record | None:
        """Apply `edits`, then take in `sample`. None if the observer cannot go on from here."""
        story = before
        for edit in edits:
            story = self._edit(story, edit, sample)
        walks, drift = np.zeros((2, self._system.size))
        walks[self._nx : self._unknowns.start] = self._drift_walks
        if story.absorbing:  # the sizes then stand still, or they would share in the unknown fault
            walks[self._unknowns] = self._unknown_walks
        else:
            for i, trend in story.standing.items():
                if trend is not None and (usual := self._usual_walks[i]):
                    walks[self.sizes.start + i] = max(usual, _TREND_WALK * abs(trend))
                    drift[self.sizes.start + i] = trend
        seen = self._seen(sample, story.standing)
        belief = story.belief.shifted(drift) if story.standing else story.belief
        result = self._tracker.advance(belief, seen, walks[self._nx :], exact_timing=False)
        if result is None:
            return None
        prior, belief, innovation = result
        moved = (belief.mean - story.belief.mean)[self.sizes].tolist()
        trends = {
            i: None if trend is None else trend + self._trend_gain * (moved[i] - trend)
            for i, trend in story.standing.items()
        }
        after = Story(belief, trends, story.absorbing)
        return Record(
            sample, edits, before, after, innovation, seen, story.belief.mean, prior, self._system
        )

    def retell(
        self, records: Sequence[Record], edits: Mapping[int, Sequence[Edit]]
    ) -> Iterator[Record]:
        """The records from the first edited one on, with `edits` added by position.

        It stops short if the observer fails on the way.
        """
        first = min(edits)
        story = records[first].before
        for k, old in enumerate(records[first:], first):
            record = self.advance(story, old.sample, (*old.edits, *edits.get(k, ())))
            if record is None:
                return
            story = record.after
            yield record

    def size(self, story: Story, fault: int) -> tuple[float, float]:
        """A fault's size and its standard deviation."""
        i = self.sizes.start + fault
        return float(story.belief.mean[i]), float(abs(story.belief.covariance[i, i]) ** 0.5)

    def cancelling(self, story: Story, fault: int) -> Repair | None:
        """If a fault mostly undoes its twin drift, the edit that merges it into that drift.

        A fault whose start went unnoticed is taken up by the drift, and this is how its end looks.
        """
        if fault not in self._twins:
            return None
        places = [self.sizes.start + fault, self._twins[fault]]
        size, drift = story.belief.mean[places]
        along = np.zeros(self._system.size)
        along[places] = 1.0, -1.0
        return Repair(fault, along) if abs(size + drift) < abs(drift) / 2 else None

    def _seen(self, sample: Sample, standing: Mapping[int, float | None]) -> Sample:
        stuck = [self.faults[i].slot for i in standing if self.faults[i].kind == "stuck"]
        if not stuck:
            return sample
        keep = np.ones(len(sample.w))
        keep[stuck] = 0.0
        return replace(
            sample, w=sample.w * keep, w_now=sample.w_now * keep, w_spread=sample.w_spread * keep
        )

    def _edit(self, story: Story, edit: Edit, sample: Sample) -> Story:
        if isinstance(edit, Absorb):
            spread = np.zeros(self._system.size)
            spread[self._unknowns] = _ABSORBING_SPREAD * self._unknown_walks
            belief = (
                story.belief.widened(np.diag(spread**2))
                if edit.on
                else story.belief.zeroed(self._unknowns)
            )
            return Story(belief, story.standing, edit.on)

        fault, i = self.faults[edit.fault], self.sizes.start + edit.fault
        unit = np.eye(1, self._system.size, i)[0]
        along = unit if edit.along is None else edit.along
        standing = edit.fault in story.standing
        # A stuck input's size is its position, which takes the place of its command.
        command = sample.w[fault.slot] if fault.kind == "stuck" else 0.0
        trends = dict(story.standing)
        if isinstance(edit, Repair):
            if not standing:
                return story
            del trends[edit.fault]
            amount = command - story.belief.mean[i]
            belief = story.belief.shifted(amount * along).zeroed(i)
        else:
            amount = edit.amount
            belief = story.belief.shifted(amount * along + (0.0 if standing else command) * unit)
            belief = belief.widened(edit.spread**2 * np.outer(along, along))
            trends.setdefault(edit.fault, None)
            if edit.trend is not None:
                trends[edit.fault] = (trends[edit.fault] or 0.0) + edit.trend
        if edit.along is None:
            push = self._system.step(belief.mean, self._seen(sample, trends).w)[1][:, i] - unit
            belief = belief.widened((_ONSET_TIMING * amount) ** 2 * np.outer(push, push))
        return Story(belief, trends, story.absorbing)


def innovations(records: Sequence[Record]) -> tuple[Array, Array]:
    """The whitened innovations and which were present, a row a record."""
    return (
        np.array([record.innovation.whitened for record in records]),
        np.array([record.innovation.present for record in records]),
    )
