"""Starts processes, and sees to it that none outlives its parent."""

import asyncio
import gc
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, Self

import structlog

from steadyloop import logs
from steadyloop.errors import InputError, RunError
from steadyloop.runtime.wiring import Tether

log = structlog.get_logger()

Main = Callable[[Callable[[], None]], Coroutine[Any, Any, None]]
"""A process's work. It calls its argument once it is up, and runs until it is cancelled."""

_GRACE_S = 3.0
_RESTART_PAUSE_S = 0.5


class OnEnd(Enum):
    """What happens when a process ends by itself."""

    STOP_ALL = auto()
    RESTART = auto()
    CARRY_ON = auto()


@dataclass(frozen=True)
class _Child:
    process: BaseProcess
    main: Main
    on_end: OnEnd


class Supervisor:
    """A context whose children end with it. Inside it, SIGTERM and SIGHUP act as Ctrl-C does.

    Children are forked, so they inherit the loaded model and its compiled code.
    """

    def __init__(self) -> None:
        if not hasattr(os, "fork"):
            raise InputError("live operation needs Linux or macOS; on Windows, use WSL")
        self._children: dict[str, _Child] = {}
        self._starting: list[tuple[str, Connection]] = []
        self._tether = Tether()

    def __enter__(self) -> Self:
        _on_stop_signals(signal.default_int_handler)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_details: object) -> bool:
        _on_stop_signals(signal.SIG_IGN)
        # Last started, first stopped: the scan closes its session while the plant is still up.
        for child in reversed([child.process for child in self._children.values()]):
            child.terminate()
            child.join(_GRACE_S)
            child.kill()
            child.join()
        return kind is KeyboardInterrupt

    def start(self, name: str, main: Main, on_end: OnEnd = OnEnd.STOP_ALL) -> None:
        context = multiprocessing.get_context("fork")
        reports, report = context.Pipe(duplex=False)
        child = context.Process(target=self._child, args=(name, main, report), name=name)
        logs.drain()
        sys.stdout.flush()
        # A signal in mid-fork would leave a child that we do not know of, or a traceback.
        unblocked = signal.pthread_sigmask(signal.SIG_BLOCK, _stop_signals())
        try:
            child.start()
            self._children[name] = _Child(child, main, on_end)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, unblocked)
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
        watched = set(self._children)
        while True:
            sentinels = {self._children[name].process.sentinel: name for name in watched}
            ended = wait([*sentinels])
            name = next(name for key, name in sentinels.items() if key in ended)
            child = self._children[name]
            child.process.join()
            if child.on_end is OnEnd.STOP_ALL:
                raise RunError(f"the {name} process ended with status {child.process.exitcode}")
            log.error("a process ended", name=name, status=child.process.exitcode)
            if child.on_end is OnEnd.CARRY_ON:
                watched.remove(name)
                continue
            time.sleep(_RESTART_PAUSE_S)
            self.start(name, child.main, child.on_end)
            try:
                self.await_ready()
            except (InputError, RunError) as error:
                log.error("the restart failed", name=name, cause=str(error))

    def _child(self, name: str, main: Main, report: Connection) -> None:
        self._tether.let_go()
        _on_stop_signals(signal.SIG_IGN)  # the parent decides the order of stopping
        structlog.contextvars.bind_contextvars(process=name)
        try:
            asyncio.run(self._until_stopped(main, report))
        except InputError as error:
            report.send(str(error))
        except Exception:
            log.exception("crashed")
            sys.exit(1)
        finally:
            logs.drain()

    async def _until_stopped(self, main: Main, report: Connection) -> None:
        def ready() -> None:
            # A full collection of asyncua's address space would stall the process for 0.2 s.
            gc.freeze()
            report.send(None)

        def stop() -> None:
            if loop.remove_reader(self._tether):
                task.cancel()

        loop = asyncio.get_running_loop()
        task = loop.create_task(main(ready))
        loop.add_reader(self._tether, stop)  # readable once the parent is gone, however it went
        loop.add_signal_handler(signal.SIGTERM, stop)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _stop_signals())
        with suppress(asyncio.CancelledError):
            await task


def _stop_signals() -> set[signal.Signals]:
    return {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


def _on_stop_signals(handler: Any) -> None:
    for number in _stop_signals():
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # keep nohup's
            signal.signal(number, handler)


def run_alone(main: Main) -> None:
    """Run `main` in this process until Ctrl-C or SIGTERM."""

    async def until_stopped() -> None:
        task = asyncio.create_task(main(gc.freeze))
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):  # Windows has only Ctrl-C
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(until_stopped())
