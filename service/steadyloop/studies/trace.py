"""Writes a run as CSV, a row a scan."""

import csv
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from steadyloop.config.spec import UnitSpec
from steadyloop.errors import InputError, RunError
from steadyloop.studies.simulate import Step


@contextmanager
def trace_file(path: Path, spec: UnitSpec) -> Iterator[Callable[[Step], None]]:
    """Give a function that adds a row. An older file stays until the new one is complete."""
    tags, controlled = [*spec.tags], [*spec.config.controlled]
    header = [
        "time_s",
        *tags,
        *(f"{tag}.setpoint" for tag in controlled),
        *(f"{tag}.true" for tag in tags),
        "mode",
    ]

    def add(step: Step) -> None:
        outputs = step.outputs
        row = [
            step.time_s,
            *(outputs.values[tag] for tag in tags),
            *(outputs.settings[f"CV.{tag}.Setpoint"] for tag in controlled),
            *(step.truth[tag] for tag in tags),
            int(outputs.mode),
        ]
        writer.writerow("" if math.isnan(value) else value for value in row)

    in_place = path.exists() and not path.is_file()  # a pipe or device cannot be replaced
    target = path if in_place else path.resolve()
    draft = path if in_place else target.with_name(f"{target.name}.{os.getpid()}.part")
    try:
        with draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(map(_as_text, header))
            failure = None
            try:
                yield add
            except RunError as error:  # the rows up to a runaway show how it came about
                failure = error
        if not in_place:
            draft.replace(target)
        if failure:
            raise failure
    except OSError as error:
        raise InputError(f"--out: {path} cannot be written: {error.strerror}") from error
    finally:
        if not in_place and draft.exists():
            draft.unlink()


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a tag's name as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
