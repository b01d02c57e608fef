"""Writing an HTML report, and the sections of one for a simulation or a replay."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from steadyloop.config.spec import UnitSpec
from steadyloop.display.chart import Grid, Section
from steadyloop.display.pages import report_page
from steadyloop.display.scan_store import AllRows
from steadyloop.display.trends import Columns, Trends
from steadyloop.display.wording import duration, fault_sentence
from steadyloop.studies.files import replacing
from steadyloop.studies.limits_kept import limit_sections
from steadyloop.studies.simulate import Step

Write = Callable[[str, Sequence[str], Sequence[Section]], None]
"""Takes the title, a few lines of facts, and the sections."""


@contextmanager
def report_file(path: Path | None) -> Iterator[Write | None]:
    """Give a function that writes the report, or None if none is wanted."""
    if path is None:
        yield None
        return

    def write(title: str, facts: Sequence[str], sections: Sequence[Section]) -> None:
        draft.write_text(report_page(title, facts, sections), "utf-8", "replace")

    with replacing(path, "--report") as draft:
        yield write


class RunReport:
    """`add` each step of a simulation or a replay to it."""

    def __init__(self, spec: UnitSpec) -> None:
        self._spec, self._columns = spec, Columns(spec)
        self._rows = AllRows(len(self._columns.keys))

    def add(self, step: Step) -> None:
        self._rows.add(
            self._columns.row(step.time_s, step.outputs, step.scan_seconds, step.truth, step.level)
        )

    def sections(self, result: Mapping[str, Any]) -> list[Section]:
        """`result` is the run's summary."""
        table = self._rows.table()
        if not len(table):
            return [Section("Result", notes=["No scan could be run."])]
        trends = Trends(self._columns, table)
        timing = trends.timing(self._spec.config.sample_time_s)
        first, *others = trends.process()
        if len(table) < result["scans"]:
            note = (
                "This run is long, so each chart shows the least and greatest of every few scans."
            )
            first = replace(first, notes=[note])
        sections = [self._faults(result), first, *others]
        sections[1:1] = limit_sections(result)
        if result["scan_seconds"]["median"] is not None:
            sections.append(replace(timing, grid=_timing(result)))
        return sections

    def _faults(self, result: Mapping[str, Any]) -> Section:
        rows = [
            [
                event["fault"],
                fault_sentence(self._spec, event["fault"], event["magnitude"]),
                duration(event["start_s"]),
                _until(event),
            ]
            for event in result["events"]
        ]
        notes = [] if rows else ["No fault was raised."]
        notes += [
            f"Undecided from {duration(tie['start_s'])} to {_until(tie)}: "
            f"{' or '.join(tie['between'])}."
            for tie in result["ties"]
        ]
        notes += [
            f"Alarm from {duration(alarm['start_s'])} to {_until(alarm)}: {alarm['message']}"
            for alarm in result["alarms"]
        ]
        marked = frozenset((i, 0) for i in range(len(rows)))
        grid = Grid(["Fault", "Meaning", "Raised at", "Until"], rows, marked) if rows else None
        return Section("Faults", notes=notes, grid=grid)


def _until(span: Mapping[str, Any]) -> str:
    return "the end" if span["end_s"] is None else duration(span["end_s"])


def _timing(result: Mapping[str, Any]) -> Grid:
    rows = [
        [label, duration(result[key]["median"]), duration(result[key]["p99"])]
        for label, key in (("Controller", "controller_seconds"), ("Whole scan", "scan_seconds"))
    ]
    return Grid(["Step", "Median", "99th percentile"], rows)
