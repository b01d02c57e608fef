"""What a unit's file asks of NMPC, and the steady state at which the model gives it."""

from dataclasses import replace

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc import Objective
from steadyloop.control.ranked_qp import UNRANKED
from steadyloop.control.target import Target, TargetFinder, has_steady_state
from steadyloop.estimation.tracker import state_noise
from steadyloop.model.arrays import Array

LIMIT_PRIORITY = 1000.0
"""Of a limit's default weight over the largest other, span for span."""

_ONE_PERCENT = 100.0**2  # the cost of a whole span, if 1% of it costs 1


def error_weight(spec: UnitSpec, tag: str) -> float:
    """A controlled tag's weight. By default an error of 1% of range costs 1."""
    cv = spec.config.controlled[tag]
    return 0.0 if cv.setpoint is None else given(cv.weight, (100 / spec.tags[tag].span) ** 2)


def given(value: float | None, default: float) -> float:
    return default if value is None else value


def controlled_sensors(spec: UnitSpec) -> list[int]:
    return [[*spec.measurements].index(tag) for tag in spec.config.controlled]


def limit_ranks(spec: UnitSpec) -> Array:
    return np.array([cv.rank or UNRANKED for cv in spec.config.controlled.values()], float)


def is_batch(spec: UnitSpec) -> bool:
    return not has_steady_state(spec.process, controlled_sensors(spec))


def outpaced_noise(spec: UnitSpec) -> Array | None:
    """The process noise that disturbance states must outpace. The fixed defaults allow for none."""
    controller = spec.config.controller
    ours = controller.tunes_itself if controller.terminal_cost is None else controller.terminal_cost
    if not ours or spec.config.only_monitors or is_batch(spec):
        return None
    return state_noise(spec.process, spec.config.estimator.process_noise)


def stated_objective(spec: UnitSpec) -> Objective:
    """Moves cost nothing here, as they do not at a steady state."""
    cvs, mvs, process = spec.config.controlled, spec.inputs.values(), spec.process
    ends = [spec.tags[tag].range for tag in cvs]
    pairs, spans = [*zip(cvs.values(), ends, strict=True)], np.diff(ends).ravel()
    weight = np.array([error_weight(spec, tag) for tag in cvs])
    nominal = process.w_nominal[process.inputs]
    return Objective(
        setpoint=np.array([given(cv.setpoint, sum(both) / 2) for cv, both in pairs]),
        weight=weight,
        linear_weight=np.array([cv.linear_weight for cv in cvs.values()]),
        low=np.array([given(cv.low, low) for cv, (low, _) in pairs]),
        high=np.array([given(cv.high, high) for cv, (_, high) in pairs]),
        limit_weight=LIMIT_PRIORITY * ((weight * spans**2).max() or _ONE_PERCENT) / spans**2,
        move_weight=0 * nominal,
        target=np.array([given(mv.target, u) for mv, u in zip(mvs, nominal, strict=True)]),
        target_weight=np.array([mv.target_weight for mv in mvs]),
        input_linear_weight=np.array([mv.linear_weight for mv in mvs]),
    )


class Resting:
    """Under PID, only the loops' setpoints count, and an input with no loop is held."""

    def __init__(self, spec: UnitSpec) -> None:
        self._spec, config, mvs = spec, spec.config, spec.inputs.values()
        self._process, self.objective = spec.process, stated_objective(spec)
        low = np.array([given(mv.low, mv.range[0]) for mv in mvs])
        high = np.array([given(mv.high, mv.range[1]) for mv in mvs])
        self._limits = InputLimits(low, high, high - low)
        self._ranks = limit_ranks(spec)
        if config.controller.type == "pid":
            loops, cost = config.controller.loops, self.objective
            moved = {loop.input for loop in loops.values()}
            nominal = dict(enumerate(zip(spec.inputs, spec.process.w_nominal, strict=False)))
            held = {i: float(u) for i, (tag, u) in nominal.items() if tag not in moved}
            ends = np.transpose([spec.tags[tag].range for tag in config.controlled])
            looped = np.array([tag in loops for tag in config.controlled])
            self._limits = self._limits.pinned(held)
            self.objective = replace(
                cost,
                weight=looped * _ONE_PERCENT / (ends[1] - ends[0]) ** 2,
                **{"low": ends[0], "high": ends[1]},
                **dict.fromkeys(["linear_weight", "limit_weight"], 0 * cost.weight),
                **dict.fromkeys(["target_weight", "input_linear_weight"], 0 * cost.target),
            )

    def at(self, w: Array, setpoint: Array, loads: Array | None = None) -> Target | None:
        """The target from the nominal point, under `w` and with `loads` added to the inputs."""
        process, now, w = self._process, w[self._process.inputs], w.copy()
        w[process.inputs] += 0.0 if loads is None else loads
        finder = TargetFinder(process, controlled_sensors(self._spec), self._ranks)
        cost = replace(self.objective, setpoint=setpoint)
        with np.errstate(all="ignore"):
            found = finder.find(process.x_nominal, w, now, cost, self._limits)
        return found if isinstance(found, Target) else None

    def operating_point(self) -> tuple[Array, Array]:
        """x and w at the target of the unit as it is written, or else the nominal ones."""
        process, w = self._process, self._process.w_nominal.copy()
        if target := self.at(w, self.objective.setpoint):
            w[process.inputs] = target.u
        return target.x if target else process.x_nominal, w
