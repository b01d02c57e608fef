"""The QP of qp.py, condensed by NumPy and solved by DAQP, for a machine with no C compiler.

    rows = free + G dz

Its time grows with the cube of the number of moves, and it loses accuracy once an unstable mode
grows more than about 1e6 times over the horizon.
"""

from collections.abc import Mapping

import casadi as ca
import daqp
import numpy as np

from steadyloop.control.horizon import Horizon
from steadyloop.model.arrays import Array

_SLACK = 1e-9  # of a span: a smaller violation is none


class DenseQp:
    """Stands in for `RiccatiQp`, on the same arrays."""

    def __init__(self, horizon: Horizon, pattern: ca.Sparsity, shared: Mapping[str, Array]) -> None:
        self._arrays, self._move_of_step = dict(shared), horizon.move_of_step
        self._shape, self._entries = pattern.shape, pattern.get_triplet()
        self._nx, self._nu = len(shared["x0"]), len(shared["u_now"])
        self._n = self._nu * horizon.moves

    def forget(self) -> None:
        """It keeps nothing."""

    def measure_influence(self) -> None:
        rows, _ = self._condense(self._jacobians())
        self._arrays["influence"][:] = (rows[2 * self._n :, : self._nu] ** 2).sum(axis=0)

    def run(self) -> None:
        a, nx, n, jacobians = self._arrays, self._nx, self._n, self._jacobians()
        rows, states = self._condense(jacobians)
        end, end_curvature = states[-1], a["end_curvature"]
        quadratic = (rows.T * a["curvature"]) @ rows + end.T @ end_curvature @ end
        gradient = quadratic[n] + a["slope"] @ rows + a["end_slope"] @ end
        dz = self._minimise(quadratic[:n, :n].copy(), gradient[:n], rows[:, :n], rows[:, n])
        a["solved"][0] = dz is not None
        if dz is None:
            return
        point = np.append(dz, 1.0)
        a["rows"][:], a["dx"].flat[:] = rows @ point, states[:, :nx] @ point
        outside = a["rows"] - np.clip(a["rows"], a["room_below"], a["room_above"])
        pull = (a["slope"] + a["curvature"] * a["rows"])[2 * n :]
        pull += outside[2 * n :] / a["compliance"][2 * n :]
        costates = [(a["end_slope"] + end_curvature @ end @ point)[:nx]]
        for J, dy in zip(jacobians[:0:-1], pull.reshape(len(states), -1)[:0:-1], strict=True):
            costates.append(costates[-1] @ J[:nx, :nx] + dy @ J[nx + self._nu :, :nx])
        a["costates"].flat[:] = costates[::-1]

    def _jacobians(self) -> Array:
        steps = len(self._move_of_step)
        jacobians = np.zeros((steps, *self._shape))
        jacobians[:, *self._entries] = self._arrays["slopes"].reshape(steps, -1)
        return jacobians

    def _condense(self, jacobians: Array) -> tuple[Array, Array]:
        """The rows, and [dx, dz] after each step, as matrices that multiply [dz, 1]."""
        nx, nu, n = self._nx, self._nu, self._n
        z, defects = np.eye(n, n + 1), self._arrays["defects"].reshape(-1, nx)
        after, dx = np.zeros((*jacobians.shape[:2], n + 1)), np.zeros((nx, n + 1))
        for k, move in enumerate(self._move_of_step):
            after[k] = jacobians[k] @ np.vstack([dx, z[move * nu : (move + 1) * nu]])
            after[k, :nx, n] += defects[k]
            dx = after[k, :nx]
        moves, y = z - np.eye(n, n + 1, -nu) * (np.arange(n + 1) < n), after[:, nx + nu :]
        return np.vstack([z, moves, y.reshape(-1, n + 1)]), after[:, : nx + nu]

    def _minimise(self, hessian: Array, gradient: Array, G: Array, free: Array) -> Array | None:
        """Few rows bind, and each costs time, so a row joins only once a solution violates it."""
        a, n = self._arrays, self._n
        low, high, compliance = a["room_below"] - free, a["room_above"] - free, a["compliance"]
        chosen = np.arange(len(free)) < n
        while True:
            # DAQP's own soft rows are weighted after it has normalised them, so we add slacks.
            relief = np.diag(np.sqrt(compliance[chosen]))[n:, compliance[chosen] > 0]
            slacks = relief.shape[1]
            whole = np.eye(n + slacks)
            whole[:n, :n] = hessian
            solution, _, status, _ = daqp.solve(
                whole,
                np.append(gradient, np.zeros(slacks)),
                np.hstack([G[chosen][n:], relief]),
                high[chosen],
                low[chosen],
                iter_limit=2000,
            )
            if status <= 0:
                return None
            dz: Array = solution[:n]
            violated = (G @ dz < low - _SLACK) | (G @ dz > high + _SLACK)
            violated &= ~chosen & np.isfinite(compliance)
            if not violated.any():
                return dz
            chosen |= violated
