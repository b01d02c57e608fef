"""Many runs of the nonlinear closed loop, side by side in one compiled call."""

import casadi as ca
import numpy as np

from steadyloop.model.arrays import Array
from steadyloop.model.compiled import compile_functions
from steadyloop.model.kernel import Kernel, named_function
from steadyloop.uncertainty.closed_loop import ClosedLoop


class MonteCarlo:
    """Set `z` and `w`, a row a run, then `advance`."""

    def __init__(self, loop: ClosedLoop, runs: int) -> None:
        n, nw = len(loop.inputs), len(loop.process.w_nominal)
        z, w = ca.MX.sym("z", loop.size, runs), ca.MX.sym("w", nw, runs)
        tuning, noise = ca.MX.sym("tuning", 7, n), ca.MX.sym("noise", n, runs)
        ahead = loop.step.map("runs", "serial", runs, [2], [])(z, w, tuning, noise)
        inputs = {"z": z, "w": w, "tuning": tuning, "noise": noise}
        step, read = compile_functions(
            named_function("runs_step", inputs, {"ahead": ahead}),
            named_function(
                "runs_read", {"z": z, "w": w}, {"signals": loop.signals.map(runs)(z, w)}
            ),
        )
        self._step = Kernel(step)
        self._read = Kernel(read, self._step.arrays)
        self._noise = loop.process.noise[loop.sensors]
        self.z, self.w = (self._step.arrays[name].reshape(runs, -1) for name in "zw")

    def advance(self, tuning: Array, samples: int, rng: np.random.Generator | None = None) -> Array:
        """Each run's true signals after `samples` more. With `rng` the loops see sensor noise."""
        a, runs = self._step.arrays, len(self.z)
        a["tuning"].flat[:] = tuning
        a["noise"].fill(0.0)
        for _ in range(samples):
            if rng:
                a["noise"].reshape(runs, -1)[:] = (
                    rng.standard_normal((runs, len(self._noise))) * self._noise
                )
            self._step.run()
            a["z"][:] = a["ahead"]
        self._read.run()
        return self._read.arrays["signals"].reshape(runs, -1).copy()
