"""Which faults can stand together, and which unlisted ones could pass for a listed one."""

from collections.abc import Collection, Sequence

import numpy as np

from steadyloop.diagnosis.finding import Fault
from steadyloop.estimation.disturbance_states import independent_columns, steady_matrix
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

_PARALLEL = 1 - 1e-6


def decoys(process: Process, faults: Sequence[Fault]) -> list[Fault]:
    """A drift in each state and an offset on each input, unless it is just like a listed fault.

    They are never named. They compete in isolation, so that a disturbance nobody listed is not
    pinned on the listed fault that happens to be nearest.
    """
    slots = [*range(process.drifts.start, process.drifts.stop), *range(process.inputs.stop)]
    known = [fault for fault in faults if fault.kind != "stuck"]
    every = [*known, *(Fault("", "offset", slot, process.direction(slot)) for slot in slots)]
    columns = steady_matrix(process, [fault.direction for fault in every])[:, len(process.states) :]
    likeness = np.abs(np.tril(columns.T @ columns, -1)).max(axis=1)
    return [
        fault
        for fault, like in zip(every, likeness, strict=True)
        if like < _PARALLEL and not fault.target
    ]


class Observability:
    """Sizes that the sensors cannot tell apart would drift off, and take the plant along."""

    def __init__(self, process: Process, faults: Sequence[Fault]) -> None:
        self._nx, self._faults = len(process.states), faults
        self._matrix: Array = steady_matrix(process, [fault.direction for fault in faults])
        self._known: dict[frozenset[int], bool] = {}

    def allows(self, standing: Collection[int]) -> bool:
        """A fault that shows only as it happens can still stand alone; a stuck input always can."""
        moving = frozenset(i for i in standing if self._faults[i].kind != "stuck")
        if moving not in self._known:
            lasting = [i for i in sorted(moving) if self._count([i])]
            self._known[moving] = self._count(lasting) == len(lasting)
        return self._known[moving]

    def _count(self, faults: list[int]) -> int:
        columns = [*range(self._nx), *(self._nx + i for i in faults)]
        return len(independent_columns(self._matrix[:, columns], self._nx))
