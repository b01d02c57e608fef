"""Keeps rows of numbers for charts, in bounded memory and with no peak lost."""

from collections.abc import Sequence

import numpy as np

from steadyloop.model.arrays import Array

_MOST_ROWS = 3000


class RecentRows:
    """The last `length` rows."""

    def __init__(self, length: int, width: int) -> None:
        self._table, self._count = np.full((length, width), np.nan), 0

    def add(self, row: Sequence[float]) -> None:
        self._table[self._count % len(self._table)] = row
        self._count += 1

    def last(self, count: int) -> Array:
        first = max(self._count - min(count, len(self._table)), 0)
        return self._table[np.arange(first, self._count) % len(self._table)]


class AllRows:
    """Every row of a run of any length, thinned further as it grows."""

    def __init__(self, width: int) -> None:
        self._table, self._fresh = np.empty((0, width)), list[Sequence[float]]()
        self._group = 2  # rows that a pair in the table stands for

    def add(self, row: Sequence[float]) -> None:
        self._fresh.append(row)
        if len(self._fresh) >= max(self._group, 256):
            self._table, self._fresh = self.table(), []
            if len(self._table) > _MOST_ROWS:
                self._table, self._group = _extremes(self._table, 4), 2 * self._group

    def table(self) -> Array:
        fresh = np.reshape(self._fresh, (-1, self._table.shape[1]))
        return np.vstack([self._table, _extremes(fresh, self._group)])


def thinned(table: Array, most_rows: int = _MOST_ROWS) -> Array:
    return _extremes(table, -(-2 * len(table) // most_rows))


def _extremes(table: Array, group: int) -> Array:
    """Two rows for each `group`: every column's least and greatest value, in their order."""
    if group <= 2 or not len(table):
        return table
    padded = np.vstack([table, np.tile(table[-1], (-len(table) % group, 1))])
    groups = padded.reshape(-1, group, table.shape[1])
    missing = np.isnan(groups)
    places = [
        np.where(missing, np.inf, groups).argmin(axis=1),
        np.where(missing, -np.inf, groups).argmax(axis=1),
    ]
    order = np.sort(np.stack(places, axis=1), axis=1)
    return np.take_along_axis(groups, order, axis=1).reshape(-1, table.shape[1])
