"""A model as the estimators, detectors and controllers see it: sampled, scaled and instrumented.

    x' = F(x, w)        y = h(x, w)

Everything but the state is one vector,

    w = [inputs, measured disturbances, parameters, state drifts, sensor offsets]

where a state drift adds to that state's rate and a sensor offset to that sensor's reading. Both
are nominally zero. A disturbance state or a fault is then just a direction in w, so one compiled
function serves every hypothesis.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from steadyloop.model.arrays import Array
from steadyloop.model.definition import Model, equations_of, open_equations, with_finer_lines
from steadyloop.model.delay_lines import resting_past
from steadyloop.model.discretise import Scheme, choose_scheme
from steadyloop.model.scales import state_scales
from steadyloop.model.slopes import repeated_with_slopes, with_slopes


@dataclass(frozen=True)
class Sensor:
    """An instrument: the state or output it reads, its range and its noise (one sd)."""

    tag: str
    quantity: str
    range: tuple[float, float]
    noise: float


class Process:
    """The sampled model. Time is in seconds throughout."""

    def __init__(
        self,
        model: Model,
        sample_time_s: float,
        sensors: Sequence[Sensor],
        input_ranges: Mapping[str, tuple[float, float]],
        parameters: Mapping[str, float],
        method: str = "auto",
        substeps: int | None = None,
    ) -> None:
        self.model = model
        self.sample_time_s = sample_time_s
        self.sensors = tuple(sensors)
        self.states = tuple(model.states)
        self.noise = np.array([sensor.noise for sensor in sensors])
        self.y_span = np.array([np.ptp(sensor.range) for sensor in sensors])
        ends = np.reshape([input_ranges[u] for u in model.inputs], (-1, 2))
        self.input_low, self.input_high = ends.T
        self.x_low, self.x_high = np.array([model.bounds[x] for x in self.states]).T

        self.parameter_values = {**model.parameters, **parameters}
        given = {**model.inputs, **model.disturbances, **self.parameter_values}
        nx, nu, nd, n = len(self.states), len(model.inputs), len(model.disturbances), len(given)
        self.slot = {name: i for i, name in enumerate(given)}
        self.inputs, self.disturbances = slice(0, nu), slice(nu, nu + nd)
        self.parameters, self.drifts = slice(nu + nd, n), slice(n, n + nx)
        self.offsets = slice(n + nx, n + nx + len(sensors))
        self.x_nominal = np.array([*model.states.values()])
        self.w_nominal = np.array([*given.values(), *np.zeros(nx + len(sensors))])

        ranges = {**input_ranges, **{sensor.quantity: sensor.range for sensor in sensors}}
        spans = {name: high - low for name, (low, high) in ranges.items()}
        self.x_scale = state_scales(model, spans, sample_time_s)

        x, w = ca.SX.sym("x", nx), ca.SX.sym("w", len(self.w_nominal))
        rates, quantities = equations_of(model)(x, w[:n])
        names = [*self.states, *model.outputs]
        readings = quantities[[names.index(sensor.quantity) for sensor in sensors]]
        self.rates = ca.Function("rates", [x, w], [rates + w[self.drifts]])
        self.measure = ca.Function("measure", [x, w], [readings + w[self.offsets]])

        if substeps is None:
            self.scheme = self._choose_scheme(method)
        else:
            self.scheme = Scheme("rk4" if method == "auto" else method, substeps)
        self._substep = self.scheme.substep(self.rates, sample_time_s)
        self.step = self._step()

    def direction(self, slots: int | Sequence[int]) -> Array:
        """The vector in w that moves the given slots by one."""
        vector = np.zeros(len(self.w_nominal))
        vector[np.asarray(slots)] = 1.0
        return vector

    def filled(self, x: Array, w: Array) -> Array:
        """`x` with each delay line at rest, as if its signal had always been what it is now."""
        equations, lines = self._open, self.model.lines
        own = x[: equations.size1_in(0)]
        past = resting_past(equations, own.tolist(), w[: equations.size1_in(1)].tolist())
        return np.hstack([own, [past[line.delays[0]] for line in lines for _ in line.states]])

    @cached_property
    def finely_delayed(self) -> "Process":
        """This one with finer delay lines. It is for linearising, and has no fit integrator."""
        model = self.model
        if not model.lines:
            return self
        ends = zip(self.input_low, self.input_high, strict=True)
        ranges = dict(zip(model.inputs, ends, strict=True))
        finer = with_finer_lines(model)
        return Process(
            finer, self.sample_time_s, self.sensors, ranges, self.parameter_values, substeps=1
        )

    @cached_property
    def _open(self) -> ca.Function:
        return open_equations(self.model)

    def step_with_slopes(self, directions: Array) -> ca.Function:
        """(x, w) -> (x', [dF/dx, dF/dw along each column of `directions`])."""
        return repeated_with_slopes(self._substep, self.scheme.substeps, directions)

    @cached_property
    def nominal_slopes(self) -> tuple[Array, Array]:
        """The Jacobians of F and of h against [x, w], at the nominal point."""
        point, every = (self.x_nominal, self.w_nominal), np.eye(len(self.w_nominal))
        step, measure = self.step_with_slopes(every), with_slopes(self.measure, every)
        return step(*point)[1].full(), measure(*point)[1].full()

    def _step(self) -> ca.Function:
        if self.scheme.substeps == 1:
            return self._substep
        # Chained calls, not one expression: the substep's code is compiled only once.
        x, w = ca.MX.sym("x", len(self.states)), ca.MX.sym("w", len(self.w_nominal))
        end = x
        for _ in range(self.scheme.substeps):
            end = self._substep(end, w)
        return ca.Function("step", [x, w], [end])

    def _choose_scheme(self, method: str) -> Scheme:
        drives = [self.w_nominal]
        for i, ends in enumerate(zip(self.input_low, self.input_high, strict=True)):
            for end in ends:
                drives.append(self.w_nominal.copy())
                drives[-1][i] = end
        low, high = np.array([sensor.range for sensor in self.sensors]).T

        def plausible(x: Array, w: Array) -> bool:
            y = self.measure(x, w).full().ravel()
            inside = (low <= y) & (y <= high)
            return bool(inside.all() and (self.x_low <= x).all() and (x <= self.x_high).all())

        return choose_scheme(
            self.rates, self.sample_time_s, self.x_nominal, drives, self.x_scale, plausible, method
        )
