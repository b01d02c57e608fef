"""The one reader: a file as a time series for each tag, and what was dropped on the way."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from steadyloop.errors import InputError, suggest
from steadyloop.model.arrays import Array
from steadyloop.records import clock, numbers
from steadyloop.records.cells import Cells, Row
from steadyloop.records.dates import DAY_S, is_stamp, read_stamps, split
from steadyloop.records.layout import Clock, Layout, chosen_column, find_layout
from steadyloop.records.names import find, plain
from steadyloop.records.quality import good_cells, quality_column

_LEADING_ROWS = 200
_MOST_SHOWN = 3


@dataclass(frozen=True)
class Reading:
    """What the user says about a file. `mapping` takes a tag, or a role, to a column."""

    mapping: Mapping[str, str] = field(default_factory=dict)
    timezone: str | None = None
    date_order: str | None = None
    decimal_mark: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    time_unit: str | None = None


class Series(NamedTuple):
    """Strictly rising times in seconds, and a value for each; NaN is a bad one."""

    times: Array
    values: Array


@dataclass(frozen=True)
class Recording:
    series: dict[str, Series]
    notes: list[str]


def read_recording(
    path: Path, tags: Sequence[str], how: Reading, optional: Sequence[str] = ()
) -> Recording:
    try:
        return _Reader(path, tags, optional, how).read()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


class _Reader:
    def __init__(
        self, path: Path, tags: Sequence[str], optional: Sequence[str], how: Reading
    ) -> None:
        self._cells, self._how = Cells(path, how.encoding, how.sheet), how
        self._required, self._tags = tags, [*tags, *optional]
        self._notes: list[str] = []

    def read(self) -> Recording:
        rows, how = iter(self._cells), self._how
        leading = list(islice(rows, _LEADING_ROWS))
        layout = find_layout(leading, self._tags, how.mapping)
        if layout.name is None or layout.value is None:
            sources = self._match([h for h in layout.headings if h], layout)
        else:
            sources = dict.fromkeys(self._tags, layout.value)
        qualities = {column: self._quality(layout, column) for column in sources.values()}
        clocks = {layout.clock_of(column) for column in qualities}
        wanted = {*chain(*clocks), *qualities, *qualities.values(), layout.name}
        lines, columns = self._collect(chain(leading[layout.start :], rows), wanted, layout)
        mark = how.decimal_mark or numbers.find_decimal_mark(
            [columns[i] for i in (*qualities, *chain(*clocks))], self._cells.separator
        )
        judged = sorted({i for i in qualities.values() if i is not None})
        good, note = good_cells(
            [columns[i] for i in judged], " ".join(layout.headings[i] for i in judged)
        )
        self._notes += [note] if note else []
        moments = {}
        for key in sorted(clocks):
            moments[key] = self._times(layout, key, columns, mark, leading[layout.start][1])
            self._check_times(moments[key][0], columns[key[-1]], lines, sparse=len(clocks) > 1)

        series = {}
        for tag, rows_of in self._rows_by_tag(layout, columns, sources, len(lines)).items():
            column, quality = sources[tag], qualities[sources[tag]]
            times, local = moments[layout.clock_of(column)]
            timed = rows_of[np.isfinite(times[rows_of])]
            cells = [columns[column][i] for i in timed]
            bad = [quality is not None and columns[quality][i] not in good for i in timed]
            values, filled = self._values(tag, cells, np.array(bad, dtype=bool), mark)
            utc = clock.to_utc(times[timed], how.timezone) if local else times[timed]
            if np.isfinite(values).any():
                series[tag] = self._in_order(tag, utc[filled], values[filled])
            elif tag in self._required:
                raise InputError(f"{tag} has no good value: each is text, or of bad quality")
        return Recording(series, self._notes)

    def _quality(self, layout: Layout, column: int) -> int | None:
        if self._how.mapping.get("quality") == "none":
            return None
        chosen = chosen_column("quality", self._how.mapping, self._tags, layout.headings)
        found = quality_column(layout.headings, column, long=layout.name is not None)
        return found if chosen is None else chosen

    def _values(
        self, tag: str, cells: list[str], bad: NDArray[np.bool_], mark: str
    ) -> tuple[Array, NDArray[np.bool_]]:
        """The numbers, and which rows say anything."""
        values, filled = numbers.to_numbers(cells, mark), np.array([*map(bool, cells)], dtype=bool)
        texts = Counter(cells[i] for i in np.flatnonzero(np.isnan(values) & filled))
        self._note([*texts.elements()], f"cells of {tag} are no number, so bad", map(repr, texts))
        self._note(values[bad], f"values of {tag} have bad quality", ())
        return np.where(bad, np.nan, values), filled | bad

    def _check_times(self, times: Array, cells: list[str], lines: list[int], sparse: bool) -> None:
        untimed = [i for i in np.flatnonzero(np.isnan(times)) if cells[i] or not sparse]
        if len(untimed) > np.isfinite(times).sum():
            raise InputError(
                f"line {lines[untimed[0]]}: {cells[untimed[0]]!r} is not a time that can be read; "
                "check --date-order and --map time=COLUMN, or export as 2025-03-13 14:30:00"
            )
        self._note(untimed, "rows with no time are dropped", (f"line {lines[i]}" for i in untimed))

    def _match(self, names: list[str], layout: Layout | None = None) -> dict[str, int]:
        """Each tag's column in `layout`, or with none, its place among `names`."""
        found = {}
        for tag in self._tags:
            wanted = self._how.mapping.get(tag, tag)
            place = layout.column(wanted) if layout else find(wanted, names)
            if place is not None:
                found[tag] = place
            elif tag in self._required or tag in self._how.mapping:
                hint = suggest(wanted, names[:40]) if names else "the columns have only numbers"
                raise InputError(
                    f"there is no {wanted!r} ({hint}); use --map {tag}=COLUMN, or for a row a "
                    "value, --map name=COLUMN --map value=COLUMN"
                )
        return found

    def _collect(
        self, rows: Iterator[Row], wanted: set[int | None], layout: Layout
    ) -> tuple[list[int], dict[int, list[str]]]:
        lines, too_wide, headings = [], [], set(layout.headings)
        columns: dict[int, list[str]] = {i: [] for i in wanted if i is not None}
        width = max((i + 1 for i, heading in enumerate(layout.headings) if heading), default=None)
        if width and self._cells.separator != ",":  # there a stray cell is no decimal comma
            width = len(layout.headings)
        for line, cells in rows:
            if width and any(cells[width:]):
                too_wide.append(line)
                continue
            if cells != layout.headings[: len(cells)] and set(cells) == headings:
                raise InputError(f"line {line} has the headings in another order; split the file")
            lines.append(line)
            for i, column in columns.items():
                column.append(cells[i] if i < len(cells) else "")
        if too_wide and (len(too_wide) > len(lines) / 100 or not lines):
            raise InputError(f"line {too_wide[0]} has more cells than there are headings")
        self._note(
            too_wide, "rows with too many cells are dropped", (f"line {n}" for n in too_wide)
        )
        return lines, columns

    def _times(
        self,
        layout: Layout,
        key: Clock,
        columns: dict[int, list[str]],
        mark: str,
        first_row: list[str],
    ) -> tuple[Array, bool]:
        """Seconds, and whether they are still on a local clock."""
        cells, unit = columns[key[0]], layout.units[key[-1]]
        if len(key) > 1:
            pairs = zip(cells, columns[key[1]], strict=True)
            cells = [f"{split(day).day} {time}" for day, time in pairs]
        if self._how.time_unit or not any(is_stamp(cell) for cell in cells[:20]):
            return clock.from_numbers(numbers.to_numbers(cells, mark), unit, self._how.time_unit)
        if "mm:ss" in unit.lower() and "h:mm" not in unit.lower():
            cells = [f"0:{cell}" for cell in cells]
        first_day = None
        for heading, cell in zip(layout.headings, first_row, strict=False):
            if plain(heading) == "timems":  # WinCC's: a millionth of it is a spreadsheet's day
                first_day = numbers.to_numbers([cell], mark)[0] // 1e6 - clock.EXCEL_1970
        times, offsets, note = read_stamps(cells, self._how.date_order, first_day)
        self._notes += [note] if note else []
        known = times[np.isfinite(times)]
        if layout.name is None and not (known % DAY_S).any() and len(known) > 1.5 * len(set(known)):
            raise InputError(
                "the dates have no time of day; export both in one column, as hh:mm:ss"
            )
        zoned = np.isfinite(offsets).sum() > np.isfinite(times).sum() / 2
        return (times - offsets, False) if zoned else (times, True)

    def _rows_by_tag(
        self, layout: Layout, columns: dict[int, list[str]], sources: dict[str, int], count: int
    ) -> dict[str, NDArray[np.intp]]:
        if layout.name is None:
            return dict.fromkeys(sources, np.arange(count))
        rows = defaultdict(list)
        for i, name in enumerate(columns[layout.name]):
            rows[name].append(i)
        names = [*rows]
        places = self._match(names)
        others = [name for i, name in enumerate(names) if i not in places.values()]
        self._note(others, "other names are passed over", map(repr, others))
        return {tag: np.array(rows[names[place]]) for tag, place in places.items()}

    def _in_order(self, tag: str, times: Array, values: Array) -> Series:
        if (np.diff(times) < 0).any() and (
            note := "the rows are put in time order"
        ) not in self._notes:
            self._notes.append(note)
        order = np.argsort(times, kind="stable")
        last = np.append(np.diff(times[order]) > 0, True)
        self._note(order[~last], f"values of {tag} give way to a later one of the same time", ())
        return Series(times[order][last], values[order][last])

    def _note(self, items: Sized, what: str, examples: Iterable[str]) -> None:
        if len(items):
            shown = ", ".join(islice(examples, _MOST_SHOWN))
            self._notes.append(f"{len(items)} {what}" + f" ({shown})" * bool(shown))
