"""Where control is heading: the steady-state target, and what the plan is given to get there.

A unit with ranks or a terminal cost is steered by its target, which is found in each scan. Any
other only shows it, so it is found every few scans, after the control step.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.control.exploring import ExploringFinder
from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc import Nmpc, Objective
from steadyloop.control.ranks import GENTLE, STEEP, attainable, ranked_weights, tracking
from steadyloop.control.target import MOST_STEPS, NoTarget, Target, TargetFinder
from steadyloop.estimation.observer import Estimate
from steadyloop.model.arrays import Array
from steadyloop.scan.operating_point import controlled_sensors, is_batch, limit_ranks
from steadyloop.scan.types import Heading

_SHOWN_EVERY = 10  # scans; it then adds under a tenth to the tank's mean scan
_SHOWN_STEPS = 5  # in a scan; nearly every search that starts from the last target needs fewer


class Aim(NamedTuple):
    """What a plan is given. `setpoint`, `low` and `high` have one row, or one for each step."""

    objective: Objective
    setpoint: Array
    low: Array
    high: Array
    inputs: Array
    target: Target | None = None

    def give(self, nmpc: Nmpc) -> None:
        nmpc.follow(self.setpoint)
        nmpc.bound(self.low, self.high)
        nmpc.aim(self.inputs)


class Steering:
    def __init__(self, spec: UnitSpec, terminal: bool) -> None:
        config, process = spec.config, spec.process
        sensors = controlled_sensors(spec)
        self._ranks = limit_ranks(spec)
        self._ranked = spec.ranked
        self._ends = np.reshape([spec.tags[tag].range for tag in config.controlled], (-1, 2)).T
        self._y_span, self._span = process.y_span[sensors], process.input_high - process.input_low
        self._finder = (
            (ExploringFinder if terminal else TargetFinder)(process, sensors, self._ranks)
            if not config.only_monitors and not is_batch(spec)
            else None
        )
        self.steers = self._ranked or terminal
        self._by_loops = config.controller.type == "pid"
        self._loops = {
            [*spec.inputs].index(loop.input): [*config.controlled].index(tag)
            for tag, loop in config.controller.loops.items()
        }
        self._given: Objective | None = None
        self._plans_by: tuple[Objective, ...] = ()
        self.heading, self._age = Heading(), math.inf

    def _weighted(self, objective: Objective) -> Objective:
        """With the weights by which the plan prefers a higher rank on its way."""
        if not self._ranked:
            return objective
        stairs = GENTLE if self._finder else STEEP
        return ranked_weights(objective, self._ranks, self._ends, self._span, stairs)

    def aim(self, wanted: Aim, estimate: Estimate, now: Array, limits: InputLimits) -> Aim:
        """What to give the plan, so that it comes as near to `wanted` as the ranks allow."""
        if not self.steers:
            return wanted
        if wanted.objective is not self._given:
            self._given, weighted = wanted.objective, self._weighted(wanted.objective)
            self._plans_by = weighted, tracking(weighted, self._y_span, self._span)
        target = self._find(wanted, estimate, now, limits)
        if target is None:
            return wanted._replace(objective=self._plans_by[0])
        y, path = target.y, wanted.setpoint
        return Aim(
            self._plans_by[1],
            y if path.ndim == 1 else attainable(path, y),
            np.minimum(wanted.low, y),
            np.maximum(wanted.high, y),
            target.u,
            target,
        )

    def outdate(self) -> None:
        """A setting has changed, so the next target that is shown must be a new one."""
        self._age = math.inf

    def due(self) -> bool:
        """Count a scan, and say whether it should `review`."""
        self._age += 1
        return self._age > _SHOWN_EVERY

    def review(self, wanted: Aim, estimate: Estimate, now: Array, limits: InputLimits) -> None:
        """Find the target only to show it."""
        if not self._by_loops:
            self._find(wanted, estimate, now, limits)
            return
        # Each loop holds its own setpoint, until its input is at a limit.
        held = {j: float(now[j]) for j in range(len(now)) if j not in self._loops}
        weight, free = wanted.objective.weight.copy(), limits.pinned(held)
        for _ in range(2):
            cost = replace(wanted.objective, weight=weight)
            target = self._find(wanted._replace(objective=cost), estimate, now, free, limits)
            if target is None or not (ended := _at_limits(target.u, free, self._loops)):
                return
            weight[[self._loops[j] for j in ended]] = 0.0
            free = free.pinned(ended)

    def _find(
        self,
        wanted: Aim,
        estimate: Estimate,
        now: Array,
        limits: InputLimits,
        shown: InputLimits | None = None,
    ) -> Target | None:
        self._age, cost = 0, wanted.objective
        setpoint, low, high = (rows if rows.ndim == 1 else rows[-1] for rows in wanted[1:4])
        if not (setpoint is cost.setpoint and low is cost.low and high is cost.high):
            cost = replace(cost, setpoint=setpoint, low=low, high=high)
        steps = MOST_STEPS if self.steers else _SHOWN_STEPS
        found = (
            self._finder.find(estimate.x, estimate.w, now, cost, limits, steps)
            if self._finder
            else NoTarget.BATCH
        )
        if found is NoTarget.UNFINISHED:  # what is shown stays, until the next scan has gone on
            self.outdate()
            if self.heading == Heading():
                self.heading = Heading(found.value)
            return None
        if isinstance(found, NoTarget):
            self.heading = Heading(found.value)
            return None
        shown = shown or limits
        self.heading = Heading(
            "",
            found.u.tolist() + found.y.tolist(),
            shown.low.tolist() + np.where(cost.limit_weight, low, -np.inf).tolist(),
            shown.high.tolist() + np.where(cost.limit_weight, high, np.inf).tolist(),
            found.prices.tolist(),
        )
        return found


def _at_limits(u: Array, limits: InputLimits, loops: Mapping[int, int]) -> dict[int, float]:
    low, high = limits.low, limits.high
    return {j: float(u[j]) for j in loops if np.isclose(u[j], [low[j], high[j]]).any()}
