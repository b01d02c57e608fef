"""The command that runs a fault campaign."""

import json
import re
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from rich.progress import MofNCompleteColumn, Progress

from steadyloop.cli.options import (
    JsonOption,
    ReportOption,
    SeedOption,
    SetOption,
    UnitArgument,
    plain_console,
    print_tables,
)
from steadyloop.errors import InputError

_LINE_EVERY_S = 5.0


def evaluate(
    unit: UnitArgument,
    fault: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Try this fault or upset alone. Repeatable."),
    ] = None,
    case: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME_OR_FILE", help="Try this scenario instead. Repeatable."),
    ] = None,
    scenario: Annotated[
        str, typer.Option(metavar="NAME_OR_FILE", help="Normal operation, for the false alarms.")
    ] = "healthy",
    seed: SeedOption = 0,
    workers: Annotated[
        int | None, typer.Option(min=1, max=1024, help="Local processes. [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep finished runs here, and reuse those it has."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write a row a run.")] = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
    overrides: SetOption = None,
) -> None:
    """Try every listed fault and unlisted upsets, beside plain feedback. Run it again to resume."""
    from steadyloop.config.spec import load_unit
    from steadyloop.scan.unit import Unit
    from steadyloop.studies.evaluation import sections
    from steadyloop.studies.evaluation.campaign import Campaign
    from steadyloop.studies.evaluation.figures import figures
    from steadyloop.studies.evaluation.ledger import ledger_for
    from steadyloop.studies.evaluation.run_table import write_runs
    from steadyloop.studies.evaluation.runs import finished_runs
    from steadyloop.studies.evaluation.trial import Subject
    from steadyloop.studies.evaluation.workers import cluster_workers, local_workers, run_campaign
    from steadyloop.studies.files import distinct_files, replacing
    from steadyloop.studies.reports import report_file
    from steadyloop_sim.scenario import load_scenario

    if scheduler is not None and (workers or not re.fullmatch(r"(\w+://)?[^/\s]+:\d+", scheduler)):
        raise InputError("--scheduler: give an address, such as tcp://HOST:8786, and no --workers")
    spec = load_unit(unit, overrides or ())
    results = {"--out": out, "--report": report, "--checkpoint": checkpoint}
    distinct_files(results, [*spec.files, Path(scenario), *map(Path, case or ())])
    Unit(spec)  # finds bad input, and compiles once for all local workers
    own = {name: load_scenario(spec, name, option="--case") for name in case or ()}
    campaign = Campaign(spec, load_scenario(spec, scenario), seed, fault or (), own)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    subject = Subject.of(spec)
    pool = partial(cluster_workers, scheduler) if scheduler else partial(local_workers, workers)
    with (
        report_file(report) as write,
        replacing(out, "--out") if out else nullcontext() as draft,
        ledger_for(subject, campaign.identity, checkpoint) as ledger,
    ):
        with _progress() as progress:
            run_campaign(campaign.cases, subject, ledger, pool, progress)
        runs = finished_runs(campaign.cases(ledger.outcomes), ledger.outcomes)
        result = figures(campaign, runs)
        facts = f"{spec.config.name}: {len(runs)} simulated runs, from seed {seed}"
        if write:
            lines = [facts, result["verdict"]["summary"]]
            write(f"Evaluation of {spec.config.name}", lines, sections.full(spec, result))
        if draft:
            write_runs(draft, runs, [*spec.setpoints])
    if as_json:
        print(json.dumps(result, allow_nan=False))
    else:
        print(facts)
        print_tables(sections.brief(spec, result))


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a line now and then anywhere else."""
    console, said_at = plain_console(stderr=True), None
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("Runs planned so far")

        def show(done: int, planned: int) -> None:
            nonlocal said_at
            bar.update(task, completed=done, total=planned)
            if said_at is None and done:
                console.print(f"Resuming: {done} runs are done already.")
            elif said_at and (console.is_terminal or time.monotonic() < said_at + _LINE_EVERY_S):
                return
            elif not console.is_terminal:
                console.print(f"{done} runs done, of {planned} planned so far")
            said_at = time.monotonic()

        yield show
