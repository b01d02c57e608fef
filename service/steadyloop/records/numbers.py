"""Cells as numbers, with either decimal mark."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from steadyloop.errors import InputError
from steadyloop.model.arrays import Array

_NUMBER = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?\s*%?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACING = {ord(c): None for c in "' \u2019\u00a0\u202f%"} | {0x2212: "-"}
_GROUPED = {
    ".": re.compile(r"[+-]?\d{1,3}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?"),
}


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def find_decimal_mark(columns: Iterable[Sequence[str]], separator: str | None) -> str:
    """The mark that the cells show. 1,234 shows none, and nor does 1.234."""
    votes, doubtful = {".": 0, ",": 0}, None
    for column in columns:
        for cell in column[:: len(column) // 5000 + 1]:
            mark = max(".,", key=cell.rfind)
            if mark not in cell or not is_number(cell):
                continue
            if _EITHER.fullmatch(cell):
                doubtful = cell if mark == "," else doubtful
            else:
                votes[mark if cell.count(mark) == 1 else ".,".replace(mark, "")] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if doubtful and separator != ";":
        raise InputError(f"{doubtful!r} reads two ways; give --decimal point or --decimal comma")
    return "," if doubtful else "."


def to_numbers(cells: Sequence[str], mark: str) -> Array:
    """NaN for whatever is not a finite number."""
    other, grouped = ".,".replace(mark, ""), _GROUPED[mark]

    def convert(cell: str) -> float:
        if not is_number(cell):
            return math.nan
        cell = cell.translate(_SPACING)
        if other in cell and grouped.fullmatch(cell):
            cell = cell.replace(other, "")
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            return math.nan

    values = np.fromiter(map(convert, cells), float, len(cells))
    return np.where(np.isfinite(values), values, np.nan)
