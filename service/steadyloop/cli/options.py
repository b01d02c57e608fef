"""Arguments and options that several commands share."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.table import Table

from steadyloop.errors import InputError, suggest

if TYPE_CHECKING:
    from steadyloop.config.spec import UnitSpec
    from steadyloop.display.chart import Section

_AIMED = re.compile(r"""([^="']+?):([^=]+=.*)""", re.DOTALL)


def _speed(value: float | None) -> float | None:
    if value is not None and not 1e-6 <= value <= 1e6:
        raise typer.BadParameter(f"{value:g} is not a number between 1e-6 and 1e6")
    return value


UnitArgument = Annotated[
    str, typer.Argument(metavar="UNIT", help="A shipped unit's name, or the path of a unit.toml.")
]
UnitsArgument = Annotated[
    list[str],
    typer.Argument(
        metavar="UNIT...",
        help="Shipped units' names, or paths of unit.toml. --set NAME:KEY=VALUE is for one alone.",
    ),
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
ReportOption = Annotated[
    Path | None, typer.Option("--report", metavar="FILE.html", help="Write a page with charts.")
]


def load_units(units: list[str], overrides: list[str] | None) -> list["UnitSpec"]:
    """A --set goes to all of the units, unless it starts with one's name and a colon."""
    from steadyloop.config.spec import load_unit

    aimed = [(item, _AIMED.match(item)) for item in overrides or ()]
    shared, specs, names = [item for item, match in aimed if not match], [], []
    for unit in units:
        spec = load_unit(unit, shared)
        names.append(spec.config.name)
        own = [match[2] for _, match in aimed if match and match[1] == spec.config.name]
        specs.append(load_unit(unit, shared + own) if own else spec)
    for item, match in aimed:
        if match and match[1] not in names:
            raise InputError(f"--set {item}: no unit is {match[1]!r}; {suggest(match[1], names)}")
    for i, spec in enumerate(specs):
        if twins := [other for other in specs[:i] if other.config.name == spec.config.name]:
            raise spec.error("name", f"{twins[0].source.path} is called {spec.config.name!r} too")
    return specs


def result_path(out: Path | None, unit: str, kind: str) -> Path:
    """`out`, or else a settings file named after the unit."""
    if out and out.is_dir():
        raise InputError(f"--out: {out} is a folder; name a file")
    return out or Path(re.sub(r"[^\w-]", "_", unit) + f"-{kind}.toml")


def plain_console(stderr: bool = False) -> Console:
    """For results: users' names in them are never taken for markup."""
    return Console(markup=False, emoji=False, highlight=False, stderr=stderr)


def print_tables(sections: Iterable["Section"]) -> None:
    for section in sections:
        if section.grid:
            table = Table(*section.grid.columns, title=section.title, title_justify="left")
            for row in section.grid.rows:
                table.add_row(*row)
            plain_console().print(table)
        for note in section.notes:
            print(note)
