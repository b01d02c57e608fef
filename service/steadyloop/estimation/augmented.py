"""A process whose state is extended by unknowns that follow a random walk.

    z = [x, e]        x' = F(x, w + E e)        e' = e        y = h(x, w + E e)

Each column of E is one unknown's direction in w: a drift, an offset or a parameter's change.
"""

from collections.abc import Iterable

import casadi as ca
import numpy as np

from steadyloop.estimation.interface import Batch
from steadyloop.model.arrays import Array
from steadyloop.model.compiled import compile_functions
from steadyloop.model.kernel import Kernel, named_function
from steadyloop.model.process import Process
from steadyloop.model.slopes import with_slopes


class AugmentedProcess:
    """Compiled evaluation of the extended model."""

    def __init__(self, process: Process, directions: Iterable[Array]) -> None:
        self.process = process
        self.directions = np.reshape([*directions], (-1, len(process.w_nominal))).T
        nx, ne = len(process.states), self.directions.shape[1]
        self.size = nx + ne
        self.noise_variance = process.noise**2
        self._low = np.concatenate([process.x_low, np.full(ne, -np.inf)])
        self._high = np.concatenate([process.x_high, np.full(ne, np.inf)])

        z, w = ca.MX.sym("z", self.size), ca.MX.sym("w", len(process.w_nominal))
        x, *unknowns = ca.vertsplit(z, sorted({0, nx, self.size}))
        acting = w + ca.sparsify(ca.DM(self.directions)) @ unknowns[0] if ne else w
        end, A = process.step_with_slopes(self.directions)(x, acting)
        y, C = with_slopes(process.measure, self.directions)(x, acting)
        A = ca.vertcat(A, ca.DM(np.eye(ne, self.size, nx))) if ne else A
        step, measure = compile_functions(
            named_function(
                "step", {"z": z, "w": w}, {"value": ca.vertcat(end, *unknowns), "slopes": A.T}
            ),
            named_function("measure", {"z": z, "w": w}, {"value": y, "slopes": C.T}),
        )
        self._step, self._measure = Kernel(step), Kernel(measure)
        self._plain = (
            ca.Function("step_one", [z, w], [ca.vertcat(process.step(x, acting), *unknowns)]),
            ca.Function("measure_one", [z, w], [process.measure(x, acting)]),
        )

    def step(self, z: Array, w: Array) -> tuple[Array, Array]:
        """The next state and its Jacobian."""
        return _evaluate(self._step, z, w), self._step.arrays["slopes"].reshape(
            -1, self.size
        ).copy()

    def measure(self, z: Array, w: Array) -> tuple[Array, Array]:
        """The expected readings and their Jacobian."""
        y = _evaluate(self._measure, z, w)
        return y, self._measure.arrays["slopes"].reshape(-1, self.size).copy()

    def batches(self, count: int) -> tuple[Batch, Batch]:
        """Functions that step, and that measure, `count` states in one compiled call."""
        z, w = ca.MX.sym("z", self.size, count), ca.MX.sym("w", len(self.process.w_nominal))
        step, measure = map(
            Kernel,
            compile_functions(
                *(
                    named_function(
                        f"{f.name()}_batch", {"z": z, "w": w}, {"value": f.map(count)(z, w)}
                    )
                    for f in self._plain
                )
            ),
        )
        return (
            lambda z, w: _evaluate(step, self.confine(z), w),
            lambda z, w: _evaluate(measure, self.confine(z), w),
        )

    def confine(self, z: Array) -> Array:
        """`z`, or each of its rows, moved inside the model's bounds."""
        confined: Array = np.minimum(np.maximum(z, self._low), self._high)
        return confined


def _evaluate(kernel: Kernel, z: Array, w: Array) -> Array:
    arrays = kernel.arrays
    arrays["z"][:] = z
    arrays["w"][:] = w
    kernel.run()
    return arrays["value"].copy()
