"""Decides which readings to trust, and whether enough of them remain to control on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.estimation.interface import Sample
from steadyloop.model.arrays import Array
from steadyloop.scan.types import Demand, ScanInputs, Status

_RANGE_MARGIN = 0.1  # of a sensor's span; transmitters read a little beyond their range
_READBACK_MARGIN = 1.0  # of an input's span; a pump that is off may lie well below its range
_FOLLOWED = 0.01  # of an input's span
_UNKNOWN_TIMING = 0.5  # a change that we did not make may have come at any time in the sample
_FAILURES_TO_SHED = 3
_WRITE_RETRY_SCANS = 10


@dataclass(frozen=True, slots=True)
class Readings:
    """`sample` is None in an outage. `obstacle` says why the unit must not write, if so."""

    sample: Sample | None
    values: dict[str, float]
    statuses: dict[str, Status]
    obstacle: str | None


class Validator:
    def __init__(self, spec: UnitSpec) -> None:
        self._spec, self._process = spec, spec.process
        self._plausible = {}
        for tag, entry in spec.tags.items():
            margin = entry.span * (_READBACK_MARGIN if tag in spec.inputs else _RANGE_MARGIN)
            self._plausible[tag] = (entry.range[0] - margin, entry.range[1] + margin)
        self._given = [*spec.inputs, *spec.disturbances]
        self._given_noise = np.array([d.noise for d in spec.disturbances.values()])
        self._given_span = np.array([d.span for d in spec.disturbances.values()])
        self._held = np.zeros(len(spec.disturbances), dtype=bool)
        quantity = {sensor.tag: sensor.quantity for sensor in self._process.sensors}
        # Control needs each input's read-back, and one sensor of each controlled quantity.
        self._vital = {
            tag: [other for other in quantity if quantity[other] == quantity[tag]]
            for tag in spec.config.controlled
        } | {tag: [tag] for tag in spec.inputs}
        self._bad_scans = dict.fromkeys(spec.tags, math.inf)
        self._w = self._process.w_nominal.copy()
        self._commands: Mapping[str, Demand] = {}
        self._elapsed = 0
        self._outages = _FAILURES_TO_SHED
        self._write_failures = self._retry_in = 0
        self._write_failure = ""

    def check(self, inputs: ScanInputs, parameters: Array) -> Readings:
        values = {}
        for tag, (low, high) in self._plausible.items():
            value = math.nan if inputs.outage else inputs.values.get(tag, math.nan)
            good = low <= value <= high
            values[tag] = value if good else math.nan
            self._bad_scans[tag] = 0 if good else self._bad_scans[tag] + 1
        statuses = {
            tag: Status.FAILURE if n else Status.NORMAL for tag, n in self._bad_scans.items()
        }
        self._elapsed += inputs.elapsed
        sample = None if inputs.outage else self._sample(inputs, values, parameters)
        return Readings(sample, values, statuses, self._obstacle(inputs))

    def note_written(self, commands: Mapping[str, Demand]) -> None:
        """Remember this scan's commands, which stand in for a read-back that fails."""
        self._commands = commands or self._commands

    def _sample(self, inputs: ScanInputs, values: dict[str, float], parameters: Array) -> Sample:
        process, before = self._process, self._w
        now, spread = before.copy(), np.zeros(len(before))
        now[process.parameters] = parameters
        for i, tag in enumerate(self._given):
            command = self._commands[tag].value if tag in self._commands else None
            if not math.isnan(values[tag]):
                now[i] = values[tag]
            elif command is not None:
                now[i] = command
            ours = (
                command is not None
                and abs(now[i] - command) <= _FOLLOWED * self._spec.tags[tag].span
            )
            spread[i] = abs(now[i] - before[i]) * (inputs.write_delay if ours else _UNKNOWN_TIMING)
        # A value that is held for want of a reading could be anything.
        held = np.isnan([values[tag] for tag in self._spec.disturbances])
        spread[process.disturbances] += self._given_noise + self._given_span * (held | self._held)
        self._held = held
        w = now.copy()
        w[process.disturbances] = before[process.disturbances]
        y = np.array([values[tag] for tag in self._spec.measurements])
        sample = Sample(y, w, spread, now, self._elapsed, inputs.read_delay)
        self._w, self._elapsed, self._commands = now, 0, {}
        return sample

    def _obstacle(self, inputs: ScanInputs) -> str | None:
        self._outages = self._outages + 1 if inputs.outage else 0
        self._write_failures = self._write_failures + 1 if inputs.write_failure else 0
        self._retry_in = max(self._retry_in - 1, 0)
        if inputs.outage:
            return inputs.outage if self._outages >= _FAILURES_TO_SHED else None
        if inputs.write_failure and self._write_failures >= _FAILURES_TO_SHED:
            # The pause lets the plant's watchdog trip, which a heartbeat alone would prevent.
            self._write_failure, self._retry_in = inputs.write_failure, _WRITE_RETRY_SCANS
        if self._retry_in:
            return self._write_failure
        allowed = self._spec.config.estimator.substitute_scans
        for tag, sources in self._vital.items():
            if min(self._bad_scans[source] for source in sources) > allowed:
                return f"{tag} has no good reading"
        return None
