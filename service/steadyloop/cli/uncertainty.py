"""The commands that rest on polynomial chaos."""

import csv
import json
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from steadyloop.cli.options import (
    JsonOption,
    PlotOption,
    ReportOption,
    SeedOption,
    SetOption,
    UnitArgument,
    plain_console,
    print_tables,
    result_path,
)


def tune(
    unit: UnitArgument,
    free_setpoint: Annotated[
        bool, typer.Option("--free-setpoint", help="Choose the setpoint too.")
    ] = False,
    data: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE.csv", help="Calibrate on this, not on simulated data. Repeatable."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="The tuned unit. [default: NAME-tuned.toml]"),
    ] = None,
    plot: PlotOption = None,
    report: ReportOption = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    overrides: SetOption = None,
) -> None:
    """Calibrate the classifier, and tune a PI loop for control and diagnosis together."""
    from steadyloop.config.spec import load_unit
    from steadyloop.studies.files import distinct_files
    from steadyloop.studies.plots import draw_tuning, figure_file
    from steadyloop.studies.reports import report_file
    from steadyloop.studies.settings_file import settings_file
    from steadyloop.studies.tune import JointTuning
    from steadyloop.studies.tune_report import trial_figures, tune_charts, tune_tables

    spec = load_unit(unit, overrides or ())
    out = result_path(out, spec.config.name, "tuned")
    plot, errors = plot or out.with_suffix(".png"), Console(stderr=True)
    distinct_files({"--out": out, "--plot": plot, "--report": report}, [*spec.files, *(data or ())])
    with (
        report_file(report) as write,
        settings_file(out, spec, overrides or ()) as settings,
        figure_file(plot) as figure,
        Progress(console=errors, transient=True, disable=not errors.is_terminal) as bar,
    ):
        task, stages = bar.add_task("Starting", total=1), set()

        def progress(stage: str, share: float) -> None:
            bar.update(task, description=stage, completed=share)
            if stage not in stages and not errors.is_terminal:
                errors.print(f"{stage}...")
            stages.add(stage)

        study = JointTuning(spec)
        study.calibrate(data or (), seed, progress)
        best = study.optimise(free_setpoint, progress)
        draw_tuning(figure, spec, study, best)
        calibrated = {"means": [*study.levels.means], "spreads": [*study.levels.spreads]}
        settings["controller"] = {"loops": {study.tag: {"Kp": best.Kp, "tau_i_s": best.tau_i_s}}}
        settings["controlled"] = {study.tag: {"setpoint": best.setpoint}}
        settings["classifier"] = calibrated
        tables = tune_tables(study, best)
        if write:
            source = ", ".join(path.name for path in data or ()) or f"simulated, seed {seed}"
            facts = [f"The loop on {study.tag}. Data: {source}", f"Result: {out.name}"]
            write(
                f"Tuning of {spec.config.name}", facts, [*tables, *tune_charts(spec, study, best)]
            )

    result = {"version": 1, "unit": spec.config.name, "levels": [*study.levels.names], **calibrated}
    result |= {"before": trial_figures(study.start), "after": trial_figures(best)}
    result |= {"settings": str(out), "plot": str(plot)}
    if as_json:
        print(json.dumps(result))
    else:
        print_tables(tables)
        print(f"Plotted in {plot}. To use the result: steadyloop run {out}")


def propagate(
    unit: UnitArgument,
    order: Annotated[int, typer.Option(min=1, max=30, help="The expansion's degree.")] = 3,
    duration: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=1e-9, help="Plant time. [default: until settled]"),
    ] = None,
    runs: Annotated[
        int, typer.Option(min=0, max=1_000_000, help="Compare with this many Monte Carlo runs.")
    ] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the statistics over time.")
    ] = None,
    plot: PlotOption = None,
    seed: SeedOption = 0,
    overrides: SetOption = None,
) -> None:
    """Show how the uncertain inputs spread through the closed loop, by polynomial chaos."""
    from steadyloop.config.spec import load_unit
    from steadyloop.studies.files import as_text, replacing
    from steadyloop.studies.plots import draw_propagation, figure_file
    from steadyloop.studies.propagate import Propagation

    spec = load_unit(unit, overrides or ())
    with ExitStack() as files:
        draft = files.enter_context(replacing(out, "--out")) if out else None
        figure = files.enter_context(figure_file(plot)) if plot else None
        study = Propagation(spec, order, duration, runs)
        columns = study.columns(seed)
        if figure:
            draw_propagation(figure, spec, study)
        if draft:
            with draft.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(
                    [map(as_text, columns), *zip(*columns.values(), strict=True)]
                )
    kinds = ["mean", "sd", *(["runs_mean", "runs_sd"] if runs else [])]
    table = Table("Tag", *kinds, title=f"After {study.times_s[-1]:g} s")
    for tag in study.tags:
        table.add_row(tag, *(f"{columns[f'{tag}.{kind}'][-1]:.5g}" for kind in kinds))
    plain_console().print(table)
