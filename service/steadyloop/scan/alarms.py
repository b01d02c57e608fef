"""The alarms that a scan raises, besides its faults and its mode, and what each says.

An alarm is named `<subject>_<kind>`. A kind is one word, and no fault has it, so names never
collide whatever the tags are called.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

from steadyloop.config.spec import UnitSpec
from steadyloop.diagnosis.interface import UNANTICIPATED, Verdict
from steadyloop.scan.accommodation import Picture
from steadyloop.scan.deviation import Deviation
from steadyloop.scan.patience import Patience
from steadyloop.scan.types import Mode, Status
from steadyloop.scan.validation import Readings

_AT_LIMIT = 0.005  # of an input's span


def alarm_names(spec: UnitSpec, faults: Sequence[str]) -> tuple[str, ...]:
    """All that `ScanOutputs.alarms` can hold for a unit with these faults."""
    return (
        *(f"{tag}_deviation" for tag in spec.config.controlled),
        *(f"{tag}_readback" for tag in spec.inputs),
        *(f"{fault}_accommodation" for fault in faults if fault != UNANTICIPATED),
    )


class Alarms:
    def __init__(self, spec: UnitSpec, settings: Mapping[str, float]) -> None:
        self._spec, self._settings = spec, settings
        self._sensor = {tag: i for i, tag in enumerate(spec.measurements)}
        patience = Patience(spec)
        judged = () if spec.config.only_monitors else spec.config.controlled
        self._deviations = {tag: Deviation(spec, tag, settings, patience) for tag in judged}
        self._mode = Mode.SHED
        self._said: dict[str, str] = {}

    def configure(self, settings: Mapping[str, float]) -> None:
        self._settings = settings
        for deviation in self._deviations.values():
            deviation.configure(settings)

    def follow(self, working: Mapping[str, float]) -> None:
        """Take the working setpoints of the tags that have ramps or schedules."""
        for tag, setpoint in working.items():
            if tag in self._deviations:
                self._deviations[tag].follow(setpoint, self._settings)

    def step(
        self, mode: Mode, readings: Readings, picture: Picture | None, verdict: Verdict
    ) -> dict[str, str]:
        """The message of each alarm that is active."""
        if mode is not self._mode:
            self._change_to(mode)
        if not (readings.sample and picture):  # with no data, nothing is known to have changed
            return dict(self._said)
        said = {}
        if mode > Mode.SHADOW:
            for tag, deviation in self._deviations.items():
                y = picture.y.item(self._sensor[tag])
                if math.isnan(y) and picture.estimate:
                    y = picture.estimate.y.item(self._sensor[tag])
                if math.isfinite(y):
                    deviation.step(y, readings.sample.elapsed)
                if deviation.active:
                    said[f"{tag}_deviation"] = self._deviation(tag, readings, verdict)
        for tag, value in readings.disagreeing.items():
            said[f"{tag}_readback"] = self._readback(tag, value, readings)
        self._said = said
        return dict(said)

    def _change_to(self, mode: Mode) -> None:
        for tag, deviation in self._deviations.items():
            if mode <= Mode.SHADOW:
                deviation.stand_by()
                self._said.pop(f"{tag}_deviation", None)
            elif mode is Mode.AUTO and self._mode is Mode.MANUAL:
                deviation.restart()
        self._mode = mode

    def _deviation(self, tag: str, readings: Readings, verdict: Verdict) -> str:
        deviation = self._deviations[tag]
        if not deviation.outside:
            where = f"far from its setpoint of {self._amount(tag, deviation.setpoint)}"
        elif deviation.value > deviation.high:
            where = f"above its limit of {self._amount(tag, deviation.high)}"
        else:
            where = f"below its limit of {self._amount(tag, deviation.low)}"
        causes = "; ".join(self._causes(tag, readings, verdict))
        text = f"{tag} stays at {self._amount(tag, deviation.value)}, {where}"
        return f"{text}: {causes}." if causes else f"{text}."

    def _causes(self, tag: str, readings: Readings, verdict: Verdict) -> Iterator[str]:
        controller, settings = self._spec.config.controller, self._settings
        if readings.statuses[tag] is not Status.NORMAL:
            yield "its sensor is bad, so this is an estimate"
        if self._mode is not Mode.AUTO:
            yield f"the unit is in {self._mode.label}, not Auto"
        if self._mode not in (Mode.AUTO, Mode.FALLBACK):
            return
        by_loops, loop = controller.type == "pid" or self._mode is Mode.FALLBACK, controller.loops
        if by_loops and tag not in loop:
            yield "no loop controls it"
            return
        for i, (name, mv) in enumerate(self._spec.inputs.items()):
            if by_loops and name != loop[tag].input:
                continue
            if i in readings.tracked:
                yield f"{name} is out of cascade"
            elif f"{name}_stuck" in verdict.standing:
                yield f"{name} is stuck"
            elif name in readings.disagreeing:
                yield f"{name} does not read back its command"
            elif readings.in_force[i] >= settings[f"MV.{name}.High"] - _AT_LIMIT * mv.span:
                yield f"{name} is at its high limit"
            elif readings.in_force[i] <= settings[f"MV.{name}.Low"] + _AT_LIMIT * mv.span:
                yield f"{name} is at its low limit"
        ranks = {name: cv.rank or math.inf for name, cv in self._spec.config.controlled.items()}
        for other, deviation in self._deviations.items():
            lower = self._deviations[tag].outside and ranks[other] > ranks[tag]
            if other != tag and deviation.at_a_limit and not (by_loops or lower):
                yield f"it gives way to the limit of {other}"

    def _readback(self, tag: str, value: float, readings: Readings) -> str:
        command = self._amount(tag, readings.in_force[[*self._spec.inputs].index(tag)])
        seen = self._amount(tag, value) if math.isfinite(value) else "nothing"
        return f"{tag} reads back {seen}, but its last command was {command}."

    def _amount(self, tag: str, value: float) -> str:
        return f"{value:.4g} {self._spec.tags[tag].unit}".rstrip()
