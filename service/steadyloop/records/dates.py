"""Dates and times of day, in any usual spelling, as seconds on the file's own clock."""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import date
from functools import cache
from typing import NamedTuple

import numpy as np

from steadyloop.errors import InputError
from steadyloop.model.arrays import Array

DAY_S = 86400.0
ORDERS = ("dmy", "mdy", "ymd")

_CLOCK = re.compile(
    r"(?<!\d)(\d{1,4}):(\d\d)(?::(\d\d)(?:[.,:](\d+))?)?\s*(?:([ap])\.?\s?m\b\.?)?"
    r"\s*(z\b|utc|gmt)?\s*(?:([+-])(\d\d?):?(\d\d)?$)?",
    re.IGNORECASE,
)
_DOTTED_CLOCK = re.compile(r"(?<=\d[\sT])(\d{1,2})\.(\d\d)(?:\.(\d\d))?(?=$|[.,]\d{3}|\s*[AaPp])")
_COMPACT = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)[T _]?(\d\d)(\d\d)(\d\d)?(?!\d)")
_HALVES = {"上午": "a", "午前": "a", "오전": "a", "下午": "p", "午後": "p", "오후": "p"}
_LANGUAGES = "en de fr es it pt nl sv da nb fi pl cs ru tr"
_EPOCH = date(1970, 1, 1).toordinal()


class Stamp(NamedTuple):
    """`day` is the text of the date, and `offset_s` is NaN where no zone is written."""

    day: str
    seconds: float
    offset_s: float


def split(cell: str) -> Stamp:
    if ":" not in cell:
        cell = _COMPACT.sub(lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00")), cell)
        cell = _DOTTED_CLOCK.sub(lambda m: ":".join(m.groups("00")), cell)
    if (clock := _CLOCK.search(cell)) is None:
        return Stamp(cell, 0.0, math.nan)
    hour, minute, second, fraction, half, utc, sign, off_hours, off_minutes = clock.groups()
    half = half or (not cell.isascii() and next((_HALVES[w] for w in _HALVES if w in cell), None))
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{fraction or 0}")
    offset = 0.0 if utc else math.nan
    if sign:
        offset = float(f"{sign}1") * (3600 * int(off_hours) + 60 * int(off_minutes or 0))
    day = f"{cell[: clock.start()].rstrip('T')} {cell[clock.end() :]}".strip()
    return Stamp(
        day, seconds if (seconds <= DAY_S or not day) and int(minute) < 60 else math.nan, offset
    )


def is_stamp(cell: str) -> bool:
    stamp = split(cell)
    return any(_day_number(stamp.day, order) is not None for order in ORDERS) or (
        bool(cell) and not stamp.day
    )


def read_stamps(
    cells: Sequence[str], order: str | None, first_day: float | None = None
) -> tuple[Array, Array, str | None]:
    """Seconds since 1970 as written, each one's offset from UTC, and any assumption made.

    `first_day` is the first date as days since 1970, where the file gives it another way too.
    """
    days: dict[str, int] = {}
    table = np.empty((len(cells), 3))
    for i, cell in enumerate(cells):
        day, seconds, offset = split(cell)
        table[i] = days.setdefault(day, len(days)), seconds if cell else math.nan, offset
    which, seconds_of_day, offsets = table[:, 0].astype(int), table[:, 1], table[:, 2]
    readings = {
        name: np.array([_day_number(day, name) for day in days], dtype=float)
        for name in ([order] if order else ORDERS)
    }
    counts = {name: np.isfinite(numbers[which]).sum() for name, numbers in readings.items()}
    if "" in days and not any(counts.values()):  # times of day alone
        timed = np.where(which == days[""], seconds_of_day, np.nan)
        if np.nanmax(timed, initial=0) <= DAY_S:
            timed[np.isfinite(timed)] = np.unwrap(timed[np.isfinite(timed)], period=DAY_S)
        return timed, offsets, None
    best = {name: readings[name] for name in readings if counts[name] == max(counts.values())}
    name, note = _choose(best, [*days], first_day)
    return DAY_S * best[name][which] + seconds_of_day, offsets, note


def _choose(
    readings: dict[str, Array], days: list[str], first_day: float | None
) -> tuple[str, str | None]:
    valid = {name: numbers[np.isfinite(numbers)] for name, numbers in readings.items()}
    first = next(iter(valid))
    spacing = [numbers - numbers[:1] for numbers in valid.values()]
    for name, numbers in valid.items():
        if len(numbers) and numbers[0] == first_day:
            return name, None
    if all(np.array_equal(spacing[0], other) for other in spacing):
        return first, None
    gaps = {name: np.diff(np.sort(numbers)).max() for name, numbers in valid.items()}
    unbroken = [name for name, gap in gaps.items() if gap <= 1]
    if len(unbroken) == 1:
        return unbroken[0], f"dates are read as {unbroken[0]}, the only order with no day missing"
    example = days[int(np.isfinite(readings[first]).argmax())]
    options = " or ".join(f"--date-order {name}" for name in readings)
    raise InputError(f"dates such as {example!r} read more than one way; give {options}")


def _day_number(text: str, order: str) -> int | None:
    """Days since 1970. A year in full or a month in words overrules `order`."""
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    words = re.findall(r"[^\W\d]+", _plain(text))
    if any(len(word) > 4 and word not in _months() and word not in _weekdays() for word in words):
        return None  # a footer, such as "Exported 2025-03-13"
    if len(numbers) == 2:
        months = [_months()[word] for word in words if word in _months()]
        if not months:
            return None
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        parts = {"d": day, "m": str(months[-1]), "y": year}  # a weekday may look like a month
    elif len(numbers) == 3:
        parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    else:
        return None
    if len(parts["y"]) not in (2, 4) or len(parts["d"]) > 2 or len(parts["m"]) > 2:
        return None
    try:
        full_year = int(parts["y"]) + 2000 * (len(parts["y"]) == 2)
        return date(full_year, int(parts["m"]), int(parts["d"])).toordinal() - _EPOCH
    except ValueError:
        return None


def _plain(text: str) -> str:
    return "".join(
        c for c in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(c)
    )


@cache
def _weekdays() -> set[str]:
    from babel.dates import get_day_names

    names = [n for language in _LANGUAGES.split() for n in get_day_names(locale=language).values()]
    return set(re.findall(r"\w+", _plain(" ".join(names))))


@cache
def _months() -> dict[str, int]:
    from babel.dates import get_month_names

    months = {"mrz": 3, "sept": 9}  # Windows spells these its own way
    for language in _LANGUAGES.split():
        for width in ("wide", "abbreviated"):
            for context in ("format", "stand-alone"):
                for number, name in get_month_names(width, context, language).items():
                    months.setdefault(_plain(name).rstrip("."), number)
    return months
