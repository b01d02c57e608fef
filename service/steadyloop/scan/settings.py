"""Everything that can change while a unit runs, and the rules for changing it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto

from steadyloop.config.spec import UnitSpec
from steadyloop.config.values import Role
from steadyloop.diagnosis.bank.detection import risk_per_scan, thresholds_for
from steadyloop.scan.operating_point import LIMIT_PRIORITY, error_weight, given
from steadyloop.scan.setpoints import STOPPED, clock_key, schedule_end_s
from steadyloop.scan.tuning import stated_move_weights, tuning_of
from steadyloop.scan.types import Command, Mode

REQUESTED_MODE = "Mode.Requested"
FROZEN = "SelfTuning.Frozen"

_LARGEST = 1e30
_SMALLEST = 1e-30
_BIAS_THRESHOLD = 2.0  # times the sensor's noise


@dataclass(frozen=True)
class Setting:
    """A value at `path` in the unit's node tree, which `role` may set from `low` to `high`."""

    path: tuple[str, ...]
    initial: float
    low: float
    high: float
    role: Role
    unit: str = ""

    @property
    def key(self) -> str:
        return ".".join(self.path)


class Refusal(Enum):
    UNKNOWN = auto()
    OUT_OF_RANGE = auto()
    WRONG_MODE = auto()


class Settings:
    """The current values. `values` is replaced on each change, so an old one stays as it was."""

    def __init__(self, spec: UnitSpec, has_equations: bool = True) -> None:
        """Without the equations no move weights can be chosen, and the fixed defaults stand in."""
        self.table: dict[str, Setting] = {}
        for setting in (*_operating(spec), *_tuning(spec, has_equations)):
            if self.table.setdefault(setting.key, setting) is not setting:
                raise spec.error(setting.key, "two tags give this setting one name; rename one")
        self.values: Mapping[str, float] = {key: s.initial for key, s in self.table.items()}

    def refusal(self, command: Command) -> Refusal | None:
        """Why `command` may not be applied, if it may not."""
        setting = self.table.get(command.key)
        if setting is None:
            return Refusal.UNKNOWN
        low, high = setting.low, setting.high
        owner, _, leaf = command.key.rpartition(".")
        if setting.path[0] in ("CV", "MV"):
            if leaf in ("High", "Manual"):
                low = self.values[f"{owner}.Low"]
            if leaf in ("Low", "Manual"):
                high = self.values[f"{owner}.High"]
        if not low <= command.value <= high:  # NaN fails this too
            return Refusal.OUT_OF_RANGE
        if command.key == REQUESTED_MODE and command.value % 1:
            return Refusal.OUT_OF_RANGE
        if is_manual(command.key) and self.values[REQUESTED_MODE] != Mode.MANUAL:
            return Refusal.WRONG_MODE
        return None

    def update(self, changes: Mapping[str, float]) -> None:
        self.values = {**self.values, **changes}

    def reach(self, wanted: Mapping[str, float]) -> list[Command]:
        """Take on each value that is allowed, and return the commands that do so to a unit."""
        commands: dict[str, Command] = {}
        for _ in range(2):  # a low limit may have to wait for its high one, or the other way round
            for key, value in wanted.items():
                if key not in commands and not self.refusal(Command(key, value)):
                    self.update(changes_by(Command(key, value), self.table))
                    commands[key] = Command(key, value)
        return [*commands.values()]


def changes_by(command: Command, table: Mapping[str, Setting]) -> dict[str, float]:
    """The settings that `command` changes. A setpoint that is written stops its schedule."""
    clock = clock_key(command.key.removeprefix("CV.").removesuffix(".Setpoint"))
    return {command.key: command.value} | ({clock: STOPPED} if clock in table else {})


def is_manual(key: str) -> bool:
    return key.startswith("MV.") and key.endswith(".Manual")


def _operating(spec: UnitSpec) -> Iterator[Setting]:
    config = spec.config
    start = Mode[config.start_mode.upper()]
    highest = Mode.MONITOR if config.only_monitors else Mode.AUTO
    yield Setting(("Mode", "Requested"), start, Mode.MONITOR, highest, "operator")
    if config.self_tuning:
        yield Setting(("SelfTuning", "Frozen"), 0, 0, 1, "operator")
    for tag, cv in config.controlled.items():
        (low, high), unit = spec.tags[tag].range, spec.tags[tag].unit
        values = {} if cv.setpoint is None else {"Setpoint": cv.setpoint}
        if config.controller.type == "nmpc":
            values |= {"Low": given(cv.low, low), "High": given(cv.high, high)}
        for leaf, value in values.items():
            yield Setting(("CV", tag, leaf), value, low, high, "operator", unit)
        if cv.ramp_per_s is not None:
            fastest = max(cv.ramp_per_s, (high - low) / config.sample_time_s)
            rate = f"{unit or 1}/s"
            yield Setting(("CV", tag, "RampRate"), cv.ramp_per_s, 0.0, fastest, "operator", rate)
        if cv.schedule:
            path = ("CV", tag, "TimeInSchedule")
            yield Setting(path, 0.0, STOPPED, schedule_end_s(cv), "operator", "s")
    for tag, mv in spec.inputs.items():
        low, high = mv.range
        values = {"Low": given(mv.low, low), "High": given(mv.high, high)}
        for leaf, value in {**values, "Manual": _nominal(spec, tag)}.items():
            yield Setting(("MV", tag, leaf), value, low, high, "operator", mv.unit)
        move = min(mv.max_move or math.inf, mv.span)
        yield Setting(("MV", tag, "MaxMove"), move, _SMALLEST, mv.span, "engineer", mv.unit)


def _tuning(spec: UnitSpec, has_equations: bool) -> Iterator[Setting]:
    def tuning(name: str, value: float, low: float = 0.0, high: float = _LARGEST) -> Setting:
        return Setting(("Tuning", name), value, low, high, "engineer")

    config = spec.config
    if config.controller.type == "nmpc":
        idle = {f"{tag}_weight" for tag, cv in config.controlled.items() if cv.setpoint is None}
        moves = tuning_of(spec).move_weights if has_equations else stated_move_weights(spec)
        for name, value in _weights(spec, moves).items():
            lowest = -_LARGEST if name.endswith("_linear_weight") else 0.0
            yield tuning(name, value, lowest, 0.0 if name in idle else _LARGEST)
        for tag, mv in spec.inputs.items():
            yield tuning(f"{tag}_target", given(mv.target, _nominal(spec, tag)), *mv.range)
    for tag, loop in config.controller.loops.items():
        yield tuning(f"{tag}_Kp", loop.Kp, _SMALLEST)
        yield tuning(f"{tag}_tau_i", loop.tau_i_s)
        yield tuning(f"{tag}_tau_d", loop.tau_d_s)
    if explicit := config.diagnosis.explicit:
        for name in explicit.parameters:
            yield tuning(f"{name}_threshold", explicit.threshold, _SMALLEST)
    if bias := config.diagnosis.bias:
        for tag in spec.bias_sensors:
            default = _BIAS_THRESHOLD * spec.measurements[tag].noise
            yield tuning(f"{tag}_bias_threshold", bias.threshold.get(tag, default), _SMALLEST)
    if glr := config.diagnosis.bank:
        risk = risk_per_scan(glr.false_alarms_per_day, config.sample_time_s)
        for test, value in (
            thresholds_for(risk, len(spec.measurements), glr.window)._asdict().items()
        ):
            yield tuning(f"{test}_threshold", getattr(glr, f"{test}_threshold") or value, _SMALLEST)
    for name, value in spec.parameters.items():
        lowest = _SMALLEST if name in spec.model.positive else -_LARGEST
        yield Setting(("Parameters", name), value, lowest, _LARGEST, "engineer")


def _weights(spec: UnitSpec, moves: Mapping[str, float]) -> dict[str, float]:
    weights: dict[str, float] = {}
    full_range_costs = []
    for tag, cv in spec.config.controlled.items():
        span = spec.tags[tag].span
        weights[f"{tag}_weight"] = weight = error_weight(spec, tag)
        weights[f"{tag}_linear_weight"] = cv.linear_weight
        full_range_costs += [weight * span**2, abs(cv.linear_weight) * span]
    for tag, mv in spec.inputs.items():
        weights[f"{tag}_move_weight"] = weight = moves[tag]
        weights[f"{tag}_target_weight"] = mv.target_weight
        weights[f"{tag}_linear_weight"] = mv.linear_weight
        full_range_costs += [
            max(weight, mv.target_weight) * mv.span**2,
            abs(mv.linear_weight) * mv.span,
        ]
    for tag, cv in spec.config.controlled.items():
        default = LIMIT_PRIORITY * (max(full_range_costs) or 1.0) / spec.tags[tag].span ** 2
        weights[f"{tag}_limit_weight"] = given(cv.limit_weight, default)
    return weights


def _nominal(spec: UnitSpec, tag: str) -> float:
    mv = spec.inputs[tag]
    return min(max(spec.model.inputs[mv.of or tag], mv.range[0]), mv.range[1])
