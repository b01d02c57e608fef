"""The sampled model, linearised at any point and scaled by spans.

    x' = A x + B w        y = C x + D w

The Jacobians of the rates are sampled exactly, by the matrix exponential, so the result does not
depend on the integrator. It is not finite where the model has no slope.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import expm

from steadyloop.model.arrays import Array
from steadyloop.model.kernel import Kernel, named_function
from steadyloop.model.process import Process
from steadyloop.model.slopes import with_slopes


class LinearModel(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array

    def is_finite(self) -> bool:
        return all(np.isfinite(matrix).all() for matrix in self)

    def by_moves(self) -> tuple[Array, Array, Array]:
        """F, G and H of v' = F v + G (change of w) and y = H v, where v is [x, the last w]."""
        nx, nw = self.B.shape
        G = np.vstack([self.B, np.eye(nw)])
        return np.hstack([np.eye(nx + nw, nx) @ self.A, G]), G, np.hstack([self.C, self.D])


class Lineariser:
    """B and D have a column for each input, and then one for each of the `others` in w."""

    def __init__(self, process: Process, others: Array | None = None) -> None:
        span = process.input_high - process.input_low
        directions = np.eye(len(process.w_nominal), len(span)) * span
        directions = directions if others is None else np.hstack([directions, others])
        x, w = ca.SX.sym("x", len(process.states)), ca.SX.sym("w", len(process.w_nominal))
        slopes = [with_slopes(f, directions)(x, w)[1] for f in (process.rates, process.measure)]
        self._kernel = Kernel(
            named_function("linear", {"x": x, "w": w}, {"slopes": ca.vertcat(*slopes).T})
        )
        rows = np.append(process.x_scale / process.sample_time_s, process.y_span)
        self._scale = np.append(process.x_scale, np.ones(directions.shape[1])) / rows[:, None]

    def at(self, x: Array, w: Array, pace: float = 1.0) -> LinearModel:
        """With a `pace` of 2, every lag and dead time is half as long."""
        arrays, nx = self._kernel.arrays, len(x)
        arrays["x"][:], arrays["w"][:] = x, w
        self._kernel.run()
        slopes = arrays["slopes"].reshape(self._scale.shape) * self._scale
        sampled = np.eye(slopes.shape[1], nx) @ slopes[:nx] * pace
        if np.isfinite(sampled).all():
            sampled = expm(sampled)
        return LinearModel(sampled[:nx, :nx], sampled[:nx, nx:], slopes[nx:, :nx], slopes[nx:, nx:])
