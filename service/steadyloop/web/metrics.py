"""Prometheus metrics, read from the latest snapshot at each scrape."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from steadyloop.config.spec import UnitSpec
from steadyloop.scan.heading import tag_targets
from steadyloop.scan.settings import REQUESTED_MODE
from steadyloop.scan.snapshot import BUCKETS_S, Histogram, Outlook, Snapshot
from steadyloop.scan.types import Margin, Mode


class ServiceCollector(Collector):
    """Joins the units' metrics, since a family may appear only once in a scrape."""

    def __init__(self, units: Sequence[Collector]) -> None:
        self._units = units

    def collect(self) -> Iterator[Metric]:
        families: dict[str, Metric] = {}
        for unit in self._units:
            for family in unit.collect():
                if families.setdefault(family.name, family) is not family:
                    families[family.name].samples += family.samples
        yield from families.values()


class UnitCollector(Collector):
    def __init__(self, spec: UnitSpec, period_s: float, latest: Callable[[], Outlook]) -> None:
        self._spec, self._unit, self._classifier = spec, spec.config.name, spec.config.classifier
        self._period_s, self._latest = period_s, latest

    def collect(self) -> Iterator[Metric]:
        yield self._gauge("scan_period_seconds", "Time between scans.", self._period_s)
        yield self._tags()
        for i, end in enumerate(("low", "high")):
            ends = {tag: entry.range[i] for tag, entry in self._spec.tags.items()}
            yield self._gauges(f"range_{end}", f"The {end} end of a tag's range.", "tag", ends)
        outlook = self._latest()
        yield self._gauges("alarm_active", "1 while the alarm is active.", "alarm", outlook.alarms)
        yield self._gauges(
            "alarm_shelved", "1 while the alarm is shelved.", "alarm", outlook.shelved
        )
        if snapshot := outlook.snapshot:
            if outlook.stopped:
                snapshot = replace(
                    snapshot, connected=False, outputs=replace(snapshot.outputs, mode=Mode.SHED)
                )
            yield from self._timing(snapshot)
            yield from self._process(snapshot)
            yield from self._targets(snapshot)
            yield from self._diagnosis(snapshot)
            yield from self._adaptation(snapshot)

    def _tags(self) -> Metric:
        labels = ["unit", "tag", "group", "engineering_unit", "description"]
        family = GaugeMetricFamily("steadyloop_tag_info", "What each tag is.", labels=labels)
        for tag, entry in self._spec.tags.items():
            group = self._spec.groups[tag]
            family.add_metric([self._unit, tag, group, entry.unit, entry.description], 1)
        return family

    def _timing(self, snapshot: Snapshot) -> Iterator[Metric]:
        totals = snapshot.totals
        for name, text, count in (
            ("scans", "Scans completed.", totals.scans),
            ("scan_overruns", "Scans skipped because their time had passed.", totals.overruns),
            ("solver_failures", "Scans in which NMPC found no plan.", totals.failed_solves),
            ("plant_read_failures", "Scans with no data from the plant.", totals.failed_reads),
            ("plant_write_failures", "Writes refused, late or unanswered.", totals.failed_writes),
        ):
            counter = CounterMetricFamily(f"steadyloop_{name}", text, labels=["unit"])
            counter.add_metric([self._unit], count)
            yield counter
        yield self._histogram("scan_duration", "From read to write.", {(): totals.duration})
        yield self._histogram("scan_lateness", "From due time to start.", {(): totals.lateness})
        stages: dict[tuple[str, ...], Histogram] = {(name,): h for name, h in totals.stages.items()}
        yield self._histogram("stage_duration", "Time in each stage of a scan.", stages, "stage")
        yield self._gauge(
            "last_scan_timestamp_seconds", "When the last scan ran.", snapshot.unix_time
        )
        yield self._gauge(
            "solver_iterations", "SQP iterations of the last scan.", snapshot.outputs.iterations
        )
        yield self._gauge("plant_connected", "1 if the last read succeeded.", snapshot.connected)

    def _process(self, snapshot: Snapshot) -> Iterator[Metric]:
        outputs = snapshot.outputs
        modes = "0 Monitor, 1 Shadow, 2 Manual, 3 Auto"
        yield self._gauge("mode", f"Actual mode: {modes}, 4 Fallback, 5 Shed.", outputs.mode)
        yield self._gauge(
            "mode_requested", f"Requested mode: {modes}.", outputs.settings[REQUESTED_MODE]
        )
        yield self._gauges("value", "A tag's value, NaN if bad.", "tag", outputs.values)
        yield self._gauges("estimate", "A measured tag's estimate.", "tag", outputs.estimates)
        proposed = {tag: outputs.proposed.get(tag, math.nan) for tag in self._spec.inputs}
        yield self._gauges("proposed", "What the controller asks of an input.", "tag", proposed)
        yield self._gauges("status", "A tag's NE 107 status; 0 is normal.", "tag", outputs.statuses)
        for name, text, label, heads, tail in (
            ("setpoint", "A controlled tag's setpoint.", "tag", ("CV.",), ".Setpoint"),
            ("limit_low", "A tag's lower limit.", "tag", ("CV.", "MV."), ".Low"),
            ("limit_high", "A tag's upper limit.", "tag", ("CV.", "MV."), ".High"),
            ("tuning", "Weights, gains and thresholds.", "name", ("Tuning.",), ""),
            ("parameter", "The model's parameters, as set.", "name", ("Parameters.",), ""),
        ):
            values = {
                key.partition(".")[2].removesuffix(tail): value
                for key, value in outputs.settings.items()
                if key.startswith(heads) and key.endswith(tail)
            }
            yield self._gauges(name, text, label, values)

    def _targets(self, snapshot: Snapshot) -> Iterator[Metric]:
        spec, outputs = self._spec, snapshot.outputs
        working = {tag: outputs.setpoint(tag) for tag in spec.setpoints}
        yield self._gauges("working_setpoint", "The setpoint, after its ramp.", "tag", working)
        found = not outputs.heading.reason
        yield self._gauge("target_found", "1 while there is a steady-state target.", found)
        targets = tag_targets(spec, outputs)
        for name, part, text in (
            ("target", "value", "Where a tag will come to rest; NaN if there is no target."),
            ("binding_limit", "binding", "The limit that binds at the target: -1 low, 1 high."),
            ("limit_given_up", "given_up", "How far the target is outside that limit."),
            ("shadow_price", "price", "The cost saved for each unit that the limit is eased."),
        ):
            values = {tag: getattr(target, part) for tag, target in targets.items()}
            yield self._gauges(name, text, "tag", values)

    def _diagnosis(self, snapshot: Snapshot) -> Iterator[Metric]:
        for name, text in (
            ("active", "1 while the fault stands."),
            ("magnitude", "The fault's estimated size; 0 while it is not active."),
            ("statistic", "The evidence for the fault."),
            ("threshold", "The bar for that evidence."),
            ("accommodated", "1 while control acts on the fault."),
            ("suspected", "1 while this fault and another explain the data equally well."),
        ):
            values = {
                fault: getattr(f, name) for fault, f in snapshot.outputs.verdict.findings.items()
            }
            yield self._gauges(f"fault_{name}", text, "fault", values)
        tests = snapshot.outputs.verdict.tests
        for i, name in enumerate(("statistic", "threshold")):
            values = {test: pair[i] for test, pair in tests.items()}
            yield self._gauges(f"detection_{name}", f"A detection test's {name}.", "test", values)

    def _adaptation(self, snapshot: Snapshot) -> Iterator[Metric]:
        outputs = snapshot.outputs
        if (result := outputs.classification) and (config := self._classifier):
            level = {config.parameter: result.level}
            yield self._gauges("class_level", "The unmeasured input's level.", "parameter", level)
            shares = dict(zip(map(str, config.levels), result.probabilities, strict=True))
            yield self._gauges("class_probability", "Each level's probability.", "level", shares)
            yield self._gauge("class_holding", "1 while the verdict is held.", result.holding)
        if self._spec.robust_to:
            margins = {t: outputs.margins.get(t, Margin()) for t in self._spec.config.controlled}
            for i, end in enumerate(Margin._fields):
                text = f"How far inside its {end} limit a controlled tag is kept."
                values = {tag: margin[i] for tag, margin in margins.items()}
                yield self._gauges(f"limit_{end}_margin", text, "tag", values)
        if outputs.tuner is not None:
            states = "0 tuning, 1 frozen, 2 standing by, 3 late, 4 failed."
            yield self._gauge("self_tuner_state", states, outputs.tuner)

    def _gauge(self, name: str, text: str, value: float) -> Metric:
        gauge = GaugeMetricFamily(f"steadyloop_{name}", text, labels=["unit"])
        gauge.add_metric([self._unit], value)
        return gauge

    def _gauges(self, name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
        gauge = GaugeMetricFamily(f"steadyloop_{name}", text, labels=["unit", label])
        for key, value in values.items():
            gauge.add_metric([self._unit, key], value)
        return gauge

    def _histogram(
        self, name: str, text: str, series: Mapping[tuple[str, ...], Histogram], *labels: str
    ) -> Metric:
        family = HistogramMetricFamily(f"steadyloop_{name}_seconds", text, labels=["unit", *labels])
        edges = [*map(str, BUCKETS_S), "+Inf"]
        for values, histogram in series.items():
            buckets = list(zip(edges, accumulate(histogram.counts), strict=True))
            family.add_metric([self._unit, *values], buckets, histogram.total)
        return family
