"""A process that can be extended by any set of unknowns, with nothing compiled anew.

    z = [x, e]        x' = F(x, w + E e)        e' = T e        y = h(x, w + E e)

The model's slopes along all of w are compiled once, and each E is applied to them afterwards.
"""

from functools import partial

import casadi as ca
import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dgesv

from steadyloop.estimation.interface import Batch
from steadyloop.model.arrays import Array
from steadyloop.model.compiled import compile_functions
from steadyloop.model.kernel import Kernel, named_function
from steadyloop.model.process import Process
from steadyloop.model.slopes import with_slopes

_CHUNK = 32  # points in one compiled call
_NUDGE = 1e-4  # of the linear unknowns, for a slope by differences


class Slopes:
    """F and h, with their Jacobians against [x, w]. `batched` adds calls for many points."""

    def __init__(self, process: Process, batched: bool) -> None:
        self.process = process
        nx, nw = len(process.states), len(process.w_nominal)
        point, points = ca.MX.sym("point", nx + nw), ca.MX.sym("points", nx + nw, _CHUNK)
        functions = []
        for name, plain, sloped in (
            ("step", process.step, process.step_with_slopes(np.eye(nw))),
            ("measure", process.measure, with_slopes(process.measure, np.eye(nw))),
        ):
            value, slopes = sloped(point[:nx], point[nx:])
            functions.append(
                named_function(f"{name}_all", {"at": point}, {"value": value, "slopes": slopes.T})
            )
            if batched:
                values = plain.map(_CHUNK)(points[:nx, :], points[nx:, :])
                functions.append(named_function(f"{name}_many", {"at": points}, {"value": values}))
        self._kernels = {f.name(): Kernel(f) for f in compile_functions(*functions)}

    def at(self, name: str, point: Array) -> tuple[Array, Array]:
        """ "step" or "measure" at [x, w]. Both results are overwritten by the next call."""
        kernel = self._kernels[f"{name}_all"]
        arrays = kernel.arrays
        arrays["at"][:] = point
        kernel.run()
        return arrays["value"], arrays["slopes"].reshape(-1, len(point))

    def at_each(self, name: str, points: Array) -> Array:
        """The values alone, for a point a row."""
        kernel, values = self._kernels[f"{name}_many"], []
        for start in range(0, len(points), _CHUNK):
            chunk = points[start : start + _CHUNK]
            kernel.arrays["at"][:] = np.resize(chunk, (_CHUNK, points.shape[1]))
            kernel.run()
            values.append(kernel.arrays["value"].reshape(_CHUNK, -1)[: len(chunk)].copy())
        return np.vstack(values)


class ExtendedProcess:
    """A `System` with the unknowns' `directions` E, a column each, and their `transition` T.

    Those that are `linear` act through the model's slopes alone. A filter that estimated many
    parameters in a product would see its own moves bend the model, and take that for information.
    """

    def __init__(self, slopes: Slopes, directions: Array, transition: Array, linear: Array) -> None:
        self._slopes, self.process, self.directions = slopes, slopes.process, directions
        process = self.process
        self._nx, ne = len(process.states), len(transition)
        self.size, self.noise_variance = self._nx + ne, process.noise**2
        self.to_point: Array = block_diag(np.eye(self._nx), directions)
        """From z to [x, E e]."""
        self.transition: Array = block_diag(np.zeros((self._nx, self._nx)), transition)
        self._linear = np.hstack([np.zeros(self._nx), linear])
        self._exactly = (self.to_point * (1 - self._linear)).T
        self._low = np.concatenate([process.x_low, np.full(ne, -np.inf)])
        self._high = np.concatenate([process.x_high, np.full(ne, np.inf)])

    def point(self, z: Array, w: Array) -> Array:
        """Where the model is evaluated, as [x, w], for `z` or each of its rows."""
        point: Array = z.dot(self._exactly)
        point[..., self._nx :] += w
        return point

    def step(self, z: Array, w: Array) -> tuple[Array, Array]:
        x, slopes = self._slopes.at("step", self.point(z, w))
        after, A = self.transition.dot(z), self.transition.copy()
        A[: self._nx] = moves = slopes.dot(self.to_point)
        after[: self._nx] = x + moves.dot(self._linear * z)
        return after, A

    def measure(self, z: Array, w: Array) -> tuple[Array, Array]:
        y, slopes = self._slopes.at("measure", self.point(z, w))
        C = slopes.dot(self.to_point)
        return y + C.dot(self._linear * z), C

    def as_drifts(self, z: Array, w: Array) -> Array:
        """The state drifts and sensor offsets that now do what the linear unknowns do."""
        nx, point, shift = self._nx, self.point(z, w), self.to_point.dot(self._linear * z)
        slopes = self._slopes.at("step", point)[1]
        drifts = dgesv(slopes[:, nx:][:, self.process.drifts], slopes.dot(shift))[2]
        return np.concatenate([drifts, self._slopes.at("measure", point)[1].dot(shift)])

    def batches(self, count: int) -> tuple[Batch, Batch]:
        return self._step_each, partial(self._each, "measure")

    def confine(self, z: Array) -> Array:
        confined: Array = np.minimum(np.maximum(z, self._low), self._high)
        return confined

    def _each(self, name: str, z: Array, w: Array) -> Array:
        points = self.point(self.confine(z), w)
        values = self._slopes.at_each(name, points)
        nudged = self._slopes.at_each(name, points + (_NUDGE * self._linear * z) @ self.to_point.T)
        return values + (nudged - values) / _NUDGE

    def _step_each(self, z: Array, w: Array) -> Array:
        after: Array = z @ self.transition.T
        after[:, : self._nx] = self._each("step", z, w)
        return after
