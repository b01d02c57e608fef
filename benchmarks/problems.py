"""The control problems that every solver is given, and the closed loop that times them."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from steadyloop.config.spec import UnitSpec, load_unit
from steadyloop.estimation.observer import Estimate
from steadyloop.model.adaptive import AdaptiveIntegrator
from steadyloop.model.arrays import Array
from steadyloop.scan.accommodation import Picture
from steadyloop.scan.ladder import Ladder
from steadyloop.scan.settings import Settings

Step = Callable[[Array, Array], Array]
Controller = Callable[[Array], Step]
"""Takes the setpoints, and gives the timed function: (state, inputs in force) -> inputs."""


@dataclass(frozen=True)
class Problem:
    """A unit with its own weights and limits. The controller sees the state plus `noise`."""

    spec: UnitSpec
    start: Array
    setpoints: Array
    noise: Array

    @cached_property
    def controlled(self) -> list[int]:
        return [[*self.spec.measurements].index(tag) for tag in self.spec.config.controlled]

    def per_output(self, key: str) -> Array:
        return np.array([self._settings[key.format(tag)] for tag in self.spec.config.controlled])

    def per_input(self, key: str) -> Array:
        return np.array([self._settings[key.format(tag)] for tag in self.spec.inputs])

    def cost(self, y: Array, setpoint: Array, inputs: Array, before: Array) -> float:
        outside = y - np.clip(y, self.per_output("CV.{}.Low"), self.per_output("CV.{}.High"))
        away = inputs - self.per_input("Tuning.{}_target")
        return float(
            self.per_output("Tuning.{}_weight") @ (y - setpoint) ** 2
            + self.per_output("Tuning.{}_limit_weight") @ outside**2
            + self.per_input("Tuning.{}_move_weight") @ (inputs - before) ** 2
            + self.per_input("Tuning.{}_target_weight") @ away**2
        )

    @cached_property
    def _settings(self) -> dict[str, float]:
        return dict(Settings(self.spec).values)


def quadtank(*overrides: str) -> Problem:
    setpoints = np.repeat([(12.3, 12.8), (15, 11), (10, 14), (13, 13)], 50, axis=0)
    start = np.array([12.3, 12.8, 1.6, 1.4])
    return Problem(load_unit("quadtank", overrides), start, setpoints, np.full(4, 0.02))


def saturated_quadtank() -> Problem:
    """Setpoints that are out of reach, so that a pump stays at its limit."""
    return replace(quadtank(), setpoints=np.repeat([(18.0, 7.0), (7.0, 18.0)], 100, axis=0))


def reactor(*overrides: str) -> Problem:
    spec = load_unit("cstr-jacketed", overrides)
    rows = [(48, 0.245, 600), (50, 0.245, 600), (50, 0.245, 603), (50, 0.23, 603)]
    noise = np.array([0.1, 0.002, 0.2, 0.2])
    return Problem(spec, spec.process.x_nominal, np.repeat(rows, 50, axis=0), noise)


def mill(*overrides: str) -> Problem:
    spec = load_unit("mill", overrides)
    rows = [(pse, 5.99, load, 20.375) for pse, load in ((0.6684, 20.04), (0.72, 20.04), (0.65, 21))]
    start = spec.process.x_nominal
    return Problem(spec, start, np.repeat(rows, 40, axis=0), 0.002 * start)


def steadyloop_controller(problem: Problem) -> Controller:
    """The controller as a scan calls it."""
    spec, settings = problem.spec, Settings(problem.spec)
    ladder, w = Ladder(spec, settings.values), spec.process.w_nominal.copy()
    inputs, changes = w[spec.process.inputs], {}

    def step(x: Array, now: Array) -> Array:
        if changes:
            settings.update(changes)
            ladder.configure(settings.values)
        inputs[:] = now
        proposal = ladder.propose(Picture(Estimate(x, w, x), x, {}), now)
        if proposal.plan is None:
            raise RuntimeError("NMPC found no plan")
        return proposal.inputs

    def aim(setpoint: Array) -> Step:
        nonlocal changes
        keys = (f"CV.{tag}.Setpoint" for tag in spec.config.controlled)
        wanted = zip(keys, setpoint.tolist(), strict=True)
        changes = {key: value for key, value in wanted if settings.values[key] != value}
        return step

    return aim


def closed_loop(problem: Problem, controller: Controller) -> tuple[Array, float]:
    """Each step's time, and the cost that the true plant ran up."""
    process, rng = problem.spec.process, np.random.default_rng(0)
    plant = AdaptiveIntegrator(process.rates, process.x_scale)
    x, w, cost, seconds = problem.start, process.w_nominal.copy(), 0.0, []
    for setpoint in problem.setpoints:
        step, now = controller(setpoint), w[process.inputs].copy()
        seen = x + problem.noise * rng.standard_normal(len(x))
        started = time.perf_counter()
        inputs = step(seen, now)
        seconds.append(time.perf_counter() - started)
        w[process.inputs] = inputs
        x = plant.advance(x, w, process.sample_time_s)
        y = process.measure(x, w).full().ravel()[problem.controlled]
        cost += problem.cost(y, setpoint, w[process.inputs], now)
    return np.array(seconds), cost
