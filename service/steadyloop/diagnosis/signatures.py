"""The linear half of GLR: what each fault, from each onset, would do to the innovations.

An error e in the estimate shows as C A e in the next innovation and passes on as (I - K C) A e. A
step in a fault's size is such an error, so its signature follows from the observer's own gains.
Ramps, stuck inputs and repairs are sums of steps. Each candidate's effect is

    known + size * free

and least squares gives its size. It holds for small faults; for large ones, run the observer with
the fault and fit again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from steadyloop.diagnosis.fault_observer import FaultObserver, Record, innovations
from steadyloop.model.arrays import Array

Shape = Literal["step", "ramp", "repair"]

EARLIER = -1
"""The onset of a change that began before the records."""

_SETTLING_DOUBLINGS = 8  # an earlier change is taken to be 2**8 samples old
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


class Profiles:
    """Each candidate as the steps that make it up: a row for EARLIER and for each record."""

    def __init__(self, observer: FaultObserver, records: Sequence[Record]) -> None:
        self._observer, self._records = observer, records
        self._made: dict[int, tuple[list[Change], Array, Array]] = {}

    def of(self, fault: int) -> tuple[list[Change], Array, Array]:
        """A fault's candidates, and their known and free steps, a column each."""
        if fault not in self._made:
            self._made[fault] = self._make(fault)
        return self._made[fault]

    def steps(self, change: Change) -> tuple[Array, Array]:
        changes, known, free = self.of(change.fault)
        column = changes.index(Change(change.fault, change.shape, change.onset))
        return known[:, column], free[:, column]

    def _make(self, index: int) -> tuple[list[Change], Array, Array]:
        fault, records = self._observer.faults[index], [self._records[0], *self._records]
        n = len(records)
        standing = np.array([index in record.before.standing for record in records])
        size = np.array([self._observer.size(record.before, index)[0] for record in records])
        follow = np.zeros((n, n))  # from each onset on, the steps that add up to the command
        if fault.kind == "stuck":
            command = np.array([record.sample.w[fault.slot] for record in records])
            follow = np.tril(np.diff(command, prepend=0.0)[:, None] * np.ones(n), -1) + np.diag(
                command
            )
        # Nothing may come before a repair or a sticking that is already part of the story.
        settled = np.flatnonzero(standing != standing[-1])
        since = settled[-1] + 1 if len(settled) else 0
        stands = index in records[-1].after.standing
        if stands != standing[-1]:
            return [], np.zeros((n, 0)), np.zeros((n, 0))

        shapes: dict[Shape, tuple[Array, Array, int]] = {
            "step": (0 * follow if stands else -follow, np.eye(n), since)
        }
        if fault.kind != "stuck":
            shapes["ramp"] = 0 * follow, np.tri(n), max(since, 1)
        if stands:
            shapes["repair"] = follow - np.diag(size), 0 * follow, since
        return (
            [
                Change(index, shape, k - 1)
                for shape, (*_, first) in shapes.items()
                for k in range(first, n)
            ],
            np.hstack([known[:, first:] for known, _, first in shapes.values()]),
            np.hstack([free[:, first:] for _, free, first in shapes.values()]),
        )


class Signatures:
    """Fits changes of `faults` to `records`, which already contain the changes in `told`."""

    def __init__(
        self,
        observer: FaultObserver,
        profiles: Profiles,
        records: Sequence[Record],
        faults: Sequence[int],
        told: Sequence[Change] = (),
    ) -> None:
        self._profiles = profiles
        n, size = len(records), len(records[0].start)
        units = np.eye(size)[:, [observer.sizes.start + fault for fault in faults]]
        misled = _settled(records[0].error_dynamics[1], units)
        self.misled = dict(zip(faults, misled.T, strict=True))

        errors = np.zeros((size, n + 1, len(faults)))
        errors[:, 0] = misled
        shown = []
        for k, record in enumerate(records):
            shows, passes = record.error_dynamics
            errors[:, k + 1] = units
            flat = errors.reshape(size, -1)
            shown.append(shows @ flat)
            errors = (passes @ flat).reshape(errors.shape)
        steps = np.vstack(shown).reshape(-1, n + 1, len(faults))
        self._steps = {
            fault: np.ascontiguousarray(steps[:, :, i]) for i, fault in enumerate(faults)
        }
        self._effects = {
            fault: (steps @ profiles.of(fault)[1], steps @ profiles.of(fault)[2])
            for fault, steps in self._steps.items()
        }
        self._residual = innovations(records)[0].ravel()
        for change in told:
            known, free = self._effect(change)
            self._residual = self._residual + known + change.size * free

    def best(self, fault: int, partner: Change | None = None) -> Change | None:
        """The shape and onset that fit best, beside `partner` with its size fitted anew."""
        changes = self._profiles.of(fault)[0]
        known, free = self._effects[fault]
        left = self._residual[:, None] - known
        if partner:
            their_known, their_free = self._effect(partner)
            left = left - their_known[:, None]
            if norm := np.linalg.norm(their_free):
                unit = their_free / norm
                left, free = left - np.outer(unit, unit @ left), free - np.outer(unit, unit @ free)
        weight = np.einsum("ij,ij->j", free, free)
        gain = np.einsum("ij,ij->j", free, left) ** 2 / np.where(weight > 0, weight, np.inf)
        cost = np.einsum("ij,ij->j", left, left) - gain + [change.handicap for change in changes]
        if partner and partner.fault == fault:
            cost[[not _can_follow(partner, change) for change in changes]] = np.inf
        return changes[int(np.argmin(cost))] if np.isfinite(cost).any() else None

    def fit(self, changes: Sequence[Change]) -> tuple[tuple[Change, ...], float]:
        """`changes` with the sizes that fit best together, and the energy that they leave."""
        effects = [self._effect(change) for change in changes]
        left = self._residual - sum(known for known, _ in effects)
        free = np.column_stack([free for _, free in effects])
        norms = np.linalg.norm(free, axis=0)
        scale = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
        inverse = np.linalg.inv((free * scale).T @ (free * scale) + 1e-9 * np.eye(len(changes)))
        sizes = scale * (inverse @ (left @ free * scale))
        errors = scale * np.sqrt(inverse.diagonal())
        fitted = zip(changes, sizes.tolist(), errors.tolist(), strict=True)
        left = left - free @ sizes
        return tuple(Change(c.fault, c.shape, c.onset, s, e) for c, s, e in fitted), float(
            left @ left
        )

    def _effect(self, change: Change) -> tuple[Array, Array]:
        known, free = self._profiles.steps(change)
        return self._steps[change.fault] @ known, self._steps[change.fault] @ free


def _can_follow(one: Change, other: Change) -> bool:
    """Whether one fault can undergo both changes."""
    return "repair" not in (one.shape, other.shape) and (one.shape, one.onset) != (
        other.shape,
        other.onset,
    )


def _settled(passes: Array, errors: Array) -> Array:
    settled: Array = np.linalg.matrix_power(passes, 2**_SETTLING_DOUBLINGS) @ errors
    return settled if np.isfinite(settled).all() else errors
