"""Writes a run as CSV, a row a scan."""

import csv
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from steadyloop.config.spec import UnitSpec
from steadyloop.studies.files import as_text, replacing
from steadyloop.studies.simulate import Step


@contextmanager
def trace_file(
    path: Path, spec: UnitSpec, simulated: bool = True
) -> Iterator[Callable[[Step], None]]:
    """Give a function that adds a row. An older file stays until the new one is complete."""
    columns = _columns(spec, simulated)

    def add(step: Step) -> None:
        row = (value_of(step) for value_of in columns.values())
        writer.writerow("" if math.isnan(value) else value for value in row)

    with replacing(path, "--out") as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, columns))
        yield add


def _columns(spec: UnitSpec, simulated: bool) -> dict[str, Callable[[Step], float]]:
    def value(tag: str, step: Step) -> float:
        return step.outputs.values.get(tag, math.nan)

    def truth(tag: str, step: Step) -> float:
        return step.truth[tag]

    def setting(key: str, step: Step) -> float:
        return step.outputs.settings.get(key, math.nan)

    config = spec.config
    columns: dict[str, Callable[[Step], float]] = {"time_s": lambda step: step.time_s}
    columns |= {tag: partial(value, tag) for tag in spec.tags}
    columns |= {
        f"{tag}.setpoint": partial(setting, f"CV.{tag}.Setpoint") for tag in config.controlled
    }
    columns |= {f"{tag}.true": partial(truth, tag) for tag in spec.tags if simulated}
    columns["mode"] = lambda step: int(step.outputs.mode)
    if config.classifier:
        name = config.classifier.parameter
        columns[f"{name}.class"] = lambda step: (
            c.level if (c := step.outputs.classification) else math.nan
        )
        if simulated:
            columns[f"{name}.level"] = lambda step: step.level
    for tag in config.controller.loops if config.self_tuning else ():
        columns |= {
            f"{tag}.{gain}": partial(setting, f"Tuning.{tag}_{gain}") for gain in ("Kp", "tau_i")
        }
    return columns
