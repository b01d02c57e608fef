"""Writes a run as CSV, a row a scan."""

import csv
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from steadyloop.config.spec import UnitSpec
from steadyloop.scan.heading import tag_targets
from steadyloop.scan.types import Margin
from steadyloop.studies.files import as_text, replacing
from steadyloop.studies.simulate import Step

_OF_A_TARGET = ("target", "binding_limit", "given_up", "shadow_price")


@contextmanager
def trace_file(
    path: Path, spec: UnitSpec, simulated: bool = True
) -> Iterator[Callable[[Step], None]]:
    """Give a function that adds a row. An older file stays until the new one is complete."""
    columns = _columns(spec, simulated)

    targeted = [*spec.inputs, *spec.config.controlled] if simulated else []

    def add(step: Step) -> None:
        row = [value_of(step) for value_of in columns.values()]
        for target in tag_targets(spec, step.outputs).values() if targeted else ():
            row += [target.value, int(target.binding), target.given_up, target.price]
        writer.writerow("" if math.isnan(value) else value for value in row)

    with replacing(path, "--out") as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        more = [f"{tag}.{part}" for tag in targeted for part in _OF_A_TARGET]
        writer.writerow(map(as_text, [*columns, *more]))
        yield add


def _columns(spec: UnitSpec, simulated: bool) -> dict[str, Callable[[Step], float]]:
    def value(tag: str, step: Step) -> float:
        return step.outputs.values.get(tag, math.nan)

    def truth(tag: str, step: Step) -> float:
        return step.truth[tag]

    def setting(key: str, step: Step) -> float:
        return step.outputs.settings.get(key, math.nan)

    def working(tag: str, step: Step) -> float:
        return step.outputs.setpoint(tag)

    def margin(tag: str, end: int, step: Step) -> float:
        return step.outputs.margins.get(tag, Margin())[end]

    config = spec.config
    columns: dict[str, Callable[[Step], float]] = {"time_s": lambda step: step.time_s}
    columns |= {tag: partial(value, tag) for tag in spec.tags}
    columns |= {f"{tag}.setpoint": partial(setting, f"CV.{tag}.Setpoint") for tag in spec.setpoints}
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
    moving = (tag for tag, cv in config.controlled.items() if cv.moves)
    columns |= {f"{tag}.working_setpoint": partial(working, tag) for tag in moving}
    for tag in config.controlled if spec.robust_to else ():
        for i, end in enumerate(Margin._fields):
            columns[f"{tag}.{end}_margin"] = partial(margin, tag, i)
    return columns
