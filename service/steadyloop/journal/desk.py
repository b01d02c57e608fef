"""The front process's access to the journal, off its event loop."""

import asyncio
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from steadyloop.errors import InputError
from steadyloop.journal.store import Journal

T = TypeVar("T")

_PATIENCE_S = 5.0


class _Line:
    """One thread with one connection, which is opened again after a failure."""

    def __init__(self, path: Path) -> None:
        self._path, self._thread = path, ThreadPoolExecutor(1)
        self._journal: Journal | None = None

    async def run(self, work: Callable[[Journal], T]) -> T:
        async with asyncio.timeout(_PATIENCE_S):  # TimeoutError is an OSError
            return await asyncio.get_running_loop().run_in_executor(self._thread, self._run, work)

    def _run(self, work: Callable[[Journal], T]) -> T:
        try:
            self._journal = self._journal or Journal(self._path, writable=True, durable=True)
            return work(self._journal)
        except InputError as error:
            raise sqlite3.DatabaseError(str(error)) from error
        except sqlite3.Error:
            if self._journal:
                self._journal.close()
            self._journal = None
            raise


class Desk:
    """Reads have a line of their own, so that a long one does not hold up an operator."""

    def __init__(self, path: Path) -> None:
        self._reads, self._writes = _Line(path), _Line(path)

    async def read(self, work: Callable[[Journal], T]) -> T:
        return await self._reads.run(work)

    async def write(self, work: Callable[[Journal], T]) -> T:
        """Returns once the change is on the disk. Raises sqlite3.Error or OSError."""
        return await self._writes.run(work)

    async def try_write(self, work: Callable[[Journal], object]) -> None:
        """For what is not worth failing over; the scan's recorder reports a failing disk."""
        with suppress(sqlite3.Error, OSError):
            await self.write(work)
