"""The scan clock: absolute deadlines on the monotonic clock."""

import asyncio
import select
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

_COARSE_S = 0.002  # an event loop rounds its waits up to whole milliseconds


async def sleep_precisely(seconds: float) -> None:
    """The last of the wait blocks the event loop, which has nothing urgent to do before a scan."""
    end = time.monotonic() + seconds
    await asyncio.sleep(max(seconds - _COARSE_S, 0.0))
    if (left := end - time.monotonic()) > 0:
        select.select([], [], [], left)  # time.sleep fails where faketime sets the wall clock


class Tick(NamedTuple):
    """When a scan was due, how late it starts, and how many ticks were skipped before it."""

    due: float
    lateness: float
    missed: int


class ScanClock:
    """A tick that is over half a period old is skipped, so scans never come in a burst."""

    def __init__(
        self,
        period_s: float,
        now: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], Awaitable[None]] = sleep_precisely,
    ) -> None:
        self._period_s, self._now, self._sleep = period_s, now, sleep
        self._start = now()
        self._next = 0

    async def tick(self) -> Tick:
        index = max(self._next, round((self._now() - self._start) / self._period_s))
        await self._sleep(max(self._start + index * self._period_s - self._now(), 0.0))
        now = self._now()
        # The sleep itself may have overrun, as when the process was stopped.
        index = max(index, int((now - self._start) / self._period_s))
        due = self._start + index * self._period_s
        missed, self._next = index - self._next, index + 1
        return Tick(due, max(now - due, 0.0), missed)
