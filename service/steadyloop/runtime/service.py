"""Puts the service together: a front process and a scan process, joined by two queues."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import structlog

from steadyloop.config.spec import UnitSpec
from steadyloop.runtime.channel import Channel
from steadyloop.runtime.front import Front
from steadyloop.runtime.scan_loop import ScanLoop, Script
from steadyloop.runtime.supervisor import Supervisor
from steadyloop.scan.snapshot import Snapshot
from steadyloop.scan.types import Command
from steadyloop.scan.unit import Unit


class Service:
    """Building it compiles and checks everything, so bad input is found before anything starts."""

    def __init__(
        self,
        spec: UnitSpec,
        speed: float,
        script: Script | None = None,
        watch: Callable[[Snapshot], None] | None = None,
    ) -> None:
        structlog.contextvars.bind_contextvars(unit=spec.config.name)
        if spec.config.state_dir:
            _claim(spec, Path(spec.config.state_dir))
        unit = Unit(spec, stopwatch=time.perf_counter)
        period_s = spec.config.sample_time_s / speed
        commands, snapshots = Channel[tuple[int, Command]](), Channel[Snapshot]()
        self._front = Front(spec, unit.faults, period_s, commands, snapshots, watch)
        self._scan = ScanLoop(unit, period_s, commands, snapshots, script)

    def start(self, supervisor: Supervisor, listening: Callable[[], None] | None = None) -> None:
        # The ports come first: a second copy, started by mistake, must never write to the plant.
        supervisor.start("front", self._front.run)
        supervisor.await_ready()
        if listening:
            listening()
        supervisor.start("scan", self._scan.run)
        supervisor.await_ready()


def _claim(spec: UnitSpec, state_dir: Path) -> None:
    """Lock `state_dir` for as long as any of this service's processes lives."""
    import fcntl  # not on Windows, where the offline commands must still import this module

    try:
        state_dir = spec.source.resolve("state_dir", state_dir)
        state_dir.mkdir(parents=True, exist_ok=True)
        lock = os.open(state_dir / "lock", os.O_CREAT | os.O_RDWR, 0o600)
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise spec.error("state_dir", f"another service is using {state_dir}") from None
    except OSError as error:
        raise spec.error("state_dir", f"{state_dir} cannot be used: {error.strerror}") from error
