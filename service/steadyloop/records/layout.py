"""Finds where a table starts, and which of its columns hold what."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from steadyloop.errors import InputError, suggest
from steadyloop.records.cells import Row
from steadyloop.records.dates import is_stamp, split
from steadyloop.records.names import bare, find, leaf, plain
from steadyloop.records.numbers import is_number

ROLES = ("time", "name", "value", "quality")
"""What --map can name, beside the tags."""

_TIME_HEADINGS = [  # the surest first
    re.compile(pattern)
    for pattern in (
        r"(time|date|datetime|timestamp|tstamp|zeit|datum|temps|tiempo)(s|ms|us|sec|min|h)?",
        r"(elapsed|time|zeit|date|fecha|hora|heure).*|.*stamp",
        r"ts?|tmin|sec|secs|seconds|minutes|hours",
    )
]
_NAMES = ("varname", "name", "tag", "tagname", "tagpath", "variable", "point", "item", "messstelle")
_VALUES = (
    "varvalue",
    "value",
    "val",
    "wert",
    "messwert",
    "floatvalue",
    "reading",
    "valor",
    "valeur",
)

Clock = tuple[int, ...]
"""One column of times, or a date's and a time's."""


@dataclass(frozen=True)
class Layout:
    """`units` is each column's heading and what stands under it. A long table has a `name`."""

    start: int
    headings: list[str]
    units: list[str]
    clocks: list[Clock]
    name: int | None
    value: int | None

    def column(self, wanted: str) -> int | None:
        timed = {i for clock in self.clocks for i in clock}
        return _column(wanted, ["" if i in timed else h for i, h in enumerate(self.headings)])

    def clock_of(self, column: int) -> Clock:
        """Where tags have times of their own, each has them to its left."""
        before = [clock for clock in self.clocks if clock[0] < column and self.name is None]
        return before[-1] if before else self.clocks[0]


def find_layout(rows: Sequence[Row], tags: Sequence[str], mapping: Mapping[str, str]) -> Layout:
    """From the first rows of a file."""
    wanted = {plain(name) for name in (*tags, *mapping.values())}

    def likeness(i: int) -> tuple[int, int]:
        cells = [cell for cell in rows[i][1] if cell and not is_number(cell)]
        known = sum(bool({plain(c), leaf(c)} & {*wanted, *_NAMES, *_VALUES}) for c in cells)
        return 2 * known + any(_time_rank(cell) is not None for cell in cells), len(cells)

    starts = [i for i in range(len(rows)) if _starts_data(rows[i : i + 2])]
    if not starts:
        raise InputError("there is no table with times and values in it")
    # Title lines can hold dates and numbers too, but not after the headings.
    titled = next((i for i in range(len(rows)) if i not in starts and likeness(i)[0] > 2), -1)
    start = next((i for i in starts if i > titled), starts[0]) if titled < 20 else starts[0]
    width = max(len(cells) for _, cells in rows[start : start + 3])
    above = [i for i in range(start) if sum(map(bool, rows[i][1])) >= max(width // 2, 2)]
    top = max(reversed(above), key=likeness, default=None)
    headings = [] if top is None else rows[top][1]
    headings = [*headings, *[""] * (width - len(headings))]
    under = [cells for _, cells in rows[start if top is None else top + 1 : start]]
    units = [" ".join([h, *(c[i] for c in under if i < len(c))]) for i, h in enumerate(headings)]
    data = [[*cells, *[""] * len(headings)] for _, cells in rows[start : start + 20]]
    chosen = {role: chosen_column(role, mapping, tags, headings) for role in ROLES[:3]}

    def named(role: str, options: Sequence[str]) -> int | None:
        found = (i for i, heading in enumerate(headings) if plain(heading) in options)
        return next(found, None) if chosen[role] is None else chosen[role]

    name, value = named("name", _NAMES), named("value", _VALUES)
    clocks = _clocks(headings, data, {plain(tag) for tag in tags}, chosen["time"])
    return Layout(start, headings, units, clocks, None if value is None else name, value)


def chosen_column(
    role: str, mapping: Mapping[str, str], tags: Sequence[str], headings: Sequence[str]
) -> int | None:
    if role not in mapping or role in tags:
        return None
    if (found := _column(mapping[role], headings)) is None:
        hint = suggest(mapping[role], headings)
        raise InputError(f"--map {role}: there is no {mapping[role]!r}; {hint}")
    return found


def _column(wanted: str, headings: Sequence[str]) -> int | None:
    """By its heading, or else by its number from 1."""
    numbered = wanted.isascii() and wanted.isdigit() and 0 < int(wanted) <= len(headings)
    found = find(wanted, headings)
    return int(wanted) - 1 if found is None and numbered else found


def _starts_data(rows: Sequence[Row]) -> bool:
    """Two cells or more that are times or numbers, and the same shape in the row that follows."""

    def timed(cells: list[str]) -> list[int]:
        return [i for i, cell in enumerate(cells) if is_number(cell) or is_stamp(cell)]

    first = timed(rows[0][1])
    followed = all(set(first[:1]) <= set(timed(cells)) for _, cells in rows[1:])
    return (len(first) > 1 or (first == [0] and len(rows[0][1]) > 1)) and followed


def _time_rank(heading: str) -> int | None:
    name = plain(bare(heading))
    return next((rank for rank, known in enumerate(_TIME_HEADINGS) if known.fullmatch(name)), None)


def _clocks(
    headings: list[str], data: list[list[str]], tags: set[str], chosen: int | None
) -> list[Clock]:
    def holds_stamps(i: int) -> bool:
        cells = [row[i] for row in data if row[i]]
        allowed = _time_rank(headings[i]) is not None  # a count can look like 20240115
        return sum(is_stamp(c) and (allowed or not c.isdigit()) for c in cells) > len(cells) / 2

    stamps = {
        i: [split(row[i]) for row in data if row[i]]
        for i in range(len(headings))
        if holds_stamps(i)
    }
    times = [i for i, found in stamps.items() if not found[0].day]
    dates = [
        i for i, found in stamps.items() if i not in times and not any(s.seconds for s in found)
    ]
    clocks: list[Clock] = [(i,) for i in stamps if i not in times]
    for i in times if dates else ():
        date = min(dates, key=lambda j: abs(i - j - 0.5))
        clocks = sorted([(date, i), *(clock for clock in clocks if clock != (date,))])
    clocks = clocks or [(i,) for i in times]
    if chosen is not None:
        return [next((clock for clock in clocks if chosen in clock), (chosen,))]
    if clocks:
        return clocks
    ranks = {i: _time_rank(h) for i, h in enumerate(headings) if plain(h) not in tags}
    if known := [rank for rank in ranks.values() if rank is not None]:
        best = [i for i, rank in ranks.items() if rank == min(known)]
        return [(i,) for i in best if headings[i].rstrip(".0123456789") == headings[best[0]]] or [
            (best[0],)
        ]
    if any(headings):
        raise InputError("no column holds the time; name it with --map time=COLUMN")
    return [(0,)]
