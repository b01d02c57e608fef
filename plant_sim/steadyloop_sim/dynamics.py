"""Integrates the plant's equations while its actuators follow their strokes."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from steadyloop.model.adaptive import AdaptiveIntegrator
from steadyloop.model.arrays import Array
from steadyloop.model.definition import Model, equations_of
from steadyloop.model.kernel import Kernel
from steadyloop_sim.actuators import Stroke


class Dynamics:
    """`equations` take the states and w, which starts with the inputs, and give the rates first."""

    def __init__(self, equations: ca.Function, x_scale: Array, input_spans: Array) -> None:
        self._equations, self._x_scale, self._spans = equations, x_scale, input_spans
        self._held = AdaptiveIntegrator(equations, x_scale)

    def quantities(self, x: Array, w: Sequence[float]) -> Array:
        """The states and outputs, until the next call."""
        arrays = self._kernel.arrays
        arrays["x"][:], arrays["w"][:] = x, w
        self._kernel.run()
        return arrays["quantities"]

    def advance(
        self, x: Array, strokes: Sequence[Stroke], conditions: Sequence[float], seconds: float
    ) -> Array:
        """The state after `seconds`. Raises ArithmeticError if the plant runs away."""
        aims, gaps, lags_s = zip(*strokes, strict=True) if strokes else ((), (), ())
        if not any(gaps):
            return self._held.advance(x, np.array([*aims, *conditions]), seconds)
        w = np.array([*aims, *conditions, *(1 / max(s, 1e-9 * seconds) for s in lags_s)])
        return self._lagging.advance(np.hstack([x, gaps]), w, seconds)[: len(x)]

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self._equations)

    @cached_property
    def _lagging(self) -> AdaptiveIntegrator:
        """Each input's distance from its aim is a further state, so a lag is exact at any step."""
        count = len(self._spans)
        x, w = (ca.SX.sym(name, self._equations.size1_in(i)) for i, name in enumerate("xw"))
        gaps, speeds = ca.SX.sym("gaps", count), ca.SX.sym("speeds", count)
        acting = w + ca.vertcat(gaps, ca.SX.zeros(w.numel() - count))
        rates = ca.vertcat(self._equations.call([x, acting])[0], -speeds * gaps)
        function = ca.Function("lagging", [ca.vertcat(x, gaps), ca.vertcat(w, speeds)], [rates])
        return AdaptiveIntegrator(function, np.hstack([self._x_scale, self._spans]))


@lru_cache(maxsize=4)
def dynamics_of(model: Model, start: tuple[float, ...], input_spans: tuple[float, ...]) -> Dynamics:
    """It keeps nothing from one call to the next, so all of a campaign's runs can share one."""
    return Dynamics(equations_of(model), np.where(start, np.abs(start), 1.0), np.array(input_spans))
