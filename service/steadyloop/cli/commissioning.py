"""The commands that take a new unit from its equations to its plant."""

import asyncio
import json
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from steadyloop.cli import data_options as data
from steadyloop.cli.options import (
    JsonOption,
    PlotOption,
    ReportOption,
    SetOption,
    UnitArgument,
    plain_console,
    print_tables,
    result_path,
)
from steadyloop.errors import InputError, RunError


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    like: Annotated[str, typer.Option(metavar="UNIT", help="The unit to copy.")] = "quadtank",
) -> None:
    """Start a unit of your own from a commented copy of another."""
    from steadyloop.config.spec import load_unit
    from steadyloop.studies.new_unit import create_unit

    create_unit(folder, load_unit(like))
    quoted = shlex.quote(str(folder / "unit.toml"))
    print(f"Edit unit.toml and model.py in {folder}, then: steadyloop check {quoted}")


def check(
    unit: UnitArgument,
    connect: Annotated[
        bool, typer.Option("--connect", help="Check the tags on the plant's server too.")
    ] = False,
    quick: Annotated[
        bool, typer.Option("--quick", help="Leave out the simulated closed loop.")
    ] = False,
    as_json: JsonOption = False,
    overrides: SetOption = None,
) -> None:
    """Check the model, sensors and listed faults, and simulate control. It writes nothing."""
    from steadyloop.config.spec import load_unit
    from steadyloop.field.survey import survey
    from steadyloop.security.credentials import plant_credentials
    from steadyloop.studies.check import check_model
    from steadyloop.studies.check_loop import check_loop, chosen_settings, settings_remark
    from steadyloop.studies.remarks import Remark

    spec = load_unit(unit, overrides or ())
    remarks = [*check_model(spec), *settings_remark(spec)]
    if connect:
        remarks += map(Remark._make, asyncio.run(survey(spec, plant_credentials(spec))))
    if not quick:
        remarks += check_loop(spec)
    if as_json:
        said = [remark._asdict() for remark in remarks]
        print(json.dumps({"version": 1, "remarks": said, "settings": chosen_settings(spec)}))
    else:
        for remark in remarks:
            print(f"{remark.level:<8}{remark.topic}: {remark.text}".replace("\n", "\n" + " " * 10))
    if failed := [remark.topic for remark in remarks if remark.level == "error"]:
        raise RunError(f"the check failed on: {', '.join(failed)}")


def fit(
    unit: UnitArgument,
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Data of a healthy plant.")
    ],
    parameter: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Fit this one. Repeatable. [default: fit.parameters]"),
    ] = None,
    validate: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Also predict this file, and give the error. Repeatable."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="The fitted unit. [default: NAME-fitted.toml]"),
    ] = None,
    plot: PlotOption = None,
    report: ReportOption = None,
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
    """Fit parameters to recorded data, and calibrate noise, drift and thresholds."""
    from steadyloop.config.checks import unknown
    from steadyloop.config.spec import load_unit
    from steadyloop.studies.files import distinct_files
    from steadyloop.studies.fit import fit_unit, prediction_errors
    from steadyloop.studies.fit_plot import draw_fit
    from steadyloop.studies.fit_report import fit_charts, fit_tables
    from steadyloop.studies.plots import figure_file
    from steadyloop.studies.reports import report_file
    from steadyloop.studies.settings_file import settings_file

    spec = load_unit(unit, overrides or ())
    chosen = spec.config.fit.parameters
    every = [name for name in spec.parameters if name not in spec.model.unmeasured]
    names = parameter or (every if chosen is None else chosen)
    for key, cause in unknown("--parameter", names, "a parameter of the model", spec.parameters):
        raise InputError(f"{key}: {cause}")
    how = data.reading(maps, timezone, date_order, decimal, encoding, sheet, time_unit)
    out = result_path(out, spec.config.name, "fitted")
    plot = plot or out.with_suffix(".png")
    read = [*spec.files, *files, *(validate or ())]
    distinct_files({"--out": out, "--plot": plot, "--report": report}, read)
    with (
        settings_file(out, spec, overrides or ()) as settings,
        figure_file(plot) as figure,
        report_file(report) as write,
    ):
        healthy = [data.load_samples(path, spec, how) for path in files]
        others = {str(path): data.load_samples(path, spec, how) for path in validate or ()}
        fitted = fit_unit(
            spec, healthy, names, lambda s: plain_console(stderr=True).print(f"{s}...")
        )
        predicted = {name: prediction_errors(spec, fitted, file) for name, file in others.items()}
        draw_fit(figure, spec, fitted.parameters)
        settings |= fitted.settings
        tables = fit_tables(spec, fitted, predicted)
        if write:
            facts = [f"Data: {', '.join(path.name for path in files)}", f"Result: {out.name}"]
            write(f"Fit of {spec.config.name}", facts, [*tables, *fit_charts(spec, fitted)])

    estimates = {name: asdict(estimate) for name, estimate in fitted.parameters.estimates.items()}
    errors = dict(zip(spec.measurements, fitted.parameters.rms_errors.tolist(), strict=True))
    if as_json:
        result = {"version": 1, "unit": spec.config.name, "parameters": estimates}
        result |= {"rms_error": errors, "validation": predicted, **asdict(fitted.levels)}
        print(json.dumps(result | fitted.thresholds | {"settings": str(out), "plot": str(plot)}))
        return
    print_tables(tables)
    print(f"Plotted in {plot}. Drift and thresholds are in the result: steadyloop run {out}")
