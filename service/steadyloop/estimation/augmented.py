"""A process whose state is extended by unknowns that follow a random walk.

    z = [x, e]        x' = F(x, w + E e)        e' = e        y = h(x, w + E e)

Each column of E is one unknown's direction in w: a drift, an offset or a parameter's change.
"""

import casadi as ca
import numpy as np

from steadyloop.model.arrays import Array
from steadyloop.model.compiled import compile_functions
from steadyloop.model.kernel import Kernel, named_function
from steadyloop.model.process import Process, with_slopes


class AugmentedProcess:
    """Compiled evaluation of the extended model. Results are valid until the next call."""

    def __init__(self, process: Process, directions: Array) -> None:
        self.process, self.directions = process, directions
        nx, ne = len(process.states), directions.shape[1]
        self.size = nx + ne
        self.noise_variance = process.noise**2
        self._low = np.concatenate([process.x_low, np.full(ne, -np.inf)])
        self._high = np.concatenate([process.x_high, np.full(ne, np.inf)])

        z, w = ca.MX.sym("z", self.size), ca.MX.sym("w", len(process.w_nominal))
        x, acting = z[:nx], w + ca.sparsify(ca.DM(directions)) @ z[nx:] if ne else w
        end, A = process.step_with_slopes(directions)(x, acting)
        y, C = with_slopes(process.measure, directions)(x, acting)
        A = ca.vertcat(A, ca.DM(np.eye(ne, self.size, nx))) if ne else A
        end = ca.veccat(end, *([z[nx:]] if ne else []))
        step, measure = compile_functions(
            named_function("step", {"z": z, "w": w}, {"value": end, "slopes": A.T}),
            named_function("measure", {"z": z, "w": w}, {"value": y, "slopes": C.T}),
        )
        self._step, self._measure = Kernel(step), Kernel(measure)

    def step(self, z: Array, w: Array) -> tuple[Array, Array]:
        """The next state and its Jacobian."""
        return self._call(self._step, z, w)

    def measure(self, z: Array, w: Array) -> tuple[Array, Array]:
        """The expected readings and their Jacobian."""
        return self._call(self._measure, z, w)

    def confine(self, z: Array) -> Array:
        """`z`, or each of its rows, moved inside the model's bounds."""
        confined: Array = np.minimum(np.maximum(z, self._low), self._high)
        return confined

    def _call(self, kernel: Kernel, z: Array, w: Array) -> tuple[Array, Array]:
        arrays = kernel.arrays
        arrays["z"][:] = z
        arrays["w"][:] = w
        kernel.run()
        return arrays["value"], arrays["slopes"].reshape(-1, self.size)
