"""The cost of all that comes after the horizon, so that no plan gains by leaving trouble there.

    (v - target)' P (v - target)        v = [last state, last input]

P solves the Riccati equation of the model linearised at the steady-state target, with NMPC's own
weights. Near the target, and clear of limits, a short horizon then acts as an endless one. A limit
that binds at the target counts as a setpoint, and an input near its limit is hardly relied on.
There is no terminal cost while there is no target, or if no input can hold an unstable mode.
"""

from typing import NamedTuple

import numpy as np

from steadyloop.control.limits import InputLimits
from steadyloop.control.linear_model import Lineariser
from steadyloop.control.nmpc import Nmpc, Objective
from steadyloop.control.target import Target
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

_DOUBLINGS = 14  # 16,384 samples stand for ever
_SETTLED = 1e-9  # of the cost
_FAINT = 1e-10  # of the largest weight: every state costs this, so that none may run away unseen
_CHEAPEST_MOVE = 1e-6  # of the largest weight
_AT_LIMIT = 1e-3  # of a span
_NEAR_LIMIT = 0.02  # of an input's span: too little room to be of use
_SATURATED = 1e-3  # not 0, as the input can still leave its limit to catch an unstable mode
_MOVED = 0.02  # of a span for the target, and of itself for a slope; until then P will do


def cost_to_go(F: Array, reach: Array, Q: Array) -> Array:
    """P = Q + F' P (I + reach P)^-1 F, where reach = G R^-1 G'; NaN if it overflows.

    Each pass doubles the number of samples. SciPy's solver refuses a constant that no input can
    move, such as a disturbance state, whose cost here merely grows with that number.
    """
    P, eye = Q, np.eye(len(F))
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            try:
                ahead = np.linalg.solve(eye + reach @ P, np.hstack([F, reach]))
            except np.linalg.LinAlgError:
                return np.nan * P
            more = F.T @ P @ ahead[:, : len(F)]
            P, reach = P + (more + more.T) / 2, reach + F @ ahead[:, len(F) :] @ F.T
            F = F @ ahead[:, : len(F)]
            if (more.diagonal() <= _SETTLED * P.diagonal()).all():
                break
    return P


class Weights(NamedTuple):
    """What a whole span costs: of each sensor's error, each input's, and each input's move."""

    sensors: Array
    inputs: Array
    moves: Array

    def stage(self, H: Array, nx: int) -> tuple[Array, Array]:
        """Q and the diagonal of R, for v = [x, u, ...] whose readings are H v."""
        size = np.concatenate(self).max(initial=0.0) or 1.0
        own = np.zeros(H.shape[1])
        own[:nx], own[nx : nx + len(self.inputs)] = _FAINT * size, self.inputs
        return H.T * self.sensors @ H + np.diag(own), np.maximum(self.moves, _CHEAPEST_MOVE * size)


def weights_of(objective: Objective, process: Process, controlled: list[int]) -> Weights:
    span, sensors = process.input_high - process.input_low, np.zeros(len(process.sensors))
    sensors[controlled] = objective.weight * process.y_span[controlled] ** 2
    return Weights(sensors, objective.target_weight * span**2, objective.move_weight * span**2)


class TerminalCost:
    """That of `nmpc`, which controls the sensors at the indices `controlled`.

    With `ranked` limits, one that binds keeps its own weight beyond the horizon. Otherwise a plan
    may stay outside it for good, wherever the way back first leads further out.
    """

    def __init__(self, nmpc: Nmpc, process: Process, controlled: list[int], ranked: bool) -> None:
        self._ranked = ranked
        self._nmpc, self._process, self._controlled = nmpc, process, controlled
        self._lineariser = Lineariser(process)
        self._scale = np.append(process.x_scale, process.input_high - process.input_low)
        self._linearised_at, self._made_for = 0 * self._scale, b""
        self._slopes = np.zeros(0)

    def update(
        self, target: Target | None, w: Array, now: Array, cost: Objective, limits: InputLimits
    ) -> None:
        """`w` and `now` are as for `Nmpc.solve`. An input whose limits are equal cannot help."""
        if target is None:
            if self._made_for:
                self._made_for = b""
                self._nmpc.weigh_end(np.zeros((len(self._scale),) * 2))
            return
        process, point = self._process, np.concatenate([target.x, target.u])
        self._nmpc.end_at(point)
        weights, freedom = self._at_limits(target, cost, limits)
        key = np.concatenate([*weights, freedom]).tobytes()
        near = np.abs(point - self._linearised_at) < _MOVED * self._scale
        if key == self._made_for and near.all():
            return
        self._linearised_at, w = point, w.copy()
        w[process.inputs] += target.u - now
        F, G, H = self._lineariser.at(target.x, w).by_moves()
        slopes = np.vstack([F - np.eye(len(F)), H])
        if key == self._made_for and np.allclose(slopes, self._slopes, rtol=_MOVED, atol=1e-9):
            return
        self._made_for, self._slopes = key, slopes
        Q, R = weights.stage(H, len(target.x))
        P = cost_to_go(F, G * (freedom / R) @ G.T, Q) - Q  # the plan pays for its last step itself
        P = P if np.isfinite(P).all() else np.zeros_like(P)
        self._nmpc.weigh_end(P / np.outer(self._scale, self._scale))

    def _at_limits(
        self, target: Target, cost: Objective, limits: InputLimits
    ) -> tuple[Weights, Array]:
        """The weights beyond the horizon, and how freely each input moves there, from 0 to 1."""
        process, nu = self._process, len(target.u)
        weights = weights_of(cost, process, self._controlled)
        room = np.minimum(target.y - cost.low, cost.high - target.y)
        binding = (room < _AT_LIMIT * process.y_span[self._controlled]) | (target.prices[nu:] != 0)
        held = np.array(self._controlled)[binding & (cost.limit_weight > 0) & (cost.weight == 0)]
        usual = weights.sensors[held] = weights.sensors.max() or weights.moves.max()
        saturated = _SATURATED
        if self._ranked and usual:
            own = cost.limit_weight * process.y_span[self._controlled] ** 2
            weights.sensors[self._controlled] += binding * own
            saturated *= usual / max(weights.sensors.max(), usual)
        room = np.minimum(target.u - limits.low, limits.high - target.u)
        freedom = np.where(room < _NEAR_LIMIT * self._scale[-nu:], saturated, 1.0)
        return weights, freedom * (limits.low < limits.high)
