"""Scenario files: what happens to the plant, and when. Times are plant seconds."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args

from pydantic import Field

from steadyloop.config.checks import unknown
from steadyloop.config.spec import UnitSpec
from steadyloop.config.toml_file import Problem, Source, Table, read_toml, validated
from steadyloop.config.values import NotNegative, Positive
from steadyloop.errors import InputError, suggest

InputKind = Literal[
    "stuck", "offset", "stiction", "backlash", "slow", "local", "readback_bias", "readback_fails"
]
SensorKind = Literal["bias", "fails", "frozen", "bad"]
OperatorKind = Literal["setpoint", "low_limit", "high_limit"]
Kind = Literal[InputKind, SensorKind, "parameter", OperatorKind]

OPERATOR_KINDS: tuple[OperatorKind, ...] = get_args(OperatorKind)
"""These act on the service, and not on the plant."""

SENSOR_KINDS: tuple[SensorKind, ...] = get_args(SensorKind)
"""In the order in which they act on a reading."""

_NEVER_NEGATIVE = {"stiction": "band", "backlash": "width", "slow": "time constant"}


class Event(Table):
    at_s: NotNegative
    until_s: Positive | None = None
    ramp_s: NotNegative = 0.0
    kind: Kind
    target: str
    value: float | None = None
    spread: NotNegative = 0.0
    hold_s: Positive | None = None

    def active(self, time_s: float) -> bool:
        return self.at_s <= time_s < (self.until_s or math.inf)

    def progress(self, time_s: float) -> float:
        """How much of the event is in effect, from 0 to 1."""
        if not self.active(time_s):
            return 0.0
        return min((time_s - self.at_s) / self.ramp_s, 1.0) if self.ramp_s else 1.0

    def blend(self, before: float, time_s: float) -> float:
        """The target's value, on its way from `before` to the event's own."""
        share = self.progress(time_s)
        return before if self.value is None else (1 - share) * before + share * self.value

    def when(self) -> str:
        span = (
            f"from {self.at_s:g} to {self.until_s:g} s" if self.until_s else f"at {self.at_s:g} s"
        )
        return f"{span}, over {self.ramp_s:g} s" if self.ramp_s else span

    def describe(self) -> str:
        value = "its position" if self.value is None else f"{self.value:g}"
        return {
            "stuck": f"{self.target} sticks at {value}",
            "offset": f"{self.target} gains an offset of {value}",
            "stiction": f"{self.target} gains stiction, with a band of {value}",
            "backlash": f"{self.target} gains backlash, with a width of {value}",
            "slow": f"{self.target} turns slow, with a time constant of {value} s",
            "readback_bias": f"the read-back of {self.target} gains a bias of {value}",
            "readback_fails": f"the read-back of {self.target} "
            + ("freezes" if self.value is None else f"fails to {value}"),
            "local": f"{self.target} leaves cascade",
            "bias": f"the sensor {self.target} gains a bias of {value}",
            "fails": f"the sensor {self.target} fails to {value}",
            "frozen": f"the sensor {self.target} freezes",
            "bad": f"the sensor {self.target} fails",
            "parameter": f"the plant's {self.target} goes to {value}",
            "setpoint": f"the setpoint of {self.target} goes to {value}",
            "low_limit": f"the low limit of {self.target} goes to {value}",
            "high_limit": f"the high limit of {self.target} goes to {value}",
        }[self.kind]


class Scenario(Table):
    version: Literal[1] = 1
    duration_s: Positive
    event: list[Event] = Field(default_factory=list)

    def events(self, *kinds: Kind) -> list[Event]:
        """The events of these kinds, earliest first, so that a later one overrides an earlier."""
        return sorted((e for e in self.event if e.kind in kinds), key=lambda e: e.at_s)


def load_scenario(
    spec: UnitSpec,
    name: str | None,
    prefer: tuple[str, ...] = ("paper",),
    option: str = "--scenario",
) -> Scenario:
    """Load a file, or one of the unit's own scenarios; with no name, the first of `prefer`."""
    folders = [file.parent for file in reversed((spec.source.path, *spec.source.bases))]
    own = {
        path.stem: path for folder in folders for path in sorted(folder.glob("scenarios/*.toml"))
    }
    if name is None:
        name = next((choice for choice in prefer if choice in own), "healthy")
    if name in own:
        path = own[name]
    elif name == "healthy":
        return Scenario(duration_s=500 * spec.config.sample_time_s)
    elif Path(name).suffix or Path(name).exists():
        path = Path(name)
    else:
        choices = suggest(name, sorted({*own, "healthy"}))
        raise InputError(
            f"{option}: {name!r} is neither a scenario of this unit nor a file; {choices}"
        )
    source = Source(path)
    scenario = validated(read_toml(path), Scenario, source)
    problems = [
        p for i, e in enumerate(scenario.event, 1) for p in event_problems(f"event[{i}]", e, spec)
    ]
    if problems:
        raise source.error(problems)
    return scenario


def event_problems(key: str, event: Event, spec: UnitSpec) -> Iterator[Problem]:
    if event.kind in get_args(InputKind):
        kind, valid = "an input", [*spec.inputs]
    elif event.kind == "setpoint":
        kind, valid = "a controlled tag with a setpoint", [*spec.setpoints]
    elif event.kind in OPERATOR_KINDS:
        soft = spec.config.controlled if spec.config.controller.type == "nmpc" else {}
        kind, valid = "an input, or a tag that NMPC controls", [*spec.inputs, *soft]
    elif event.kind == "parameter":
        kind, valid = "a parameter or measured disturbance", [*spec.parameters, *spec.disturbances]
    else:
        kind, valid = "a measured tag", [*spec.measurements, *spec.disturbances]
    yield from unknown(f"{key}.target", [event.target], kind, valid)
    if event.until_s is not None and event.until_s <= event.at_s:
        yield f"{key}.until_s", f"{event.until_s:g} is not after at_s = {event.at_s:g}"
    if event.spread and event.kind != "parameter":
        yield f"{key}.spread", "only a parameter event can have a spread"
    elif event.spread and (event.hold_s or 0) < spec.config.sample_time_s:
        yield f"{key}.hold_s", "a spread needs the time between draws, of at least one sample"
    if event.value is None:
        if event.kind not in ("stuck", "local", "readback_fails", "frozen", "bad"):
            yield f"{key}.value", f"a {event.kind} event needs a value"
    elif event.kind in _NEVER_NEGATIVE and event.value < 0:
        meaning = _NEVER_NEGATIVE[event.kind]
        yield f"{key}.value", f"{event.value:g} is negative; give the {meaning}, of 0 or more"
    elif event.kind in OPERATOR_KINDS and event.target in valid:
        low, high = spec.tags[event.target].range
        if not low <= event.value <= high:
            yield f"{key}.value", f"{event.value:g} is outside the tag's range, {low:g} to {high:g}"
