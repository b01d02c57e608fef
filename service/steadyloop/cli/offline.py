"""The commands that run to an end."""

import json
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console
from rich.progress import track
from rich.table import Table

from steadyloop.cli import data_options as data
from steadyloop.cli.options import (
    JsonOption,
    ReportOption,
    ScenarioOption,
    SeedOption,
    SetOption,
    UnitArgument,
    plain_console,
    print_tables,
)
from steadyloop.errors import InputError, RunError

if TYPE_CHECKING:
    from steadyloop.config.spec import UnitSpec
    from steadyloop.studies.simulate import Step

_MOST_EVENTS = 8

OutOption = Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write a row a scan.")]


def simulate(
    unit: UnitArgument,
    scenario: ScenarioOption = None,
    seed: SeedOption = 0,
    out: OutOption = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
    overrides: SetOption = None,
) -> None:
    """Run the closed loop with no network, as fast as it goes."""
    from steadyloop.config.spec import load_unit
    from steadyloop.studies.files import distinct_files
    from steadyloop.studies.simulate import Simulation
    from steadyloop_sim.scenario import load_scenario

    spec = load_unit(unit, overrides or ())
    distinct_files({"--out": out, "--report": report}, [*spec.files, Path(scenario or "")])
    story = load_scenario(spec, scenario)
    simulation = Simulation(spec, story, seed)

    def origin() -> list[str]:
        events = sorted(story.event, key=lambda event: event.at_s)
        told = [f"{e.when()}, {e.describe()}" for e in events[:_MOST_EVENTS]]
        told += [f"and {len(events) - len(told)} more"] * (len(events) > len(told))
        return [f"Seed {seed}. Scenario: {'; '.join(told) or 'nothing happens'}."]

    _report(_summarise(spec, simulation, simulation.scans, out, report, origin, True), as_json)


def replay(
    unit: UnitArgument,
    file: Annotated[Path, typer.Argument(help="A CSV or xlsx export, a journal, or its folder.")],
    out: OutOption = None,
    report: ReportOption = None,
    maps: data.MapOption = None,
    timezone: data.TimezoneOption = None,
    date_order: data.DateOrderOption = None,
    decimal: data.DecimalOption = None,
    encoding: data.EncodingOption = None,
    sheet: data.SheetOption = None,
    time_unit: data.TimeUnitOption = None,
    recompute: Annotated[
        bool | None,
        typer.Option(
            "--recompute/--recorded",
            help="Compute a journal's scans again, or show them as they were recorded. "
            "By default, those of this build are computed again.",
            show_default=False,
        ),
    ] = None,
    stored_model: Annotated[
        bool,
        typer.Option(
            "--stored-model",
            help="Run the model's text that the journal stores, in place of UNIT's. "
            "It is Python, so use this only on a journal that you trust.",
        ),
    ] = False,
    as_json: JsonOption = False,
    overrides: SetOption = None,
) -> None:
    """Run recorded data through the diagnosis, or a journal through the whole scan again."""
    from steadyloop.config.spec import load_unit
    from steadyloop.studies.data_replay import monitoring, replay_samples
    from steadyloop.studies.files import distinct_files
    from steadyloop.studies.replay import JournalReplay, is_journal

    if (stored_model or recompute is not None) and file.exists() and not is_journal(file):
        raise InputError(f"--recompute, --recorded and --stored-model need a journal, not {file}")
    spec = None if stored_model or recompute is False else load_unit(unit, overrides or ())
    distinct_files({"--out": out, "--report": report}, [*(spec.files if spec else ()), file])
    if spec and not is_journal(file):
        how = data.reading(maps, timezone, date_order, decimal, encoding, sheet, time_unit)
        samples = data.load_samples(file, spec, how)
        steps, facts = replay_samples(spec, samples), [f"Data: {file.name}", *samples.notes]
        count = len(samples.ticks)
        result = _summarise(monitoring(spec), steps, count, out, report, lambda: facts, False)
        _report(result | {"notes": samples.notes}, as_json)
        return
    if overrides:
        Console(stderr=True).print("Each run keeps the configuration that it recorded.")
    again = JournalReplay(spec, file, True if stored_model and recompute is None else recompute)

    def origin() -> list[str]:
        return [f"Journal: {file.name}. {again.describe()}"]

    result = _summarise(again.spec, again, again.scans, out, report, origin, False)
    counts = {key: getattr(again, key) for key in ("mismatches", "skipped", "as_recorded")}
    _report(result | counts, as_json)
    if again.mismatches:
        raise RunError(f"{again.mismatches} scans differ from the journal; {again.first_mismatch}")
    if not as_json:
        print(again.describe())


def _summarise(
    spec: "UnitSpec",
    steps: Iterable["Step"],
    count: int,
    out: Path | None,
    report: Path | None,
    origin: Callable[[], list[str]],
    simulated: bool,
) -> dict[str, Any]:
    """`origin` tells the report where the steps came from, once they have run."""
    from steadyloop.studies.reports import RunReport, report_file
    from steadyloop.studies.summary import Summary
    from steadyloop.studies.trace import trace_file

    summary, charts, errors, failure = Summary(spec), RunReport(spec), Console(stderr=True), None
    with (
        report_file(report) as write,
        trace_file(out, spec, simulated) if out else nullcontext() as add_row,
    ):
        quiet = not errors.is_terminal
        try:
            for step in track(
                steps, "Scanning", count, console=errors, transient=True, disable=quiet
            ):
                summary.add(step)
                if add_row:
                    add_row(step)
                if write:
                    charts.add(step)
        except RunError as error:  # the scans up to a runaway show how it came about
            failure = error
        result = summary.as_dict()
        if write:
            facts = [*origin(), *_facts(result), *([f"It ended early: {failure}."] * bool(failure))]
            title = f"{'Simulation' if simulated else 'Replay'} of {spec.config.name}"
            write(title, facts, charts.sections(result))
    if failure:
        raise failure
    return result


def _facts(result: dict[str, Any]) -> list[str]:
    modes = ", ".join(f"{count} in {mode}" for mode, count in result["scans_by_mode"].items())
    facts = [f"{result['unit']}: {result['scans']} scans ({modes})"]
    errors = [f"{tag} {rms:.3g}" for tag, rms in result["rms_error"].items() if rms is not None]
    if errors:
        facts.append(f"RMS control error: {', '.join(errors)}")
    if result["failed_solves"]:
        facts.append(f"NMPC found no plan in {result['failed_solves']} scans.")
    return facts


def _report(result: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(result, allow_nan=False))
    else:
        _show(result)


def _show(result: dict[str, Any]) -> None:
    from steadyloop.studies.limits_kept import limit_sections

    console = plain_console()
    console.print(*_facts(result), sep="\n")
    print_tables(limit_sections(result))
    table = Table("Fault", "From (s)", "Until (s)", "Magnitude")
    for event in result["events"]:
        end = "the end" if event["end_s"] is None else f"{event['end_s']:g}"
        table.add_row(event["fault"], f"{event['start_s']:g}", end, f"{event['magnitude']:.4g}")
    console.print(table if result["events"] else "No fault was raised.")
    for tie in result["ties"]:
        end = "the end" if tie["end_s"] is None else f"{tie['end_s']:g} s"
        console.print(
            f"Undecided from {tie['start_s']:g} s to {end}: {' or '.join(tie['between'])}"
        )
    for alarm in result["alarms"]:
        end = "the end" if alarm["end_s"] is None else f"{alarm['end_s']:g} s"
        console.print(
            f"Alarm {alarm['alarm']} from {alarm['start_s']:g} s to {end}: {alarm['message']}"
        )
    for label, key in (("Controller", "controller_seconds"), ("Whole scan", "scan_seconds")):
        if result[key]["median"] is None:
            continue
        median, p99 = (1000 * result[key][name] for name in ("median", "p99"))
        console.print(f"{label}: median {median:.3g} ms, p99 {p99:.3g} ms")
