"""How far the plant may stray from a plan, when the estimator and feedback go on working.

The model is linearised along the plan, in v = [states, the estimator's unknowns, last inputs].

    P' = A P A' - M'M              the estimate's error, less what the next readings reveal
    X' = (A + B K) X (A + B K)' + M'M       the estimate's own departure from the plan
    var y = c (X + P) c'

K is the LQR gain that defends that one variable. So the spread grows for as long as feedback cannot
act, as through a dead time, and no further, also on an unstable plant. It is too small where the
inputs have no room left, or where several variables need the same input at once.
"""

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from steadyloop.estimation.gaussian import cholesky, whiten
from steadyloop.model.arrays import Array
from steadyloop.model.compiled import compile_functions
from steadyloop.model.kernel import Kernel, named_function
from steadyloop.model.process import Process
from steadyloop.model.slopes import with_slopes

# Bryson's rule sets the LQR's weights: an error of this share of span is worth a full move. It is
# also the excess over a limit that raises the deviation alarm.
_WORTH_A_MOVE = 0.01


class Spread:
    """For the sensors at the indices `controlled`, and the estimator's `unknowns` in w."""

    def __init__(
        self, process: Process, controlled: list[int], unknowns: Array, steps: int
    ) -> None:
        nx, nu, nw = len(process.states), len(process.input_low), len(process.w_nominal)
        self._controlled, self._nx, self._nz = np.array(controlled), nx, nx + unknowns.shape[1]
        self._noise_variance, self._worth = process.noise**2, _WORTH_A_MOVE * process.y_span
        directions = np.hstack([unknowns, np.eye(nw, nu)])
        x, w = ca.MX.sym("x", nx), ca.MX.sym("w", nw)
        end, A = process.step_with_slopes(directions)(x, w)
        C = with_slopes(process.measure, directions)(end, w)[1]
        stage = ca.Function("spread_stage", [x, w], [ca.densify(A.T), ca.densify(C.T)])
        xs, ws = ca.MX.sym("x", nx, steps), ca.MX.sym("w", nw, steps)
        slopes = dict(zip("AC", stage.map(steps)(xs, ws), strict=True))
        function = named_function("spread_slopes", {"x": xs, "w": ws}, slopes)
        (self._slopes,) = compile_functions(function)

    def along(
        self,
        x: Array,
        w: Array,
        covariance: Array,
        max_move: Array,
        heard: NDArray[np.bool_],
        wanted: NDArray[np.bool_],
    ) -> tuple[Array, Array]:
        """The variance of each `wanted` variable after each step, and its slope c at the first.

        `x` and `w` have a row for the start of each step, and `covariance` is the estimate's.
        Only the sensors that are `heard` report, and an input whose `max_move` is 0 does not act.
        """
        slopes = Kernel(self._slopes)  # its own arrays, as a late solve may still be using others
        arrays, steps, nz = slopes.arrays, len(x), self._nz
        arrays["x"].flat[:], arrays["w"].flat[:] = x, w
        slopes.run()
        n, sensors = nz + len(max_move), self._controlled[wanted]
        A = np.tile(np.eye(n), (steps, 1, 1))
        A[:, : self._nx] = arrays["A"].reshape(steps, -1, n)
        C = arrays["C"].reshape(steps, -1, n)
        c = C[:, sensors, None, :]
        loops = _closed_loops(A, A[:, :, nz:] * max_move, c / self._worth[sensors, None, None])

        P, X = np.zeros((n, n)), np.zeros((len(sensors), n, n))
        P[:nz, :nz] = covariance
        R, variance = np.diag(self._noise_variance[heard]), np.zeros((steps, len(sensors)))
        for k, (A_k, C_k, loop) in enumerate(zip(A, C[:, heard], loops, strict=True)):
            P, X = A_k @ P @ A_k.T, loop @ X @ loop.mT
            variance[k] = (c[k] @ (X + P) @ c[k].mT).ravel()
            if len(R):
                cross = C_k @ P
                M = whiten(cholesky(cross @ C_k.T + R), cross)
                revealed = M.T @ M
                P, X = (P + P.T) / 2 - revealed, X + revealed
        return variance, c[0, :, 0, :nz]


def _closed_loops(A: Array, B: Array, c: Array) -> list[Array]:
    """A + B K at each step, for each row of c. K minimises the sum of (c v)^2 and of moves^2."""
    cost, unit, loops = np.zeros(A.shape[1:]), np.eye(B.shape[2]), []
    for A_k, B_k, c_k in zip(A[::-1], B[::-1], c[::-1], strict=True):
        cost = cost + c_k.mT @ c_k
        pull = B_k.T @ cost
        K = -np.linalg.solve(unit + pull @ B_k, pull @ A_k)
        loops.append(loop := A_k + B_k @ K)
        cost = loop.mT @ cost @ loop + K.mT @ K
    return loops[::-1]
