"""The linear half of GLR: what each fault, from each onset, would do to the innovations.

An error e in the estimate shows as C A e in the next innovation and passes on as (I - K C) A e. A
step in a fault's size is such an error, so its signature follows from the observer's own gains.
Ramps, stuck inputs and repairs are sums of steps. Each candidate's effect is

    known + size * free

and least squares gives its size. It holds for small faults; for large ones, run the observer with
the fault and fit again.
"""

from collections.abc import Sequence

import numpy as np

from steadyloop.diagnosis.fault_observer import FaultObserver, Record, innovations
from steadyloop.diagnosis.profiles import Change, Profiles
from steadyloop.model.arrays import Array


class _Effects:
    """One fault's candidates as they show in the innovations, a column each."""

    def __init__(self, steps: Array, known: Array, free: Array) -> None:
        self.free = steps @ free
        self.known = steps @ known if known.any() else np.zeros_like(self.free)
        pairs = (self.known, self.known), (self.known, self.free), (self.free, self.free)
        self.kk, self.kf, self.ff = (np.einsum("ij,ij->j", *pair) for pair in pairs)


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
        self._profiles, self._place = profiles, {fault: i for i, fault in enumerate(faults)}
        n, size = len(records), len(records[0].start)
        units = np.eye(size)[:, [observer.sizes.start + fault for fault in faults]]
        misled = records[0].misled_by(units)
        self.misled = dict(zip(faults, misled.T, strict=True))

        errors = np.zeros((n + 1, len(faults), size))
        errors[0] = misled.T
        self._steps = np.zeros((n, len(records[0].sample.y), n + 1, len(faults)))
        for k, record in enumerate(records):
            shows, passes = record.error_dynamics
            errors[k + 1] = units.T
            begun = errors[: k + 2].reshape(-1, size)
            self._steps[k, :, : k + 2] = (shows @ begun.T).reshape(len(shows), k + 2, -1)
            begun[:] = begun @ passes.T
        self._made: dict[int, _Effects] = {}
        self._residual = innovations(records)[0].ravel()
        for change in told:
            known, free = self._effect(change)
            self._residual = self._residual + known + change.size * free

    def best(self, fault: int, partner: Change | None = None) -> Change | None:
        """The shape and onset that fit best, beside `partner` with its size fitted anew."""
        candidates, effects = self._profiles.of(fault), self._effects(fault)
        r, unit = self._residual, np.zeros(len(self._residual))
        if partner:
            their_known, their_free = self._effect(partner)
            r, unit = r - their_known, their_free / (np.linalg.norm(their_free) or 1.0)
        (kr, ku), (fr, fu) = np.array([r, unit]) @ effects.known, np.array([r, unit]) @ effects.free
        # With left = r - known, and the partner's direction projected out of it and of free:
        along = r @ unit - ku
        left, pull = r @ r - 2 * kr + effects.kk - along**2, fr - effects.kf - fu * along
        weight = effects.ff - fu**2
        cost = (
            left
            - pull**2 / np.where(weight > 1e-9 * effects.ff, weight, np.inf)
            + candidates.handicaps
        )
        if partner and partner.fault == fault:
            repairs = [
                partner.shape == "repair" or shape == "repair" for shape, _ in candidates.kinds
            ]
            cost[repairs] = cost[candidates.column(partner)] = np.inf
        if not np.isfinite(cost).any():
            return None
        return Change(fault, *candidates.kinds[int(np.nanargmin(cost))])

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

    def _effects(self, fault: int) -> _Effects:
        if fault not in self._made:
            steps, candidates = self._steps[..., self._place[fault]], self._profiles.of(fault)
            flat = np.ascontiguousarray(steps).reshape(-1, steps.shape[-1])
            self._made[fault] = _Effects(flat, candidates.known, candidates.free)
        return self._made[fault]

    def _effect(self, change: Change) -> tuple[Array, Array]:
        effects, column = (
            self._effects(change.fault),
            self._profiles.of(change.fault).column(change),
        )
        return effects.known[:, column], effects.free[:, column]
