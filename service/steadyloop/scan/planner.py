"""One NMPC with what steers it: the steady-state target, and the terminal cost around that."""

from steadyloop.config.spec import UnitSpec
from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc import Nmpc, Objective, Plan
from steadyloop.control.terminal_cost import TerminalCost
from steadyloop.estimation.observer import Estimate
from steadyloop.model.arrays import Array
from steadyloop.scan.margins import Check
from steadyloop.scan.operating_point import controlled_sensors
from steadyloop.scan.steering import Aim, Steering
from steadyloop.scan.tuning import tuning_of


class Planner:
    """A second one for the same unit takes its compiled code from the one that it is `like`."""

    def __init__(
        self,
        spec: UnitSpec,
        steering: Steering,
        cost: Objective,
        limits: InputLimits,
        like: "Planner | None" = None,
    ) -> None:
        config, horizon = spec.config.controller, tuning_of(spec).horizon
        process, sensors = spec.process, controlled_sensors(spec)
        self.nmpc: Nmpc = Nmpc(
            *(process, sensors, horizon, cost, limits, config.max_iterations, config.tolerance),
            like=like.nmpc if like else None,
        )
        self._steering = steering
        self._ending = (
            TerminalCost(self.nmpc, process, sensors, spec.ranked) if horizon.terminal else None
        )
        # What is asked for, and what NMPC was last given in order to get it.
        self._asked = self._given = cost

    def configure(self, cost: Objective, limits: InputLimits) -> None:
        self._asked = self._given = cost
        self.nmpc.configure(cost, limits)

    def follow(self, cost: Objective, limits: InputLimits) -> None:
        """As `configure`, where only the setpoints are new. The factorisation is then kept."""
        if self._given is self._asked:
            self._asked = self._given = cost
            self.nmpc.follow(cost.setpoint)
        else:
            self.configure(cost, limits)

    def steer(self, wanted: Aim, estimate: Estimate, now: Array, limits: InputLimits) -> Aim:
        """What to plan by in this scan, so as to come as near to `wanted` as can be."""
        aim = self._steering.aim(wanted, estimate, now, limits)
        if aim.objective is not self._given:
            self._given = aim.objective
            self.nmpc.configure(aim.objective, limits)
        if self._ending:
            self._ending.update(aim.target, estimate.w, now, aim.objective, limits)
        return aim

    def solve(
        self, aim: Aim | None, estimate: Estimate, now: Array, check: Check | None = None
    ) -> Plan | None:
        """This alone may run beside the scan, and be abandoned."""
        nmpc = self.nmpc
        if aim:
            aim.give(nmpc)
        plan = nmpc.solve(estimate.x, estimate.w, now)
        if aim and check and plan and check.widens(plan):
            nmpc.bound(aim.low + check.more[0], aim.high - check.more[1])
            plan = nmpc.solve(estimate.x, estimate.w, now)
        return plan
