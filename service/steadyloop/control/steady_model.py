"""The steady states near a point, as a linear map from a few free numbers v.

    0 = f + A dx + B du        dx = -pinv(A) (f + B du) + N n        v = [du, n]

Where A is singular the plant integrates: the levels n along its null space N are free, and the
inputs must balance, L (f + B du) = 0 for each left null vector L. What no input can balance, such
as a conserved total or a catalyst's age, stays at its estimate.
All is scaled by spans, and per sample.
"""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv, dgetrf, dgetri

from steadyloop.control.resting_states import STILL, resting_states
from steadyloop.model.arrays import Array
from steadyloop.model.kernel import Kernel, named_function
from steadyloop.model.process import Process


class Linear(NamedTuple):
    """Each is a matrix on [1, v]: the change of the states, the outputs, and what must be zero."""

    dx: Array
    y: Array
    balance: Array


class SteadyModel:
    """A point is [states, inputs]. It is not compiled: it is small, and runs once in most scans."""

    def __init__(self, process: Process, controlled: list[int]) -> None:
        self.states = resting_states(process, controlled)
        self.scale = np.append(process.x_scale[self.states], process.input_high - process.input_low)
        nx = self._nx = len(self.states)
        point, w = ca.SX.sym("point", len(self.scale)), ca.SX.sym("w", len(process.w_nominal))
        estimate = ca.SX.sym("x", len(process.states))
        x, acting, actual = ca.SX(estimate), ca.SX(w), point * self.scale
        x[self.states] = actual[:nx]
        acting[process.inputs] += actual[nx:]
        rates = process.rates(x, acting)[self.states] * process.sample_time_s / self.scale[:nx]
        y = process.measure(x, acting)[controlled] / process.y_span[controlled]
        both = ca.vertcat(rates, y)
        slopes = ca.jacobian(both, point)
        self.linear = not ca.depends_on(slopes, point)
        self._acting = np.diff(slopes.sparsity().colind())[nx:] > 0
        outputs = {"by_state": slopes[:, :nx].T, "by_input": ca.horzcat(both, slopes[:, nx:]).T}
        self._kernel = Kernel(
            named_function("steady", {"point": point, "x": estimate, "w": w}, outputs)
        )
        a = self._kernel.arrays
        self._by_state = a["by_state"].reshape(both.numel(), nx)
        self._by_input = a["by_input"].reshape(both.numel(), -1)
        self._factored = b""
        self._inverse, self._left, self._right = (np.zeros((0, nx)) for _ in range(3))

    def hold(self, x: Array, w: Array) -> None:
        """Take the states that are in no point, and `w`, whose inputs add to the point's."""
        self._kernel.arrays["x"][:], self._kernel.arrays["w"][:] = x, w

    def evaluate(self, point: Array) -> Array | None:
        """The rates, or None if the model is not finite."""
        self._kernel.arrays["point"][:] = point
        self._kernel.run()
        finite = math.isfinite(self._by_state.sum() + self._by_input.sum())
        return self._by_input[: self._nx, 0].copy() if finite else None

    def linearise(self, away: Array) -> Linear:
        """At the point last evaluated, whose states are `away` from their estimate."""
        nx = self._nx
        A, rates = self._by_state[:nx], self._by_input[:nx]
        if (raw := A.tobytes()) != self._factored:
            self._factored = raw
            self._factor(A)
        dx, y = -self._inverse @ rates, self._by_input[nx:]
        if not (levels := len(self._left)):
            return Linear(dx, y + self._by_state[nx:] @ dx, dx[:0])
        dx, widen = np.hstack([dx, self._right.T]), ((0, 0), (0, levels))
        turn, reach, _ = np.linalg.svd(self._left @ rates[:, 1:])
        left, moved = turn.T @ self._left, int((reach > STILL).sum())
        kept = left[moved:] @ dx
        kept[:, 0] += left[moved:] @ away
        balance = np.pad(left[:moved] @ rates / reach[:moved, None], widen)
        return Linear(dx, np.pad(y, widen) + self._by_state[nx:] @ dx, np.vstack([balance, kept]))

    def faint(self) -> NDArray[np.bool_]:
        """The inputs that have a part in the model, but no slope at the point last evaluated."""
        flat = np.abs(self._by_input[:, 1:]).max(axis=0, initial=0.0) < STILL
        faint: NDArray[np.bool_] = flat & self._acting
        return faint

    def levels(self, dx: Array) -> Array:
        """The part of a change of the states that is free, as n."""
        return self._right @ dx

    def correction(self, rates: Array, linear: Linear) -> float:
        """The size of the least move that cancels `rates`, by the last linearisation.

        The inputs take part, since where two steady states merge the states alone cannot do it.
        """
        dx, slopes = self._inverse @ rates, linear.dx[:, 1:]
        v = dgesv(slopes.T @ slopes + np.eye(slopes.shape[1]), slopes.T @ dx)[2]
        return float(np.abs(np.append(dx - slopes @ v, v)).max())

    def _factor(self, A: Array) -> None:
        self._inverse = self._left = self._right = A[:0].copy()
        if not len(A):
            return
        lu, pivots, _ = dgetrf(A)
        if np.abs(lu.diagonal()).min() > STILL:
            self._inverse = dgetri(lu, pivots)[0]
            return
        left, sizes, right = np.linalg.svd(A)
        rank = int((sizes > STILL).sum())
        self._inverse = right[:rank].T / sizes[:rank] @ left[:, :rank].T
        self._left, self._right = left[:, rank:].T, right[rank:]
