"""A CSV or xlsx file as rows of text, one at a time."""

import codecs
import csv
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from datetime import date, datetime, time, timedelta
from itertools import chain, islice
from pathlib import Path

from steadyloop.errors import InputError, suggest

MAX_BYTES = 512 * 2**20

Row = tuple[int, list[str]]
"""A line number and its cells."""

_SEPARATORS = "\t;,|"  # a comma may be a decimal mark, so it loses a tie
_SEQUEL = re.compile(r"\(.*\)|\[.*\]|\d+:\d\d\S*|[AP]M")
_SAMPLE_LINES = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Cells:
    """Iterate over it for the rows that are not blank. `separator` is known after the first."""

    def __init__(self, path: Path, encoding: str | None, sheet: str | None) -> None:
        self._path, self._encoding, self._sheet = path, encoding, sheet
        self.separator: str | None = None

    def __iter__(self) -> Iterator[Row]:
        try:
            _check_size(self._path.stat().st_size)
            with self._path.open("rb") as file:
                head = file.read(4096)
            if head.startswith(b"\xd0\xcf\x11\xe0"):
                raise InputError("this is an old or encrypted Excel file; save it as xlsx or CSV")
            rows = self._workbook() if head.startswith(b"PK\x03\x04") else self._text(head)
            for line, cells in rows:
                cells = [cell.strip() for cell in cells]
                if any(cells):
                    yield line, cells
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from error

    def _text(self, head: bytes) -> Iterator[Row]:
        encoding = self._encoding or self._find_encoding(head)
        try:
            with self._path.open(encoding=encoding, newline="") as file:
                lines = (line.lstrip("\ufeff") for line in file)
                first = list(islice(lines, _SAMPLE_LINES))
                if any("\0" in line for line in first):
                    raise InputError("this is neither text nor an xlsx workbook")
                self.separator = _find_separator(first)
                reader = csv.reader(
                    chain(first, lines), delimiter=self.separator, skipinitialspace=True
                )
                for cells in reader:
                    yield reader.line_num, _rejoined(cells) if self.separator == " " else cells
        except (UnicodeError, LookupError) as error:
            raise InputError(f"it is not {encoding} text; name its code with --encoding") from error
        except csv.Error as error:
            raise InputError(f"line {reader.line_num}: {error}; is a quote left open?") from error

    def _find_encoding(self, head: bytes) -> str:
        """Numbers and dates are the same in every legacy code page, so one stands for them all."""
        for mark, name in _MARKS.items():
            if head.startswith(mark):
                return name
        if head.count(0) > len(head) / 4:
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        decoder = codecs.getincrementaldecoder("utf-8")()
        with self._path.open("rb") as file:
            try:
                while block := file.read(2**20):
                    decoder.decode(block)
            except UnicodeDecodeError:
                return "latin-1"
        return "utf-8"

    def _workbook(self) -> Iterator[Row]:
        import openpyxl

        try:
            with zipfile.ZipFile(self._path) as archive:
                _check_size(sum(entry.file_size for entry in archive.infolist()) // 4)
            with (
                self._path.open("rb") as file,
                closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
            ):
                sheets = {sheet.title: sheet for sheet in book.worksheets}
                if self._sheet and self._sheet not in sheets:
                    raise InputError(f"--sheet: {self._sheet!r}: {suggest(self._sheet, sheets)}")
                sheet = sheets[self._sheet] if self._sheet else max(sheets.values(), key=_length)
                sheet.reset_dimensions()
                for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    yield line, [*map(_as_text, values)]
        except InputError:
            raise
        except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
            raise InputError(f"this is not a readable xlsx workbook: {error}") from error


def _rejoined(cells: list[str]) -> list[str]:
    """Spaces also stand before a heading's unit, and between a date and its time."""
    joined = cells[:1]
    for cell in cells[1:]:
        if _SEQUEL.fullmatch(cell):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"larger than {MAX_BYTES // 2**20} MiB; export fewer tags or days")


def _length(sheet: object) -> int:
    return getattr(sheet, "max_row", None) or 0


def _as_text(value: object) -> str:
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)


def _find_separator(lines: list[str]) -> str:
    """The one that splits the most lines into the same number of cells."""

    def agreement(separator: str) -> int:
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores.values())
    return next(s for s, score in scores.items() if score >= 0.8 * best) if best > 1 else " "
