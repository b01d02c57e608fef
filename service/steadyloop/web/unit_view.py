"""What the live page shows of one unit."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, TypedDict

from steadyloop.config.spec import UnitSpec
from steadyloop.display.scan_store import RecentRows, thinned
from steadyloop.display.trends import Columns, Trends
from steadyloop.display.wording import (
    MODE_MEANINGS,
    action_sentence,
    duration,
    evidence_sentence,
    fault_sentence,
    tag_alert,
)
from steadyloop.scan.settings import REQUESTED_MODE
from steadyloop.scan.snapshot import Outlook, Snapshot
from steadyloop.scan.tuning import tuning_of
from steadyloop.scan.types import Mode, ScanOutputs

WINDOWS = (120, 600, 3000)
"""How many scans a trend can show."""

_MOST_POINTS = 600
_HORIZONS_SHOWN = 2
_RECENT_S = 10.0  # a missed scan is marked for this long

Level = Literal["", "warning", "alarm"]


class Statement(TypedDict):
    text: str
    detail: str
    level: Level


class UnitView:
    """`add` each snapshot to it. `latest` tells how things stand now."""

    def __init__(self, spec: UnitSpec, period_s: float, latest: Callable[[], Outlook]) -> None:
        self.spec, self.period_s, self.latest = spec, period_s, latest
        self._columns = Columns(spec)
        self._rows = RecentRows(WINDOWS[-1], len(self._columns.keys))
        self._overruns, self._missed_at = 0, float("-inf")
        config = spec.config
        needed = _HORIZONS_SHOWN * tuning_of(spec).horizon.steps
        if config.classifier:
            needed = max(needed, round(config.classifier.hold_s / config.sample_time_s))
        self._usual_window = next((n for n in WINDOWS if n >= needed), WINDOWS[-1])

    def add(self, snapshot: Snapshot) -> None:
        totals = snapshot.totals
        time_s = totals.samples * self.spec.config.sample_time_s
        self._rows.add(self._columns.row(time_s, snapshot.outputs, totals.duration.latest))
        if totals.overruns > self._overruns:
            self._overruns, self._missed_at = totals.overruns, snapshot.monotonic_time

    def headline(self) -> dict[str, str]:
        """For the list of units."""
        outlook = self.latest()
        mode = _mode(outlook)
        faulty = outlook.snapshot and outlook.snapshot.outputs.verdict.standing
        alarmed = outlook.notices or (outlook.snapshot and outlook.snapshot.outputs.alarms)
        return {
            "name": self.spec.config.name,
            "text": mode["text"] + (", fault" if faulty else ", alarm" if alarmed else ""),
            "level": mode["level"] or ("warning" if faulty or alarmed else ""),
        }

    def state(self, scans: int | None) -> dict[str, Any]:
        outlook, dt = self.latest(), self.spec.config.sample_time_s
        scans, snapshot = scans or self._usual_window, outlook.snapshot
        state = {
            "stale": _staleness(outlook),
            "scans": scans,
            "windows": [{"scans": n, "text": duration(n * dt)} for n in WINDOWS],
            "mode": [_mode(outlook)],
        }
        if snapshot is None:
            return state | {"faults": [], "timing": [], "budget_used": 0.0, "sections": []}
        table = thinned(self._rows.last(scans), _MOST_POINTS)
        trends = Trends(self._columns, table, snapshot.outputs, scans * dt)
        faults = [*self._problems(snapshot)]
        faults += [
            _say(f"{text[:1].upper()}{text[1:]}.", f"The alarm is {alarm}.", "warning")
            for alarm, text in outlook.notices.items()
        ]
        if state["stale"]:
            faults.insert(
                0, _say("Unknown", "Any below stood when the data stopped." * bool(faults))
            )
        return state | {
            "faults": faults or [self._all_clear(snapshot)],
            "timing": [_say("No scan", "") if outlook.stopped else self._timing(snapshot)],
            "budget_used": snapshot.totals.duration.latest / self.period_s,
            "sections": [
                {"title": section.title, "charts": [chart.as_dict() for chart in section.charts]}
                for section in (*trends.process(), trends.timing(self.period_s))
                if section.charts
            ],
        }

    def _problems(self, snapshot: Snapshot) -> Iterator[Statement]:
        outputs = snapshot.outputs
        yield from self._faults(outputs)
        for alarm, message in outputs.alarms.items():
            yield _say(message, f"The alarm is {alarm}.", "warning")
        if suspects := outputs.verdict.suspects:
            waiting = "They fit equally well. It waits for data that tell them apart."
            yield _say(f"Something is wrong: {' or '.join(suspects)}.", waiting, "warning")
        named = [fault.rpartition("_")[0] for fault in outputs.verdict.standing]
        for tag in self.spec.tags if snapshot.connected else ():
            if tag not in named and (alert := tag_alert(self.spec, tag, outputs)):
                stand_in = "A stand-in serves for now." if tag in outputs.substitutes else ""
                yield _say(f"{tag}: {alert.lower()}.", stand_in, "warning")

    def _faults(self, outputs: ScanOutputs) -> Iterator[Statement]:
        for fault, finding in outputs.verdict.findings.items():
            if finding.active:
                nominal = outputs.settings.get(f"Parameters.{fault.removesuffix('_change')}")
                sentence = fault_sentence(self.spec, fault, finding.magnitude, nominal)
                evidence = evidence_sentence(self.spec, fault, finding)
                evidence += f" {action_sentence(fault, finding)}"
                yield _say(sentence, f"{fault}: {evidence}", "warning")

    def _all_clear(self, snapshot: Snapshot) -> Statement:
        outputs, classifier = snapshot.outputs, self.spec.config.classifier
        if outputs.verdict.investigating:
            return _say("None named", "A deviation is being checked.")
        watched = len(outputs.verdict.findings)
        detail = f"Possible faults watched: {watched}." if watched else "This unit lists no faults."
        if classifier and (result := outputs.classification) and result.level in classifier.levels:
            chance = result.probabilities[classifier.levels.index(result.level)]
            detail += f" {classifier.parameter} is at level {result.level:g}"
            detail += ", held for now." if result.holding else f", with probability {chance:.0%}."
        return _say("None", detail)

    def _timing(self, snapshot: Snapshot) -> Statement:
        totals = snapshot.totals
        taken = f"{duration(totals.duration.latest)} of {duration(self.period_s)}"
        counts = f"{totals.scans:,} scans done, {totals.overruns:,} missed."
        if snapshot.monotonic_time - self._missed_at < _RECENT_S:
            return _say("Scans missed", f"The last took {taken}. {counts}", "warning")
        return _say(taken, counts)


def _mode(outlook: Outlook) -> Statement:
    if outlook.stopped:
        return _say("Stopped", MODE_MEANINGS[Mode.SHED], "alarm")
    if outlook.snapshot is None:
        return _say("Starting", "")
    outputs = outlook.snapshot.outputs
    detail, requested = MODE_MEANINGS[outputs.mode], Mode(int(outputs.settings[REQUESTED_MODE]))
    if outputs.mode is Mode.AUTO and outputs.alarms:
        detail = "It writes its moves, but an alarm stands."
    detail += f" Reason: {outputs.reason}." if outputs.reason else ""
    detail += f" {requested.label} is requested." if requested is not outputs.mode else ""
    levels: dict[Mode, Level] = {Mode.FALLBACK: "warning", Mode.SHED: "alarm"}
    return _say(outputs.mode.label, detail, levels.get(outputs.mode, ""))


def _staleness(outlook: Outlook) -> str | None:
    if outlook.stopped:
        return f"{outlook.stopped.capitalize()}."
    return (
        "The plant gives no data." if outlook.snapshot and not outlook.snapshot.connected else None
    )


def _say(text: str, detail: str, level: Level = "") -> Statement:
    return {"text": text, "detail": detail, "level": level}
