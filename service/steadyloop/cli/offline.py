"""The commands that run to an end."""

import json
from collections.abc import Iterable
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
    ScenarioOption,
    SeedOption,
    SetOption,
    UnitArgument,
    plain_console,
)
from steadyloop.errors import InputError, RunError

if TYPE_CHECKING:
    from steadyloop.config.spec import UnitSpec
    from steadyloop.studies.simulate import Step

OutOption = Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write a row a scan.")]


def simulate(
    unit: UnitArgument,
    scenario: ScenarioOption = None,
    seed: SeedOption = 0,
    out: OutOption = None,
    as_json: JsonOption = False,
    overrides: SetOption = None,
) -> None:
    """Run the closed loop with no network, as fast as it goes."""
    from steadyloop.config.spec import load_unit
    from steadyloop.studies.simulate import Simulation
    from steadyloop_sim.scenario import load_scenario

    spec = load_unit(unit, overrides or ())
    simulation = Simulation(spec, load_scenario(spec, scenario), seed)
    _report(_summarise(spec, simulation, simulation.scans, out, simulated=True), as_json)


def replay(
    unit: UnitArgument,
    file: Annotated[Path, typer.Argument(help="A CSV or xlsx export, a journal, or its folder.")],
    out: OutOption = None,
    maps: data.MapOption = None,
    timezone: data.TimezoneOption = None,
    date_order: data.DateOrderOption = None,
    decimal: data.DecimalOption = None,
    encoding: data.EncodingOption = None,
    sheet: data.SheetOption = None,
    time_unit: data.TimeUnitOption = None,
    as_json: JsonOption = False,
    overrides: SetOption = None,
) -> None:
    """Run recorded data through the diagnosis, or a journal through the whole scan again."""
    from steadyloop.config.spec import load_unit
    from steadyloop.studies.data_replay import monitoring, replay_samples
    from steadyloop.studies.replay import JournalReplay, is_journal

    if out and (out.name.startswith("journal.sqlite") or out.resolve() == file.resolve()):
        raise InputError(f"--out: {out} would overwrite recorded data")
    spec = load_unit(unit, overrides or ())
    if not is_journal(file):
        how = data.reading(maps, timezone, date_order, decimal, encoding, sheet, time_unit)
        samples = data.load_samples(file, spec, how)
        steps = replay_samples(spec, samples)
        result = _summarise(monitoring(spec), steps, len(samples.ticks), out, simulated=False)
        _report(result | {"notes": samples.notes}, as_json)
        return
    if overrides:
        Console(stderr=True).print("Each run keeps the configuration that it recorded.")
    again = JournalReplay(spec, file)
    result = _summarise(again.spec, again, again.scans, out, simulated=False)
    _report(result | {"mismatches": again.mismatches, "skipped": again.skipped}, as_json)
    if again.mismatches:
        raise RunError(f"{again.mismatches} scans differ from the journal; {again.first_mismatch}")
    if not as_json:
        print(
            "Every scan gave the recorded result."
            + f" {again.skipped} could not be replayed." * bool(again.skipped)
        )


def _summarise(
    spec: "UnitSpec", steps: Iterable["Step"], count: int, out: Path | None, simulated: bool
) -> dict[str, Any]:
    from steadyloop.studies.summary import Summary
    from steadyloop.studies.trace import trace_file

    summary, errors = Summary(spec), Console(stderr=True)
    with trace_file(out, spec, simulated) if out else nullcontext() as add_row:
        for step in track(
            steps, "Scanning", count, console=errors, transient=True, disable=not errors.is_terminal
        ):
            summary.add(step)
            if add_row:
                add_row(step)
    return summary.as_dict()


def _report(result: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(result, allow_nan=False))
    else:
        _show(result)


def _show(result: dict[str, Any]) -> None:
    console = plain_console()
    modes = ", ".join(f"{count} in {mode}" for mode, count in result["scans_by_mode"].items())
    console.print(f"{result['unit']}: {result['scans']} scans ({modes})")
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
    errors = [f"{tag} {rms:.3g}" for tag, rms in result["rms_error"].items() if rms is not None]
    if errors:
        console.print(f"RMS control error: {', '.join(errors)}")
    if result["failed_solves"]:
        console.print(f"NMPC found no plan in {result['failed_solves']} scans.")
    for label, key in (("Controller", "controller_seconds"), ("Whole scan", "scan_seconds")):
        median, p99 = (1000 * result[key][name] for name in ("median", "p99"))
        console.print(f"{label}: median {median:.3g} ms, p99 {p99:.3g} ms")
