"""The changes that a fault can undergo, each as the steps in its size that make it up."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from steadyloop.diagnosis.fault_observer import FaultObserver, Record
from steadyloop.model.arrays import Array

Shape = Literal["step", "ramp", "repair"]

EARLIER = -1
"""The onset of a change that began before the records."""

# In units of energy. A repair has no size to fit; steps are more common than ramps.
_HANDICAP: dict[Shape, float] = {"repair": -8.0, "step": 0.0, "ramp": 4.0}


@dataclass(frozen=True, slots=True)
class Change:
    """From record `onset` on, a fault steps by `size`, ramps by `size` a sample, or is gone.

    For an input that sticks, `size` is where. `error` is its standard error.
    """

    fault: int
    shape: Shape
    onset: int
    size: float = 0.0
    error: float = 0.0

    @property
    def handicap(self) -> float:
        return _HANDICAP[self.shape]


class Candidates:
    """One fault's possible changes. Each one's steps are a column of `known` + size * `free`.

    There is a row for EARLIER and one for each record.
    """

    def __init__(self, kinds: list[tuple[Shape, int]], known: Array, free: Array) -> None:
        self.kinds, self.known, self.free = kinds, known, free
        self.handicaps = np.array([_HANDICAP[shape] for shape, _ in kinds])
        self._columns = {kind: column for column, kind in enumerate(kinds)}

    def column(self, change: Change) -> int:
        return self._columns[change.shape, change.onset]


class Profiles:
    """The candidates of each fault over `records`. Those in `fixed` cannot take a new size.

    With `abrupt`, a change is a step within the records; anything slower or older is drift.
    """

    def __init__(
        self,
        observer: FaultObserver,
        records: Sequence[Record],
        fixed: Collection[int],
        abrupt: bool = False,
    ) -> None:
        self._observer, self._records, self._fixed = observer, records, fixed
        self._abrupt = abrupt
        self._made: dict[int, Candidates] = {}

    def of(self, fault: int) -> Candidates:
        if fault not in self._made:
            self._made[fault] = self._make(fault)
        return self._made[fault]

    def _make(self, index: int) -> Candidates:
        fault, records = self._observer.faults[index], [self._records[0], *self._records]
        n = len(records)
        follow = np.zeros((n, n))  # from each onset on, the steps that add up to the command
        if fault.kind == "stuck":
            command = np.array([record.sample.w[fault.slot] for record in records])
            follow = np.tril(np.diff(command, prepend=0.0)[:, None] * np.ones(n), -1) + np.diag(
                command
            )
        # Nothing may come before the fault's last coming or going.
        stories = [records[0].before, *(record.after for record in self._records)]
        stands = index in stories[-1].standing
        other = [k for k, story in enumerate(stories) if (index in story.standing) != stands]
        since = other[-1] + 1 + stands if other else 0
        if self._abrupt:
            since = max(since, 1)

        shapes: dict[Shape, tuple[Array, Array, int]] = {}
        if index not in self._fixed:
            shapes["step"] = 0 * follow if stands else -follow, np.eye(n), since
            if fault.kind != "stuck" and not self._abrupt:
                shapes["ramp"] = 0 * follow, np.tri(n), max(since, 1)
        if stands:
            size = [self._observer.size(record.before, index)[0] for record in records]
            shapes["repair"] = follow - np.diag(size), 0 * follow, since
        return Candidates(
            [(shape, k - 1) for shape, (*_, first) in shapes.items() for k in range(first, n)],
            np.hstack([known[:, first:] for known, _, first in shapes.values()]),
            np.hstack([free[:, first:] for _, free, first in shapes.values()]),
        )
