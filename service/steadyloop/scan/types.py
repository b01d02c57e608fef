"""What goes into a scan and what comes out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, Self

from steadyloop.config.scale import Scale
from steadyloop.control.nmpc import Plan
from steadyloop.control.self_tuner import TunerState
from steadyloop.diagnosis.classifier import Classification
from steadyloop.diagnosis.interface import Verdict

_ROUNDING = 1e-12

HOLD = "Mode.Hold"
"""The command that makes a unit wait for the operator, if it would do so after a shed.

With a cause as its data, the unit waits in any case.
"""

RELEARN = "Diagnosis.Relearn"
"""The command that makes diagnosis take the plant, as it behaves from now on, for normal."""

RECALL = "Diagnosis.Restore"
"""The command that brings back what diagnosis had learned before a restart."""


class Mode(IntEnum):
    MONITOR = 0
    SHADOW = 1
    MANUAL = 2
    AUTO = 3
    FALLBACK = 4
    SHED = 5

    @property
    def label(self) -> str:
        return self.name.capitalize()


class Status(IntEnum):
    """An instrument's health, numbered as NAMUR NE 107 is in OPC UA for Devices."""

    NORMAL = 0
    FAILURE = 1
    CHECK_FUNCTION = 2
    OFF_SPECIFICATION = 3
    MAINTENANCE_REQUIRED = 4


class Claim(IntEnum):
    """What the plant's heartbeat shows of other writers. We may write only while it is FREE."""

    FREE = 0
    LISTENING = 1  # it is not ours, and has not been watched for long enough to know if it moves
    TAKEN = 2  # another writer has moved it since the last scan
    CONTESTED = 3  # another writer moved it a few scans ago


@dataclass(frozen=True, slots=True)
class ScanInputs:
    """All that a scan learns of the plant and of real time.

    Attributes:
        values: Each tag's reading, and each input's command in force; NaN for bad quality.
        outage: Why there are no values, if there are none.
        elapsed: Sample times since the last scan; more than 1 after missed ticks.
        read_delay: How long after its tick the reading came, as a fraction of the period.
        write_delay: The same for the last scan's write.
        write_failure: Why the last scan's write failed, if it did.
        gap_s: The real time since the last scan, if that was long enough to count as a shed.
        stopped: The `outage` is the plant's own word that it is not running.
        codes: Why a value is NaN, by its key: as a rule, the plant's status code.
        whole: The inputs whose nodes hold whole numbers, so that a write to them is rounded.
    """

    values: Mapping[str, float]
    outage: str | None = None
    elapsed: int = 1
    read_delay: float = 0.0
    write_delay: float = 0.0
    write_failure: str | None = None
    gap_s: float = 0.0
    stopped: bool = False
    claim: Claim = Claim.FREE
    codes: Mapping[str, str] = field(default_factory=dict)
    whole: tuple[str, ...] = ()


class Command(NamedTuple):
    """A new value for a setting, or a call of a method. Either is named like its node.

    `data` is JSON, for what is restored after a restart and is more than a number.
    """

    key: str
    value: float = 0.0
    data: Any = None


class Demand(NamedTuple):
    """A value to write, and the bounds that rounding it to the node's type must keep."""

    value: float
    low: float
    high: float

    @classmethod
    def within(cls, wish: float, low: float, high: float) -> Self:
        """A solver leaves a saturated input a rounding error short of its limit; this does not."""
        slack = _ROUNDING * (high - low)
        return cls(low if wish < low + slack else high if wish > high - slack else wish, low, high)

    @property
    def whole(self) -> int:
        """What a node of an integer type is sent: the nearest, within the bounds if any is."""
        lowest, highest = math.ceil(self.low), math.floor(self.high)
        nearest = round(self.value)
        return min(max(nearest, lowest), highest) if lowest <= highest else nearest

    def in_counts(self, scale: Scale | None) -> Self:
        if scale is None:
            return self
        value, *bounds = map(scale.to_raw, self)
        return type(self)(value, min(bounds), max(bounds))


class Heading(NamedTuple):
    """The steady-state target, or the `reason` that there is none.

    The lists have each input and then each controlled variable: its target, the limits that it was
    held to, and the shadow price of the one that binds.
    """

    reason: str = "the controller is not running"
    values: Sequence[float] = ()
    low: Sequence[float] = ()
    high: Sequence[float] = ()
    prices: Sequence[float] = ()


class Margin(NamedTuple):
    """How far inside its limits a robust controller keeps a controlled variable."""

    low: float = math.nan
    high: float = math.nan


@dataclass(frozen=True, slots=True)
class ScanOutputs:
    """The result of a scan.

    Attributes:
        heartbeat: Whether to write at all: the heartbeat, and the inputs in `write`.
        values: Each tag's value, NaN if bad. An input's is the command from this scan on.
        substitutes: What stands in for each reading that has only just gone bad.
        proposed: What the controller asks of each input, whether or not it is written.
        plan: What NMPC means to do from here on, and expects of it, if it solved in this scan.
        margins: Those that this plan keeps, by controlled tag.
        alarms: The message of each active alarm, by its name in `alarm_names`.
        solve_failed: Whether NMPC gave no plan; with `solve_late`, because time ran out.
        seconds: The time that each stage took. It has no bearing on the rest.
        working: The working setpoint of each tag that has a ramp or a schedule.
    """

    mode: Mode
    reason: str
    heartbeat: bool
    write: Mapping[str, Demand]
    values: Mapping[str, float]
    substitutes: Mapping[str, float]
    statuses: Mapping[str, Status]
    estimates: Mapping[str, float]
    proposed: Mapping[str, float]
    plan: Plan | None
    verdict: Verdict
    alarms: Mapping[str, str]
    classification: Classification | None
    tuner: TunerState | None
    settings: Mapping[str, float]
    solve_failed: bool
    solve_late: bool
    seconds: Mapping[str, float]
    heading: Heading = field(default_factory=Heading)
    working: Mapping[str, float] = field(default_factory=dict)
    margins: Mapping[str, Margin] = field(default_factory=dict)

    def setpoint(self, tag: str) -> float:
        """What `tag` is held to in this scan; NaN if it has no setpoint."""
        return self.working.get(tag, self.settings.get(f"CV.{tag}.Setpoint", math.nan))

    @property
    def iterations(self) -> int:
        """Of this scan's solve."""
        return self.plan.iterations if self.plan else 0
