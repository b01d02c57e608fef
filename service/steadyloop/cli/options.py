"""Arguments and options that several commands share."""

import re
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from steadyloop.errors import InputError


def _speed(value: float | None) -> float | None:
    if value is not None and not 1e-6 <= value <= 1e6:
        raise typer.BadParameter(f"{value:g} is not a number between 1e-6 and 1e6")
    return value


UnitArgument = Annotated[
    str, typer.Argument(metavar="UNIT", help="A shipped unit's name, or the path of a unit.toml.")
]
ScenarioOption = Annotated[
    str | None,
    typer.Option(
        "--scenario", metavar="NAME_OR_FILE", help="One of the unit's scenarios, or a file."
    ),
]
SeedOption = Annotated[int, typer.Option("--seed", min=0, help="Seed of the simulated noise.")]
SpeedOption = Annotated[
    float | None,
    typer.Option(
        "--speed", metavar="X", callback=_speed, help="Run X times faster than real time."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a key of unit.toml. Repeatable."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
PlotOption = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE.png", help="Plot to a PNG, SVG or PDF file.")
]


def result_path(out: Path | None, unit: str, kind: str) -> Path:
    """`out`, or else a settings file named after the unit."""
    if out and out.is_dir():
        raise InputError(f"--out: {out} is a folder; name a file")
    return out or Path(re.sub(r"[^\w-]", "_", unit) + f"-{kind}.toml")


def plain_console(stderr: bool = False) -> Console:
    """For results: users' names in them are never taken for markup."""
    return Console(markup=False, emoji=False, highlight=False, stderr=stderr)
