"""Starts processes, restarts those that die or hang, and sees that none outlives its parent."""

import asyncio
import gc
import math
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, Self

import structlog

from steadyloop import logs
from steadyloop.errors import InputError, RunError
from steadyloop.runtime.restart import Restart

log = structlog.get_logger()

Main = Callable[[Callable[[], None]], Coroutine[Any, Any, None]]
"""A process's work. It calls its argument once it is up, and runs until it is cancelled."""

_GRACE_S = 5.0
_LOOK_EVERY_S = 0.25


@dataclass
class _Child:
    name: str
    main: Main
    restart: Restart | None
    process: BaseProcess | None = None
    due: float = math.inf


class Supervisor:
    """A context whose children end with it. Inside it, SIGTERM and SIGHUP act as Ctrl-C does.

    Children are forked, so they inherit the loaded model and its compiled code. What is put on
    `afterwards` runs once they have all ended.
    """

    def __init__(self) -> None:
        if not hasattr(os, "fork"):
            raise InputError("live operation needs Linux or macOS; on Windows, use WSL")
        self._children: list[_Child] = []
        self._starting: list[tuple[str, Connection]] = []
        self._orphaned, self._held = os.pipe()  # readable once the parent is gone, however it went
        self.afterwards = ExitStack()

    def __enter__(self) -> Self:
        _on_stop_signals(signal.default_int_handler)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_details: object) -> bool:
        _on_stop_signals(signal.SIG_IGN)
        # Last started, first stopped: the scan closes its session while the plant is still up.
        for process in reversed([child.process for child in self._children if child.process]):
            process.terminate()
            process.join(_GRACE_S)
            process.kill()
            process.join()
        self.afterwards.close()
        return kind is KeyboardInterrupt

    def start(self, name: str, main: Main, restart: Restart | None = None) -> None:
        """With no `restart`, the end of this process ends them all."""
        reports, report = multiprocessing.Pipe(duplex=False)
        self._children.append(_Child(name, main, restart))
        self._fork(self._children[-1], report)
        report.close()
        self._starting.append((name, reports))

    def await_ready(self) -> None:
        """Return once all that were started are up, or raise what stopped one."""
        while self._starting:
            name, reports = self._starting.pop(0)
            try:
                problem = reports.recv()
            except EOFError:
                raise RunError(f"the {name} process ended as it started") from None
            if problem:
                raise InputError(problem)

    def watch(self) -> None:
        """Look after the children until a signal to stop, or until one's end raises RunError."""
        while True:
            before = time.monotonic()
            wait([c.process.sentinel for c in self._children if c.process], _LOOK_EVERY_S)
            # A pause of the whole machine, or of this process, is not a child's hang.
            watched_s = min(time.monotonic() - before, 2 * _LOOK_EVERY_S)
            for child in self._children:
                self._look_after(child, watched_s)

    def _look_after(self, child: _Child, watched_s: float) -> None:
        process, restart = child.process, child.restart
        if process and process.is_alive():
            if restart and restart.is_hung(watched_s):
                log.error("a process hangs, and is killed", name=child.name)
                process.kill()  # its successor waits until it has really gone
        elif process and restart:
            pause_s = restart.ended()
            log.error(
                "a process ended", name=child.name, status=process.exitcode, restart_in_s=pause_s
            )
            child.process, child.due = None, time.monotonic() + pause_s
            process.close()
        elif process:
            raise RunError(f"the {child.name} process ended with status {process.exitcode}")
        elif restart and time.monotonic() >= child.due:
            try:
                self._fork(child, None)
            except OSError as error:
                log.error("the restart failed", name=child.name, cause=str(error))
                child.due = time.monotonic() + restart.ended()

    def _fork(self, child: _Child, report: Connection | None) -> None:
        process = multiprocessing.get_context("fork").Process(
            target=self._child, args=(child, report), name=child.name
        )
        if child.restart:
            child.restart.started()
        logs.drain()
        sys.stdout.flush()
        # A signal in mid-fork would leave a child that we do not know of, or a traceback.
        unblocked = signal.pthread_sigmask(signal.SIG_BLOCK, _stop_signals())
        try:
            process.start()
            child.process = process
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, unblocked)

    def _child(self, child: _Child, report: Connection | None) -> None:
        os.close(self._held)
        _on_stop_signals(signal.SIG_IGN)  # the parent decides the order of stopping
        structlog.contextvars.bind_contextvars(process=child.name)
        gc.disable()  # until it is up: collections would take much of the time that it needs
        try:
            asyncio.run(self._until_stopped(child.main, report))
        except InputError as error:
            if report is None:
                log.error("the restart failed", name=child.name, cause=str(error))
                sys.exit(2)
            report.send(str(error))
        except Exception:
            log.exception("crashed")
            sys.exit(1)
        finally:
            logs.drain()

    async def _until_stopped(self, main: Main, report: Connection | None) -> None:
        def ready() -> None:
            _resume_collecting()
            log.info("started", pid=os.getpid())
            if report:
                report.send(None)

        def stop() -> None:
            if loop.remove_reader(self._orphaned):
                task.cancel()

        loop = asyncio.get_running_loop()
        task = loop.create_task(main(ready))
        loop.add_reader(self._orphaned, stop)
        loop.add_signal_handler(signal.SIGTERM, stop)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _stop_signals())
        with suppress(asyncio.CancelledError):
            await task


def _resume_collecting() -> None:
    # A full collection of asyncua's address space would stall the process for 0.2 s.
    gc.freeze()
    gc.set_threshold(700)  # Python's own: frequent collections are short ones
    gc.enable()


def _stop_signals() -> set[signal.Signals]:
    return {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


def _on_stop_signals(handler: Any) -> None:
    for number in _stop_signals():
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # keep nohup's
            signal.signal(number, handler)


def run_alone(main: Main) -> None:
    """Run `main` in this process until Ctrl-C or SIGTERM."""

    async def until_stopped() -> None:
        task = asyncio.create_task(main(_resume_collecting))
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):  # Windows has only Ctrl-C
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    gc.disable()
    asyncio.run(until_stopped())
