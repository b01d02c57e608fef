"""The controllers in order of preference: NMPC, its previous plan, PI, and then nothing."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc import Nmpc, Objective, Plan
from steadyloop.control.pid import Gains, Pid
from steadyloop.control.terminal_cost import TerminalCost
from steadyloop.model.arrays import Array
from steadyloop.scan.accommodation import Picture
from steadyloop.scan.coaxing import Coaxing
from steadyloop.scan.margins import Margins
from steadyloop.scan.operating_point import controlled_sensors
from steadyloop.scan.setpoints import Setpoints
from steadyloop.scan.steering import Aim, Steering
from steadyloop.scan.tuning import tuning_of
from steadyloop.scan.types import Heading

_BACK_OFF = 0.05  # of a controlled variable's span

Runner = Callable[[Callable[[], Plan | None]], Plan | None]
"""Runs a solve and returns its result, or raises SolveLate."""


class SolveLate(Exception):
    """A solve has missed its deadline."""


def run_now(solve: Callable[[], Plan | None]) -> Plan | None:
    return solve()


def too_late(_solve: Callable[[], Plan | None]) -> Plan | None:
    raise SolveLate


class Proposal(NamedTuple):
    """Inputs to apply, or the `obstacle` to having any. `fallback` says why they are PI's."""

    inputs: Array | None = None
    fallback: str | None = None
    obstacle: str | None = None
    plan: Plan | None = None
    solve_failed: bool = False
    solve_late: bool = False
    heading: Heading = Heading()


class Ladder:
    def __init__(
        self, spec: UnitSpec, settings: Mapping[str, float], margins: Margins | None = None
    ) -> None:
        self._spec, self._config = spec, spec.config.controller
        self._settings, self._margins = settings, margins
        self._dropped: frozenset[str] = frozenset()
        self._sensor = {tag: i for i, tag in enumerate(spec.measurements)}
        self._input = {tag: i for i, tag in enumerate(spec.inputs)}
        self._middles = {  # which stand in, with no weight, where there is no setpoint
            f"CV.{tag}.Setpoint": sum(spec.tags[tag].range) / 2 for tag in spec.config.controlled
        }
        self.limits = self._limits()
        self._loops = {
            tag: Pid(self._gains(tag), spec.config.sample_time_s) for tag in self._config.loops
        }
        self._coaxing = Coaxing(spec)
        self.setpoints = Setpoints(spec)
        self._steering = Steering(
            spec, self._config.type == "nmpc" and tuning_of(spec).horizon.terminal
        )
        # What is asked for, and what NMPC was last configured with in order to get it.
        self._cost = self._planned = self._objective()
        self._nmpc = self._build_nmpc() if self._config.type == "nmpc" else None
        # This one plans as if no input were stuck, to find what control would like of them.
        self._hopeful = self._build_nmpc(self._nmpc) if self._nmpc and self._coaxing.used else None
        self._ending = self._hoped_ending = self._hoped_steering = None
        if self._nmpc and tuning_of(spec).horizon.terminal:
            sensors = controlled_sensors(spec)
            self._ending = TerminalCost(self._nmpc, spec.process, sensors, spec.ranked)
            if self._hopeful:
                self._hoped_ending = TerminalCost(self._hopeful, spec.process, sensors, spec.ranked)
                self._hoped_steering = Steering(spec, terminal=True)
        self._wish: Array | None = None
        self._hopeful_is_set = False
        self._plan: Plan | None = None
        self._plan_age = 0
        self._loops_in_charge = self._abandoned = False
        self._pinned: Mapping[int, float] = {}
        self._tracked: Mapping[int, float] = {}

    def configure(self, settings: Mapping[str, float]) -> None:
        before, self._settings = self._settings, settings
        self._hopeful_is_set = False
        self._steering.outdate()
        if self._nmpc and not self._coaxing.active and self._only_setpoints_differ(before):
            self._cost = self._planned = replace(self._cost, setpoint=self._setpoint())
            self._nmpc.follow(self._cost.setpoint)
            return
        self.limits = self._limits()
        for tag, loop in self._loops.items():
            loop.retune(self._gains(tag))
        self._cost = self._planned = self._objective()
        if self._nmpc:
            self._nmpc.configure(self._cost, self.limits)

    def _only_setpoints_differ(self, before: Mapping[str, float]) -> bool:
        """The commonest change is in the slowest scans, so it takes a short way."""
        changed = {key for key, value in self._settings.items() if before.get(key) != value}
        return bool(changed) and changed <= self._middles.keys() and self._planned is self._cost

    def propose(
        self,
        picture: Picture,
        now: Array,
        tracked: Mapping[int, float] | None = None,
        dropped: frozenset[str] = frozenset(),
        runner: Runner = run_now,
    ) -> Proposal:
        """The best available inputs, given those in force `now`.

        Inputs that are `tracked` stay where they are, and `dropped` tags are not controlled. The
        others plan around a stuck input, which is still commanded.
        """
        self._tracked = tracked or {}
        before, pinned = self._pinned, {**picture.stuck, **self._tracked}
        self._coaxing.keep({i: at for i, at in picture.stuck.items() if i not in self._tracked})
        if not self._loops.keys().isdisjoint(picture.recalibrated):
            self._loops_in_charge = False  # so that the correction gives no kick
        if pinned.keys() != before.keys() or dropped != self._dropped:
            self._dropped = dropped
            self.configure(self._settings)
            self.stand_by()
        self._pinned = pinned
        if not pinned:
            return self._best(picture, now, runner)
        if self._nmpc:
            self._nmpc.limit(self.limits.pinned(pinned))
        now = now.copy()
        now[[*pinned]] = [*pinned.values()]
        proposal = self._best(picture, now, runner)
        if proposal.inputs is None:
            return proposal
        return proposal._replace(inputs=self._coaxing.commands(proposal.inputs, self._wish))

    def _best(self, picture: Picture, now: Array, runner: Runner) -> Proposal:
        self._wish = None
        if self._nmpc is None:
            return self._by_loops(picture, now)
        late = False
        try:
            plan = self._solve(self._nmpc, picture, now, runner)
        except SolveLate:
            plan, late, self._abandoned = None, True, True
        if plan is not None:
            self._plan, self._plan_age, self._loops_in_charge = plan, 0, False
            return Proposal(plan.inputs[0], plan=plan)
        self._plan_age += 1
        cause = "NMPC missed its deadline" if late else "NMPC found no plan"
        if self._plan and self._plan_age <= min(
            self._config.plan_scans, len(self._plan.inputs) - 1
        ):
            proposal = Proposal(self._plan.inputs[self._plan_age])
        elif self._loops:
            proposal = self._by_loops(picture, now)._replace(fallback=cause)
        else:
            proposal = Proposal(obstacle=f"{cause}, and there are no PI loops")
        return proposal._replace(solve_failed=True, solve_late=late)

    def heading(self, picture: Picture, now: Array) -> Heading:
        """The steady-state target of the proposal that was just made."""
        if self._steering.due() and picture.estimate:
            wanted, limits = self._wanted(), self.limits.pinned(self._pinned)
            now = now.copy()
            now[[*self._pinned]] = [*self._pinned.values()]
            self._steering.review(wanted, picture.estimate, now, limits)
        return self._steering.heading

    def _wanted(self) -> Aim:
        """The setpoints and limits over the horizon, before any gives way."""
        cost, setpoint = self._cost, self._cost.setpoint
        if self.setpoints.working:
            steps = tuning_of(self._spec).horizon.steps if self._nmpc else 1
            setpoint = self.setpoints.ahead(self._settings, setpoint, steps)
        low, high = self._margins.inside(cost) if self._margins else (cost.low, cost.high)
        return Aim(cost, setpoint, low, high, cost.target)

    def stand_by(self) -> None:
        """This scan's proposal was not applied, so the next starts from the plant's read-back."""
        self._plan, self._loops_in_charge = None, False

    def _solve(self, nmpc: Nmpc, picture: Picture, now: Array, runner: Runner) -> Plan | None:
        if (estimate := picture.estimate) is None:
            return None
        afresh, self._abandoned = self._abandoned, False
        wanted = aim = check = None
        if margins := self._margins:
            free = self.limits.pinned(self._pinned)
            check = margins.update(self._cost, estimate, now, free, self._plan)
        if self._steering.steers or self.setpoints.working or margins:
            wanted, limits = self._wanted(), self.limits.pinned(self._pinned)
            aim = self._steering.aim(wanted, estimate, now, limits)
            if aim.objective is not self._planned:
                self._planned = aim.objective
                nmpc.configure(aim.objective, limits)
            if self._ending:
                self._ending.update(aim.target, estimate.w, now, aim.objective, limits)
        hopeful, hoped = self._hopeful if self._coaxing.active else None, list[Plan | None]()
        anew, self._hopeful_is_set = not self._hopeful_is_set, hopeful is not None
        if hopeful:
            if anew:
                hopeful.configure(self._steering.weighted(self._cost), self.limits)
            hopeful.limit(self.limits.pinned(self._tracked))
            start, w = self._coaxing.wishes(now), estimate.w.copy()
            w[: len(now)] += start - now
            if wanted and self._hoped_steering and self._hoped_ending:
                limits = self.limits.pinned(self._tracked)
                wanted = self._hoped_steering.aim(wanted, replace(estimate, w=w), start, limits)
                hopeful.configure(wanted.objective, limits)
                self._hoped_ending.update(wanted.target, w, start, wanted.objective, limits)

        def solve() -> Plan | None:
            if afresh:  # how far an abandoned solve got must not show in any later result
                nmpc.forget()
            if hopeful:
                if afresh or anew:
                    hopeful.forget()
                if wanted:
                    wanted.give(hopeful)
                hoped.append(hopeful.solve(estimate.x, w, start))
            if aim:
                aim.give(nmpc)
            plan = nmpc.solve(estimate.x, estimate.w, now)
            if aim and check and plan and check.widens(plan):
                nmpc.bound(aim.low + check.more[0], aim.high - check.more[1])
                plan = nmpc.solve(estimate.x, estimate.w, now)
            return plan

        plan = runner(solve)
        if margins and check and plan:
            margins.settle(check, plan)
        self._wish = hoped[0].inputs[0] if hoped and hoped[0] else None
        return plan

    def _by_loops(self, picture: Picture, now: Array) -> Proposal:
        estimate, y, inputs = picture.estimate, picture.y, now.copy()
        now = self._coaxing.wishes(now)
        low, high = self.limits.pinned(self._tracked).reachable(now)
        for tag, loop in self._loops.items():
            if tag in self._dropped:
                continue
            i, j = self._sensor[tag], self._input[self._config.loops[tag].input]
            reading = estimate.y[i] if estimate and math.isnan(y[i]) else y[i]
            if math.isnan(reading):
                return Proposal(obstacle=f"{tag} has neither a reading nor an estimate")
            setpoint = self.setpoints.working.get(tag, self._settings[f"CV.{tag}.Setpoint"])
            if not self._loops_in_charge:
                loop.track(setpoint, float(reading), float(now[j]))
            inputs[j] = loop.step(setpoint, float(reading), float(low[j]), float(high[j]))
        self._loops_in_charge, self._wish = True, inputs
        return Proposal(inputs)

    def _build_nmpc(self, like: Nmpc | None = None) -> Nmpc:
        config = self._config
        return Nmpc(
            self._spec.process,
            controlled_sensors(self._spec),
            tuning_of(self._spec).horizon,
            self._cost,
            self.limits,
            config.max_iterations,
            config.tolerance,
            like,
        )

    def _per_input(self, key: str) -> Array:
        return np.array([self._settings[key.format(tag)] for tag in self._input])

    def _per_controlled(self, key: str) -> Array:
        return np.array([self._settings[key.format(tag)] for tag in self._spec.config.controlled])

    def _limits(self) -> InputLimits:
        return InputLimits(*map(self._per_input, ("MV.{}.Low", "MV.{}.High", "MV.{}.MaxMove")))

    def _setpoint(self) -> Array:
        return np.array([self._settings.get(key, middle) for key, middle in self._middles.items()])

    def _objective(self) -> Objective:
        kept = np.array([tag not in self._dropped for tag in self._spec.config.controlled])
        setpoint = self._setpoint()
        if self._config.type != "nmpc":
            return self._steering.loop_objective(setpoint, kept)
        low, high = self._per_controlled("CV.{}.Low"), self._per_controlled("CV.{}.High")
        if self._coaxing.active:  # with an input lost, a plan that rides a limit would cross it
            margin = _BACK_OFF * np.array(
                [self._spec.tags[tag].span for tag in self._spec.config.controlled]
            )
            spared = np.where(
                [key in self._settings for key in self._middles], setpoint, (low + high) / 2
            )
            low = low + np.clip((spared - low) / 2, 0.0, margin)
            high = high - np.clip((high - spared) / 2, 0.0, margin)
        return Objective(
            setpoint=setpoint,
            weight=kept * self._per_controlled("Tuning.{}_weight"),
            linear_weight=kept * self._per_controlled("Tuning.{}_linear_weight"),
            low=low,
            high=high,
            limit_weight=kept * self._per_controlled("Tuning.{}_limit_weight"),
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
