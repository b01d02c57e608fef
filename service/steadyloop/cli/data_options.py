"""The options that settle how a data file is read."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from steadyloop.cli.options import plain_console
from steadyloop.errors import InputError

if TYPE_CHECKING:
    from steadyloop.config.spec import UnitSpec
    from steadyloop.records.reader import Reading
    from steadyloop.records.samples import Samples


class DateOrder(StrEnum):
    dmy = "dmy"
    mdy = "mdy"
    ymd = "ymd"


class Decimal(StrEnum):
    point = "point"
    comma = "comma"


class TimeUnit(StrEnum):
    ms = "ms"
    s = "s"
    min = "min"
    h = "h"
    d = "d"


TimeUnitOption = Annotated[TimeUnit | None, typer.Option(help="Of times that are plain numbers.")]
MapOption = Annotated[
    list[str] | None,
    typer.Option("--map", metavar="TAG=COLUMN", help="A tag's column, or the time's. Repeatable."),
]
TimezoneOption = Annotated[
    str | None, typer.Option(metavar="ZONE", help="The zone of the file's clock: Europe/Berlin.")
]
DateOrderOption = Annotated[DateOrder | None, typer.Option(help="How to read 01/02/03.")]
DecimalOption = Annotated[Decimal | None, typer.Option(help="The decimal mark.")]
EncodingOption = Annotated[str | None, typer.Option(metavar="NAME", help="Such as cp1251.")]
SheetOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="A workbook's sheet. [default: the longest]")
]


def reading(
    maps: list[str] | None,
    timezone: str | None,
    date_order: DateOrder | None,
    decimal: Decimal | None,
    encoding: str | None,
    sheet: str | None,
    time_unit: TimeUnit | None,
) -> "Reading":
    from steadyloop.records.reader import Reading

    mapping = {}
    for item in maps or ():
        tag, _, column = (part.strip() for part in item.partition("="))
        if not (tag and column):
            raise InputError(f"--map {item}: write it as TAG=COLUMN, such as T1='Temperature 1'")
        mapping["time" if tag == "time_s" else tag] = column
    mark = {Decimal.point: ".", Decimal.comma: ","}[decimal] if decimal else None
    return Reading(
        mapping,
        timezone,
        date_order.value if date_order else None,
        mark,
        encoding,
        sheet,
        time_unit,
    )


def load_samples(path: Path, spec: "UnitSpec", how: "Reading") -> "Samples":
    """Read a file, and say what was dropped."""
    from steadyloop.records.samples import read_samples

    samples = read_samples(path, spec, how)
    for note in samples.notes:
        plain_console(stderr=True).print(f"{path}: {note}", soft_wrap=True)
    return samples
