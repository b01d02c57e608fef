"""Finds where a table starts, and which of its columns hold what."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from steadyloop.errors import InputError, suggest
from steadyloop.records.cells import Row
from steadyloop.records.dates import is_stamp, split
from steadyloop.records.numbers import is_number

TIME = "time"

_TIME_WORDS = re.compile(r"time|date|stamp|zeit|datum|fecha|hora|heure|temps$|^ts?$|^sec|^elapsed")
_NAMES = ("varname", "name", "tag", "tagname", "tagpath", "variable", "point", "item", "signal")
_VALUES = ("varvalue", "value", "val", "wert", "floatvalue", "reading", "valor", "valeur")
_QUALITY = re.compile(r"(.*?)(quality|qualitycode|validity|status|statuscode|qualität)$")


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def find(name: str, candidates: Sequence[str]) -> int | None:
    """The one candidate that is `name`: but for case and spaces, or amid a path or a unit."""

    def bare(text: str) -> str:
        return re.sub(r"\[.*?\]|\(.*?\)", "", text)

    def leaf(text: str) -> str:
        parts = re.split(r"[./\\:]", bare(text))
        is_value = len(parts) > 1 and plain(parts[-1]) in ("value", "pv", "procvar")
        return plain(parts[-1 - is_value])

    wanted = plain(name)
    for matches in (
        lambda text: text in (name, f"'{name}"),
        lambda text: plain(text) == wanted,
        lambda text: plain(bare(text)) == wanted,
        lambda text: leaf(text) == wanted,
    ):
        found = [i for i, text in enumerate(candidates) if matches(text)]  # type: ignore[no-untyped-call]
        if len(found) > 1:
            rivals = " and ".join(repr(candidates[i]) for i in found[:2])
            raise InputError(f"{name!r} could be {rivals}; settle it with --map TAG=COLUMN")
        if found:
            return found[0]
    return None


@dataclass(frozen=True)
class Layout:
    """`time` is one column, or a date's and a time's. A long table has `name` and `value`."""

    start: int
    headings: list[str]
    time: tuple[int, ...]
    time_unit: str
    name: int | None = None
    value: int | None = None

    def column(self, wanted: str) -> int | None:
        """By its heading, or else by its number from 1."""
        found = find(wanted, ["" if i in self.time else h for i, h in enumerate(self.headings)])
        return _by_number(wanted, len(self.headings)) if found is None else found

    def quality_of(self, column: int) -> int | None:
        """A column of its own, else the nameless one that follows it, else the whole row's."""
        owners = {
            i: match[1]
            for i, heading in enumerate(self.headings)
            if i != column and (match := _QUALITY.fullmatch(plain(heading)))
        }
        own = plain(self.headings[column]).removesuffix("value")
        named = [i for i, owner in owners.items() if owner and owner == own]
        nameless = [i for i, owner in owners.items() if not owner]
        shared = nameless if len(nameless) == 1 else [i for i in nameless if i == column + 1]
        return next(iter(named or shared), None)


def find_layout(rows: Sequence[Row], tags: Sequence[str], mapping: Mapping[str, str]) -> Layout:
    """From the first rows of a file."""
    start = next((i for i in range(len(rows)) if _starts_data(rows[i : i + 3])), None)
    if start is None:
        raise InputError("there is no table with times and values in it")
    width = max(len(cells) for _, cells in rows[start : start + 3])
    wanted = {plain(name) for name in (*tags, *mapping.values())}

    def likeness(i: int) -> tuple[int, int]:
        names = [plain(cell) for cell in rows[i][1] if cell]
        known = sum(
            n in wanted or n in _NAMES + _VALUES or bool(_TIME_WORDS.search(n)) for n in names
        )
        return known, len(names)

    above = [i for i in range(start) if sum(map(bool, rows[i][1])) >= max(width // 2, 2)]
    top = max(reversed(above), key=likeness, default=None)
    headings = [] if top is None else rows[top][1]
    headings = [*headings, *[""] * (width - len(headings))]
    data = [[*cells, *[""] * len(headings)] for _, cells in rows[start : start + 20]]
    time = _time_columns(headings, data, wanted, mapping.get(TIME))
    units = [cells for _, cells in rows[start if top is None else top + 1 : start]]
    unit = " ".join(cells[time[0]] for cells in (headings, *units) if len(cells) > time[0])

    def named(options: Sequence[str]) -> int | None:
        return next((i for i, heading in enumerate(headings) if plain(heading) in options), None)

    name, value = named(_NAMES), named(_VALUES)
    if name is None or value is None:
        return Layout(start, headings, time, unit)
    return Layout(start, headings, time, unit, name, value)


def _starts_data(rows: Sequence[Row]) -> bool:
    """Two cells or more that are times or numbers, and the same shape in the rows that follow."""

    def timed(cells: list[str]) -> list[int]:
        return [i for i, cell in enumerate(cells) if is_number(cell) or is_stamp(cell)]

    first = timed(rows[0][1])
    stamped = first[:1] == [0] and is_stamp(rows[0][1][0]) and len(rows[0][1]) > 1
    followed = all(set(first[:1]) <= set(timed(cells)) for _, cells in rows[1:2])
    return (len(first) > 1 or stamped or (first == [0] and len(rows[0][1]) > 1)) and followed


def _time_columns(
    headings: list[str], data: list[list[str]], tags: set[str], chosen: str | None
) -> tuple[int, ...]:
    if chosen:
        found = find(chosen, headings)
        if (found := _by_number(chosen, len(headings)) if found is None else found) is None:
            raise InputError(f"--map time: there is no {chosen!r}; {suggest(chosen, headings)}")
        return (found,)
    stamps = [
        i
        for i in range(len(headings))
        if sum(is_stamp(row[i]) and not row[i].isdigit() for row in data) > len(data) / 2
    ]
    if stamps:
        clocks = [i for i in stamps if not split(data[0][i]).day]
        dates = [i for i in stamps if i not in clocks and ":" not in data[0][i]]
        midnights = [i for i in stamps if all(row[i].endswith("T00:00:00") for row in data)]
        return (
            ((dates or midnights)[0], clocks[0])
            if clocks and (dates or midnights)
            else (stamps[0],)
        )
    for i, heading in enumerate(headings):
        bare = plain(re.sub(r"\[.*?\]|\(.*?\)|_s$", "", heading))
        if _TIME_WORDS.search(bare) and plain(heading) not in tags:
            return (i,)
    if any(headings):
        raise InputError("no column holds the time; name it with --map time=COLUMN")
    return (0,)


def _by_number(text: str, width: int) -> int | None:
    return int(text) - 1 if text.isascii() and text.isdigit() and 0 < int(text) <= width else None
