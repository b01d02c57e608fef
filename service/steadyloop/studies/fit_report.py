"""A fit as the sections of a report."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.display.chart import (
    Chart,
    Grid,
    Line,
    Role,
    Section,
    reading_role,
    time_unit,
    title_of,
)
from steadyloop.display.scan_store import thinned
from steadyloop.model.arrays import Array
from steadyloop.studies.fit import Fitted


def fit_tables(
    spec: UnitSpec, fitted: Fitted, predicted: Mapping[str, Mapping[str, float]]
) -> list[Section]:
    """`predicted` is each tag's RMS error, by the file that it was validated on."""
    fit = fitted.parameters
    values = [
        [name, f"{spec.parameters[name]:.5g}", f"{e.value:.5g}", f"{e.low:.4g} to {e.high:.4g}"]
        for name, e in fit.estimates.items()
    ]
    tags = []
    for tag, error in zip(spec.measurements, fit.rms_errors, strict=True):
        row = fitted.levels.noise[tag], error, *(other[tag] for other in predicted.values())
        tags.append([tag, *(f"{value:.3g}" for value in row)])
    others = [f"In {Path(name).name}" for name in predicted]
    parameters = Grid(["Parameter", "Was", "Fitted", "95% interval"], values)
    return [
        Section("Parameters", grid=parameters if values else None),
        Section("Sensors", grid=Grid(["Tag", "Noise", "RMS error", *others], tags)),
    ]


def fit_charts(spec: UnitSpec, fitted: Fitted) -> list[Section]:
    fit = fitted.parameters
    y, u = (np.vstack([getattr(s, part) for s in fit.stretches]) for part in ("y", "drives"))
    errors, times = np.vstack(fit.errors), spec.config.sample_time_s * np.arange(len(y))
    unit, unit_s = time_unit(times[-1])

    def line(name: str, role: Role, values: Array) -> Line:
        known = np.c_[times / unit_s, values][np.isfinite(values)]
        kept = thinned(known)
        return Line(
            name, reading_role(len(kept), len(known)) if role == "reading" else role, *kept.T
        )

    def chart(title: str, *lines: Line) -> Chart:
        label = f"Time in the data used, in {unit}"
        return Chart(title, lines, label, x_range=(0.0, times[-1] / unit_s))

    charts = []
    for (tag, entry), read, left in zip(spec.measurements.items(), y.T, errors.T, strict=True):
        both = line("Reading", "reading", read), line("Model", "value", read - left)
        residual = line("Reading less model", "reading", left), line("Zero", "setpoint", 0 * left)
        charts += [chart(title_of(tag, entry), *both), chart(f"Residual of {tag}", *residual)]
    drives = [
        chart(title_of(tag, entry), line("Recorded", "held", values))
        for (tag, entry), values in zip((spec.inputs | spec.disturbances).items(), u.T, strict=True)
    ]
    joined = [f"{len(fit.stretches)} stretches of data are laid end to end."]
    return [
        Section("Readings against the model", charts, joined * (len(fit.stretches) > 1)),
        Section("Inputs", drives),
    ]
