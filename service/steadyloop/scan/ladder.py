"""The controllers in order of preference: NMPC, its previous plan, PI, and then nothing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc import Nmpc, Objective, Plan
from steadyloop.control.nmpc_kernels import Horizon
from steadyloop.control.pid import Gains, Pid
from steadyloop.model.arrays import Array
from steadyloop.scan.accommodation import Picture

_NO_PLAN = "NMPC found no plan"


@dataclass(frozen=True, slots=True)
class Proposal:
    """Inputs to apply, or the `obstacle` to having any. `fallback` says why they are PI's."""

    inputs: Array | None = None
    fallback: str | None = None
    obstacle: str | None = None
    iterations: int = 0
    solve_failed: bool = False


class Ladder:
    def __init__(self, spec: UnitSpec, settings: Mapping[str, float]) -> None:
        self._spec, self._config = spec, spec.config.controller
        self._settings = settings
        self._sensor = {tag: i for i, tag in enumerate(spec.measurements)}
        self._input = {tag: i for i, tag in enumerate(spec.inputs)}
        self.limits = self._limits()
        self._loops = {
            tag: Pid(self._gains(tag), spec.config.sample_time_s) for tag in self._config.loops
        }
        self._nmpc = self._build_nmpc() if self._config.type == "nmpc" else None
        self._plan: Plan | None = None
        self._plan_age = 0
        self._loops_in_charge = self._pinned = False

    def configure(self, settings: Mapping[str, float]) -> None:
        self._settings = settings
        self.limits = self._limits()
        for tag, loop in self._loops.items():
            loop.retune(self._gains(tag))
        if self._nmpc:
            self._nmpc.configure(self._objective(), self.limits)

    def propose(self, picture: Picture, now: Array) -> Proposal:
        """The best available inputs, given those in force `now`. A stuck one stays where it is."""
        if picture.reconfigured:
            self.stand_by()
        if picture.stuck:
            now = now.copy()
            now[[*picture.stuck]] = [*picture.stuck.values()]
        if self._nmpc is None:
            return self._by_loops(picture, now, None)
        if picture.stuck or self._pinned:
            self._nmpc.limit(self.limits.pinned(picture.stuck))
            self._pinned = bool(picture.stuck)
        estimate = picture.estimate
        plan = self._nmpc.solve(estimate.x, estimate.w, now) if estimate else None
        if plan is not None:
            self._plan, self._plan_age, self._loops_in_charge = plan, 0, False
            return Proposal(plan.inputs[0], iterations=plan.iterations)
        self._plan_age += 1
        if self._plan and self._plan_age <= min(
            self._config.plan_scans, len(self._plan.inputs) - 1
        ):
            return Proposal(self._plan.inputs[self._plan_age], solve_failed=True)
        if not self._loops:
            return Proposal(obstacle=f"{_NO_PLAN}, and there are no PI loops", solve_failed=True)
        return self._by_loops(picture, now, _NO_PLAN)

    def stand_by(self) -> None:
        """This scan's proposal was not applied, so the next starts from the plant's read-back."""
        self._plan, self._loops_in_charge = None, False

    def _by_loops(self, picture: Picture, now: Array, fallback: str | None) -> Proposal:
        estimate, y, inputs = picture.estimate, picture.y, now.copy()
        low, high = self.limits.pinned(picture.stuck).reachable(now)
        for tag, loop in self._loops.items():
            i, j = self._sensor[tag], self._input[self._config.loops[tag].input]
            reading = estimate.y[i] if estimate and math.isnan(y[i]) else y[i]
            if math.isnan(reading):
                return Proposal(obstacle=f"{tag} has neither a reading nor an estimate")
            setpoint = self._settings[f"CV.{tag}.Setpoint"]
            if not self._loops_in_charge:
                loop.track(setpoint, float(reading), float(now[j]))
            inputs[j] = loop.step(setpoint, float(reading), float(low[j]), float(high[j]))
        self._loops_in_charge = True
        return Proposal(inputs, fallback, solve_failed=fallback is not None)

    def _build_nmpc(self) -> Nmpc:
        config = self._config
        return Nmpc(
            self._spec.process,
            [self._sensor[tag] for tag in self._spec.config.controlled],
            Horizon(
                config.prediction_horizon,
                config.moves,
                config.move_interval,
                config.first_costed_step,
            ),
            self._objective(),
            self.limits,
            config.max_iterations,
            config.tolerance,
        )

    def _per_input(self, key: str) -> Array:
        return np.array([self._settings[key.format(tag)] for tag in self._input])

    def _per_controlled(self, key: str) -> Array:
        return np.array([self._settings[key.format(tag)] for tag in self._spec.config.controlled])

    def _limits(self) -> InputLimits:
        return InputLimits(*map(self._per_input, ("MV.{}.Low", "MV.{}.High", "MV.{}.MaxMove")))

    def _objective(self) -> Objective:
        return Objective(
            setpoint=self._per_controlled("CV.{}.Setpoint"),
            weight=self._per_controlled("Tuning.{}_weight"),
            linear_weight=self._per_controlled("Tuning.{}_linear_weight"),
            low=self._per_controlled("CV.{}.Low"),
            high=self._per_controlled("CV.{}.High"),
            limit_weight=self._per_controlled("Tuning.{}_limit_weight"),
            move_weight=self._per_input("Tuning.{}_move_weight"),
            target=self._per_input("Tuning.{}_target"),
            target_weight=self._per_input("Tuning.{}_target_weight"),
            input_linear_weight=self._per_input("Tuning.{}_linear_weight"),
        )

    def _gains(self, tag: str) -> Gains:
        Kp, tau_i, tau_d = (
            self._settings[f"Tuning.{tag}_{name}"] for name in ("Kp", "tau_i", "tau_d")
        )
        return Gains(Kp if self._config.loops[tag].action == "reverse" else -Kp, tau_i, tau_d)
