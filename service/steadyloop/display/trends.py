"""A unit's scans as rows of numbers, and those rows as charts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.diagnosis.interface import UNANTICIPATED
from steadyloop.display.chart import Chart, Line, Role, Section, reading_role, time_unit, title_of
from steadyloop.display.wording import duration, tag_alert
from steadyloop.model.arrays import Array
from steadyloop.scan.heading import tag_targets
from steadyloop.scan.readout import readout
from steadyloop.scan.tuning import tuning_of
from steadyloop.scan.types import Mode, ScanOutputs

_LEAST_SPAN = 0.02  # of a tag's range, so that its noise does not fill the chart
_AMPLE = 6.0  # times a threshold; more would hide what goes on near it
_SCAN, _TIME = "scan seconds", "time"
_OF_TAG = ("Value", "Estimate", "Proposed", "WorkingSetpoint", "Low", "High", "True")
_OF_FAULT = ("Active", "Magnitude", "Statistic", "Threshold")
_TESTS = ("Energy", "Mean")


class Columns:
    """Which numbers of a scan are kept. Most are named like their nodes."""

    def __init__(self, spec: UnitSpec) -> None:
        self.spec, config = spec, spec.config
        self.faults = [*config.diagnosis.fault_names, UNANTICIPATED]
        keys = [_TIME, _SCAN, *(mode.label for mode in Mode)]
        keys += [f"{g}.{tag}.{leaf}" for tag, g in spec.groups.items() for leaf in _OF_TAG]
        keys += [f"Faults.{fault}.{leaf}" for fault in self.faults for leaf in _OF_FAULT]
        keys += [f"Diagnosis.{test}.{leaf}" for test in _TESTS for leaf in _OF_FAULT[2:]]
        keys += [f"Tuning.{t}_{gain}" for t in config.controller.loops for gain in ("Kp", "tau_i")]
        if config.classifier:
            keys += [f"Classifier.{config.classifier.parameter}.Level", "true level"]
        self.keys = keys

    def row(
        self,
        time_s: float,
        outputs: ScanOutputs,
        scan_seconds: float,
        truth: Mapping[str, float] | None = None,
        level: float = math.nan,
    ) -> list[float]:
        groups, values = self.spec.groups, readout(self.spec, outputs)
        values |= {_TIME: time_s, _SCAN: scan_seconds, outputs.mode.label: 1.0, "true level": level}
        values |= {
            f"{groups[tag]}.{tag}.Value": math.nan for tag in outputs.substitutes if tag in groups
        }
        values |= {f"{groups[tag]}.{tag}.True": value for tag, value in (truth or {}).items()}
        for fault, finding in outputs.verdict.findings.items():
            if not finding.active:
                values[f"Faults.{fault}.Magnitude"] = math.nan
        return [float(values.get(key, math.nan)) for key in self.keys]


class Trends:
    """Charts of `table`. Given `now`, they are live: time counts back over `window_s`."""

    def __init__(
        self, columns: Columns, table: Array, now: ScanOutputs | None = None, window_s: float = 0.0
    ) -> None:
        self._spec, self._faults, self._now = columns.spec, columns.faults, now
        self._targets = tag_targets(self._spec, now) if now else {}
        self._column = dict(zip(columns.keys, table.T, strict=True))
        times, dt = self._column[_TIME], self._spec.config.sample_time_s
        self._reading = reading_role(len(times), (times[-1] - times[0]) / dt)
        name, unit_s = time_unit(window_s if now else times[-1])
        self._x = (times - times[-1] if now else times) / unit_s
        self._label = f"Plant time, in {name} from {'the last scan' if now else 'the start'}"
        controller, self._step = self._spec.config.controller, dt / unit_s
        plans = now and controller.type == "nmpc"
        ahead = tuning_of(self._spec).horizon.steps * self._step if plans else 0.0
        self._range = (-window_s / unit_s, ahead) if now else (0.0, self._x[-1] or self._step)

    def process(self) -> list[Section]:
        groups = self._spec.groups
        controlled, inputs = [*self._spec.config.controlled], [*self._spec.inputs]
        others = [tag for tag, group in groups.items() if group in ("PV", "DV")]
        return [
            Section("Controlled variables", [*map(self._measured, controlled)]),
            Section("Inputs", [*map(self._input, inputs)]),
            Section("Diagnosis", [self._timeline(), *self._evidence(), *self._sizes()]),
            Section("Other measurements", [*map(self._measured, others)]),
            Section("Adaptation", [*self._adaptation()]),
        ]

    def timing(self, budget_s: float) -> Section:
        taken = Line("Scan time", "value", self._x, 1000 * self._column[_SCAN])
        budget = Line("Budget", "limit", self._range, [1000 * budget_s] * 2, aside=not self._now)
        caption = f"The budget is the period, {duration(budget_s)}"
        return Section("Timing", [self._chart("Scan time (ms)", [taken, budget], caption)])

    def _chart(self, title: str, lines: Sequence[Line], caption: str = "") -> Chart:
        return Chart(title, lines, self._label, caption, x_range=self._range)

    def _line(self, name: str, role: Role, key: str) -> Line:
        return Line(name, role, self._x, self._column[key])

    def _onwards(self, name: str, role: Role, key: str) -> Line:
        """A setting, which holds over the prediction too."""
        values = self._column[key]
        return Line(name, role, np.append(self._x, self._range[1]), np.append(values, values[-1]))

    def _measured(self, tag: str) -> Chart:
        key, entry = f"{self._spec.groups[tag]}.{tag}", self._spec.tags[tag]
        lines = [
            self._line("Reading", self._reading, f"{key}.Value"),
            self._line("True value", "truth", f"{key}.True"),
            self._line("Estimate", "value", f"{key}.Estimate"),
            self._onwards("Setpoint", "setpoint", f"{key}.WorkingSetpoint"),
        ]
        for leaf, end in zip(("Low", "High"), entry.range, strict=True):
            limit = self._onwards("Limits", "limit", f"{key}.{leaf}")
            lines.append(replace(limit, aside=bool((self._column[f"{key}.{leaf}"] == end).all())))
        controlled = [*self._spec.config.controlled]
        if self._now and (plan := self._now.plan) and tag in controlled:
            path = [self._now.estimates[tag], *plan.outputs[:, controlled.index(tag)]]
            lines.append(Line("Predicted", "plan", self._step * np.arange(len(path)), path))
        return self._tag_chart(tag, key, lines)

    def _input(self, tag: str) -> Chart:
        key = f"MV.{tag}"
        command, proposed = self._column[f"{key}.Value"], self._column[f"{key}.Proposed"]
        lines = [
            self._line("Command", "held", f"{key}.Value"),
            *(self._onwards("Limits", "limit", f"{key}.{leaf}") for leaf in ("Low", "High")),
        ]
        if np.isfinite(self._column[Mode.SHADOW.label]).any():
            lines.append(Line("Proposed", "setpoint", self._x, proposed))
        if (np.abs(self._column[f"{key}.True"] - command) > 0).any():
            lines.insert(0, self._line("True value", "truth", f"{key}.True"))
        if self._now and (plan := self._now.plan):
            moves = plan.inputs[:, [*self._spec.inputs].index(tag)]
            lines.append(Line("Planned", "plan", self._step * np.arange(len(moves)), moves))
        return self._tag_chart(tag, key, lines)

    def _tag_chart(self, tag: str, key: str, lines: Sequence[Line]) -> Chart:
        entry, caption, alert = self._spec.tags[tag], "", ""
        if now := self._now:
            value, settings = now.values[tag], now.settings
            parts = ["No good value" if math.isnan(value) else f"Now {value:.4g}"]
            if now.statuses[tag] and math.isfinite(now.estimates.get(tag, math.nan)):
                parts.append(f"estimate {now.estimates[tag]:.4g}")
            if f"{key}.Setpoint" in settings:
                parts.append(f"setpoint {now.setpoint(tag):.4g}")
                if now.setpoint(tag) != (last := settings[f"{key}.Setpoint"]):
                    parts[-1] += f" on its way to {last:.4g}"
            if f"{key}.Low" in settings:
                parts.append(f"limits {settings[f'{key}.Low']:g} to {settings[f'{key}.High']:g}")
            if (target := self._targets.get(tag)) and math.isfinite(target.value):
                side = f"its {target.binding.name.lower()} limit"
                where = f" (gives up {side})" if target.given_up else f" (at {side})"
                parts.append(f"target {target.value:.4g}{where if target.binding else ''}")
            caption, alert = ", ".join(parts), tag_alert(self._spec, tag, now)
        chart = self._chart(title_of(tag, entry), lines, caption)
        return replace(chart, alert=alert, least_span=_LEAST_SPAN * entry.span)

    def _timeline(self) -> Chart:
        rows: list[tuple[str, Role, Array]] = [
            (mode.label, "alarm" if mode >= Mode.FALLBACK else "span", self._column[mode.label])
            for mode in Mode
        ]
        rows += [(fault, "alarm", self._column[f"Faults.{fault}.Active"]) for fault in self._faults]
        seen = [row for row in rows if (row[2] == 1).any()]
        lines = [
            Line(name, role, self._x, np.where(on == 1, i, np.nan))
            for i, (name, role, on) in enumerate(seen)
        ]
        return replace(self._chart("Modes and faults", lines), rows=[row[0] for row in seen])

    def _evidence(self) -> Iterator[Chart]:
        """The bank's detection tests, and each fault that has stood."""
        tests = _TESTS if self._spec.config.diagnosis.bank else ()
        keys = {f"{test} test": f"Diagnosis.{test}" for test in tests}
        stood = (f for f in self._faults[:-1] if (self._column[f"Faults.{f}.Active"] == 1).any())
        keys |= {fault: f"Faults.{fault}" for fault in stood}
        with np.errstate(all="ignore"):
            ratios = {
                name: self._column[f"{key}.Statistic"] / self._column[f"{key}.Threshold"]
                for name, key in keys.items()
            }
        if ratios:
            lines = [
                Line(name, "series", self._x, ratio.clip(max=_AMPLE))
                for name, ratio in ratios.items()
            ]
            bar = Line("Threshold", "limit", self._range, [1.0, 1.0])
            yield self._chart(
                "Evidence, as a multiple of its threshold", [*lines, bar], f"Shown up to {_AMPLE:g}"
            )

    def _sizes(self) -> Iterator[Chart]:
        for fault in self._faults[:-1]:
            sizes = self._column[f"Faults.{fault}.Magnitude"]
            if np.isfinite(sizes).any():
                chart = self._chart(f"Size of {fault}", [Line("Estimate", "value", self._x, sizes)])
                yield replace(chart, least_span=0.2 * float(np.nanmax(np.abs(sizes))))

    def _adaptation(self) -> Iterator[Chart]:
        config = self._spec.config
        if classifier := config.classifier:
            lines = [
                self._line("True level", "truth", "true level"),
                self._line("Named level", "held", f"Classifier.{classifier.parameter}.Level"),
            ]
            yield self._chart(f"Level of {classifier.parameter}", lines)
        for tag in config.controller.loops if config.self_tuning else ():
            for gain, title in (("Kp", "Gain"), ("tau_i", "Integral time (s)")):
                line = self._line(gain, "held", f"Tuning.{tag}_{gain}")
                yield self._chart(f"{title} of the loop on {tag}", [line])
