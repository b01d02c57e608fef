"""Structured logs on standard error: readable on a terminal, JSON lines anywhere else.

A thread does the writing, behind a bounded queue, so that a blocked pipe cannot hold up a scan.
Records that do not fit in the queue are dropped.
"""

import atexit
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import structlog
from structlog.typing import Processor

_QUEUE_LENGTH = 1000
_STDERR = 2
_FIRST_REPORT_S, _REPORT_EVERY_S = 1.0, 3.0


class _BackgroundHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._pid = 0
        self._lines: queue.Queue[str | None] = queue.Queue()
        self._writer: threading.Thread | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if self._writer is None or self._pid != os.getpid():  # threads do not survive a fork
            self._pid = os.getpid()
            self._lines = queue.Queue(_QUEUE_LENGTH)
            self._writer = threading.Thread(target=_write, args=(self._lines,), daemon=True)
            self._writer.start()
        with suppress(queue.Full):
            self._lines.put_nowait(self.format(record))

    def drain(self) -> None:
        if self._writer is not None and self._pid == os.getpid():
            with suppress(queue.Full):
                self._lines.put(None, timeout=0.5)
            self._writer.join(timeout=0.5)
        self._writer = None


def _write(lines: queue.Queue[str | None]) -> None:
    while (line := lines.get()) is not None:
        with suppress(OSError):
            os.write(_STDERR, f"{line}\n".encode(errors="backslashreplace"))


_handler = _BackgroundHandler()


def configure() -> None:
    """Route our own and our libraries' logs through the background writer."""
    shared: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        structlog.processors.format_exc_info,
    ]
    renderer: Processor = (
        structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
        if sys.stderr.isatty()
        else structlog.processors.JSONRenderer()
    )
    structlog.configure(
        processors=[*shared, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )
    _handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(processor=renderer, foreign_pre_chain=shared)
    )
    logging.basicConfig(handlers=[_handler], level=logging.INFO, force=True)
    # asyncua logs a traceback for every routine outage; we report those in one line ourselves.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    logging.getLogger("apscheduler").setLevel(logging.ERROR)
    atexit.register(drain)


def drain() -> None:
    """Write out what is queued and end the writer, as is due before a fork or an exit."""
    _handler.drain()


@contextmanager
def progress(work: str) -> Iterator[None]:
    """Log what is being done, if it takes long enough for someone to wonder."""
    done, start = threading.Event(), time.monotonic()
    log = structlog.get_logger().bind(**structlog.contextvars.get_contextvars())

    def report() -> None:
        wait_s = _FIRST_REPORT_S
        while not done.wait(wait_s):
            log.info(work, seconds=round(time.monotonic() - start))
            wait_s = _REPORT_EVERY_S

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        done.set()
        reporter.join()  # a fork may follow
