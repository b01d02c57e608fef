"""Condenses a run, scan by scan, into fault events, alarms, control error, limits and timing."""

import math
import statistics
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from steadyloop.config.spec import UnitSpec
from steadyloop.diagnosis.interface import Verdict
from steadyloop.studies.limits_kept import LimitsKept
from steadyloop.studies.simulate import Step

_BINS_PER_E = 200  # timings are kept in bins 0.5% wide, so memory does not grow with the run
_SIZES_KEPT = 1000


@dataclass
class FaultEvent:
    """`magnitude` is the latest estimate while the fault stands, and the median once it ends."""

    fault: str
    start_s: float
    end_s: float | None
    magnitude: float
    onset_s: float | None = None


@dataclass
class AlarmEvent:
    """`message` is what the alarm said when it was raised."""

    alarm: str
    start_s: float
    end_s: float | None
    message: str


@dataclass
class Tie:
    """A time in which several faults explained the data equally well."""

    between: list[str]
    start_s: float
    end_s: float | None = None


class Timings:
    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()

    def add(self, seconds: float) -> None:
        if not math.isnan(seconds):
            self._bins[round(_BINS_PER_E * math.log(max(seconds, 1e-9)))] += 1

    def quantile(self, share: float) -> float:
        left = share * self._bins.total()
        for index in sorted(self._bins):
            left -= self._bins[index]
            if left <= 0:
                return float(f"{math.exp(index / _BINS_PER_E):.3g}")
        return math.nan

    def as_dict(self) -> dict[str, float | None]:
        shares = {"median": 0.5, "p99": 0.99}
        return {name: self.quantile(q) if self._bins else None for name, q in shares.items()}


class Summary:
    def __init__(self, spec: UnitSpec) -> None:
        self._name = spec.config.name
        self._sample_time_s = spec.config.sample_time_s
        self.events: list[FaultEvent] = []
        self.ties: list[Tie] = []
        self.alarms: list[AlarmEvent] = []
        self._active: dict[str, AlarmEvent] = {}
        self._standing: dict[str, tuple[FaultEvent, deque[float]]] = {}
        self._squared_errors = dict.fromkeys(spec.setpoints, 0.0)
        self._limits = LimitsKept(spec)
        self._counts: Counter[str] = Counter()
        self._modes: Counter[str] = Counter()
        self._failed_solves = 0
        self._controller, self._scan = Timings(), Timings()

    def add(self, step: Step) -> None:
        outputs = step.outputs
        self._modes[outputs.mode.label] += 1
        self._failed_solves += outputs.solve_failed
        self._controller.add(outputs.seconds["control"])
        self._scan.add(step.scan_seconds)
        for tag in self._squared_errors:
            value = step.truth.get(tag, outputs.values.get(tag, math.nan))
            error = value - outputs.setpoint(tag)
            if not math.isnan(error):
                self._squared_errors[tag] += error * error
                self._counts[tag] += 1
        self._limits.add(step)
        self._note_faults(step.time_s, outputs.verdict)
        self._note_tie(step.time_s, outputs.verdict)
        self._note_alarms(step.time_s, outputs.alarms)

    def _note_alarms(self, time_s: float, alarms: Mapping[str, str]) -> None:
        for name in self._active.keys() - alarms.keys():
            self._active.pop(name).end_s = time_s
        for name, message in alarms.items():
            if name not in self._active:
                self._active[name] = AlarmEvent(name, time_s, None, message)
                self.alarms.append(self._active[name])

    def _note_tie(self, time_s: float, verdict: Verdict) -> None:
        suspects = verdict.suspects
        if self.ties and self.ties[-1].end_s is None:
            if self.ties[-1].between == suspects:
                return
            self.ties[-1].end_s = time_s
        if suspects:
            self.ties.append(Tie(suspects, time_s))

    def _note_faults(self, time_s: float, verdict: Verdict) -> None:
        for fault, finding in verdict.findings.items():
            if finding.active:
                if fault not in self._standing:
                    self.events.append(FaultEvent(fault, time_s, None, finding.magnitude))
                    if not math.isnan(finding.age):
                        self.events[-1].onset_s = time_s - finding.age * self._sample_time_s
                    self._standing[fault] = self.events[-1], deque(maxlen=_SIZES_KEPT)
                event, sizes = self._standing[fault]
                event.magnitude = finding.magnitude
                sizes.append(finding.magnitude)
            elif fault in self._standing:
                event, sizes = self._standing.pop(fault)
                event.end_s, event.magnitude = time_s, statistics.median(sizes)

    def as_dict(self) -> dict[str, Any]:
        scans = self._modes.total()
        errors = {
            tag: math.sqrt(total / (self._counts[tag] or math.nan))
            for tag, total in self._squared_errors.items()
        }
        return {
            "version": 1,
            "unit": self._name,
            "scans": scans,
            "events": [asdict(event) for event in self.events],
            "ties": [asdict(tie) for tie in self.ties],
            "alarms": [asdict(alarm) for alarm in self.alarms],
            "rms_error": {tag: rms if math.isfinite(rms) else None for tag, rms in errors.items()},
            "scans_by_mode": dict(self._modes),
            "failed_solves": self._failed_solves,
            "controller_seconds": self._controller.as_dict(),
            "scan_seconds": self._scan.as_dict(),
            **self._limits.as_dict(),
        }
