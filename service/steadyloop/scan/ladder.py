"""The controllers in order of preference: NMPC, its previous plan, PI, and then nothing."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from steadyloop.config.spec import UnitSpec
from steadyloop.control.nmpc import Plan
from steadyloop.control.pid import Gains, Pid
from steadyloop.estimation.observer import Estimate
from steadyloop.model.arrays import Array
from steadyloop.scan.accommodation import Picture
from steadyloop.scan.coaxing import Coaxing
from steadyloop.scan.margins import Margins
from steadyloop.scan.objectives import Objectives
from steadyloop.scan.planner import Planner
from steadyloop.scan.setpoints import Setpoints
from steadyloop.scan.steering import Aim, Steering
from steadyloop.scan.tuning import tuning_of
from steadyloop.scan.types import Heading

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
        self._objectives = Objectives(spec)
        self.limits = self._objectives.limits(settings)
        self._loops = {
            tag: Pid(self._gains(tag), spec.config.sample_time_s) for tag in self._config.loops
        }
        self._coaxing = Coaxing(spec)
        self.setpoints = Setpoints(spec)
        by_nmpc = self._config.type == "nmpc"
        terminal = by_nmpc and tuning_of(spec).horizon.terminal
        self._steering = steering = Steering(spec, terminal)
        self._cost = cost = self._objectives.objective(settings, self._dropped, input_lost=False)
        self._planner = Planner(spec, steering, cost, self.limits) if by_nmpc else None
        # This one plans as if no input were stuck, to find what control would like of them.
        self._hopeful = None
        if by_nmpc and self._coaxing.used:
            own = Steering(spec, terminal) if steering.steers else steering
            self._hopeful = Planner(spec, own, cost, self.limits, like=self._planner)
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
        objectives, planner, lost = self._objectives, self._planner, self._coaxing.active
        # The commonest change is in the slowest scans, so it takes a short way.
        if planner and not lost and objectives.only_setpoints_differ(before, settings):
            self._cost = replace(self._cost, setpoint=objectives.setpoint(settings))
            planner.follow(self._cost, self.limits)
            return
        self.limits = objectives.limits(settings)
        for tag, loop in self._loops.items():
            loop.retune(self._gains(tag))
        self._cost = objectives.objective(settings, self._dropped, lost)
        if planner:
            planner.configure(self._cost, self.limits)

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
        if self._planner:
            self._planner.nmpc.limit(self.limits.pinned(pinned))
        now = now.copy()
        now[[*pinned]] = [*pinned.values()]
        proposal = self._best(picture, now, runner)
        if proposal.inputs is None:
            return proposal
        return proposal._replace(inputs=self._coaxing.commands(proposal.inputs, self._wish))

    def _best(self, picture: Picture, now: Array, runner: Runner) -> Proposal:
        self._wish = None
        if self._planner is None:
            return self._by_loops(picture, now)
        late = False
        try:
            plan = self._solve(self._planner, picture, now, runner)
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
            steps = tuning_of(self._spec).horizon.steps if self._planner else 1
            setpoint = self.setpoints.ahead(self._settings, setpoint, steps)
        low, high = self._margins.inside(cost) if self._margins else (cost.low, cost.high)
        return Aim(cost, setpoint, low, high, cost.target)

    def stand_by(self) -> None:
        """This scan's proposal was not applied, so the next starts from the plant's read-back."""
        self._plan, self._loops_in_charge = None, False

    def _solve(self, planner: Planner, picture: Picture, now: Array, runner: Runner) -> Plan | None:
        if (estimate := picture.estimate) is None:
            return None
        afresh, self._abandoned = self._abandoned, False
        margins, wanted, aim, check = self._margins, None, None, None
        if self._steering.steers or self.setpoints.working or margins:
            limits = self.limits.pinned(self._pinned)
            if margins:
                check = margins.update(self._cost, estimate, now, limits, self._plan)
            wanted = self._wanted()
            aim = planner.steer(wanted, estimate, now, limits)
        hope, hoped = self._hope(wanted, estimate, now, afresh), list[Plan | None]()

        def solve() -> Plan | None:
            if afresh:  # how far an abandoned solve got must not show in any later result
                planner.nmpc.forget()
            if hope:
                hoped.append(hope())
            return planner.solve(aim, estimate, now, check)

        plan = runner(solve)
        if margins and check and plan:
            margins.settle(check, plan)
        self._wish = hoped[0].inputs[0] if hoped and hoped[0] else None
        return plan

    def _hope(
        self, wanted: Aim | None, estimate: Estimate, now: Array, afresh: bool
    ) -> Callable[[], Plan | None] | None:
        """While an input is stuck, the solve that finds what control would like of it."""
        anew, self._hopeful_is_set = not self._hopeful_is_set, self._coaxing.active
        if not ((hopeful := self._hopeful) and self._coaxing.active):
            return None
        limits, start = self.limits.pinned(self._tracked), self._coaxing.wishes(now)
        if anew:
            hopeful.configure(self._cost, limits)
        hopeful.nmpc.limit(limits)
        freed = replace(estimate, w=estimate.w.copy())
        freed.w[: len(now)] += start - now
        aim = wanted and hopeful.steer(wanted, freed, start, limits)

        def solve() -> Plan | None:
            if afresh or anew:
                hopeful.nmpc.forget()
            return hopeful.solve(aim, freed, start)

        return solve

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

    def _gains(self, tag: str) -> Gains:
        Kp, tau_i, tau_d = (
            self._settings[f"Tuning.{tag}_{name}"] for name in ("Kp", "tau_i", "tau_d")
        )
        return Gains(Kp if self._config.loops[tag].action == "reverse" else -Kp, tau_i, tau_d)
