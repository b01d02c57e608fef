"""Answers HistoryRead with raw values from the journal, a page at a time."""

import sqlite3
import struct
from datetime import UTC, datetime
from functools import partial
from typing import Any

from asyncua import ua

from steadyloop.journal.desk import Desk
from steadyloop.scada.base import BaseServer

_LONGEST_PAGE = 1000
_CURSOR = struct.Struct("<qq")  # the last value's time and row; the server keeps nothing
_UNSET = datetime(1601, 1, 2, tzinfo=UTC)
_FAR = 2**62


class History:
    """`keys` are the nodes that have a history, below `unit`."""

    def __init__(self, server: BaseServer, desk: Desk, unit: str, keys: list[str]) -> None:
        self._server, self._desk, self._unit, self._keys = server, desk, unit, keys

    async def build(self) -> None:
        server = self._server
        for key in self._keys:
            await server.mark_historizing(f"{self._unit}.{key}")
            server.offer.histories[server.node_id((self._unit, key))] = partial(self._read, key)

    async def _read(self, key: str, params: Any, node: Any) -> Any:
        details = params.HistoryReadDetails
        if params.ReleaseContinuationPoints:
            return ua.HistoryReadResult()
        if not isinstance(details, ua.ReadRawModifiedDetails) or details.IsReadModified:
            return _failed("BadHistoryOperationUnsupported")
        start, end = _microseconds(details.StartTime), _microseconds(details.EndTime)
        backwards = start is None or (end is not None and end < start)
        if start is None:
            start, end = _FAR if end is None else end, None
        cursor = (start, _FAR if backwards else -1)
        if node.ContinuationPoint:
            if len(node.ContinuationPoint) != _CURSOR.size:
                return _failed("BadContinuationPointInvalid")
            cursor = _CURSOR.unpack(node.ContinuationPoint)
        if end is None or end == start:
            end = (-_FAR if backwards else _FAR) if end is None else end + 1
        page = min(details.NumValuesPerNode or _LONGEST_PAGE, _LONGEST_PAGE)
        try:
            points = await self._desk.read(
                lambda journal: journal.history(key, cursor, end, backwards, page + 1)
            )
        except (sqlite3.Error, OSError):
            return _failed("BadDataUnavailable")
        name = f"{self._unit}.{key}"
        values = [
            self._server.data_value(
                name, p.value, datetime.fromtimestamp(p.time_us / 1e6, UTC), p.substitute
            )
            for p in points[:page]
        ]
        return ua.HistoryReadResult(
            ua.StatusCode(ua.StatusCodes.Good if values else ua.StatusCodes.GoodNoData),
            _CURSOR.pack(points[page - 1].time_us, points[page - 1].row)
            if len(points) > page
            else None,
            ua.HistoryData(values),
        )


def _microseconds(when: datetime | None) -> int | None:
    return None if when is None or when < _UNSET else round(when.timestamp() * 1e6)


def _failed(status: str) -> Any:
    return ua.HistoryReadResult(ua.StatusCode(getattr(ua.StatusCodes, status)))
