"""Puts the service together: a front process and a scan process, joined by two queues."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import structlog

from steadyloop.config.spec import UnitSpec
from steadyloop.journal.restore import restored_commands
from steadyloop.journal.store import FILE_NAME
from steadyloop.runtime.front import Front
from steadyloop.runtime.scan_loop import ScanLoop, Script
from steadyloop.runtime.supervisor import OnEnd, Supervisor
from steadyloop.runtime.wiring import Wiring
from steadyloop.scan.settings import Settings
from steadyloop.scan.snapshot import Snapshot
from steadyloop.scan.unit import Unit
from steadyloop.security.credentials import plant_credentials, server_credentials

log = structlog.get_logger()

_LOCK_PATIENCE_S = 3.0  # the processes of a service that was killed take a moment to go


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
        self._script, self._watch = script, watch
        self._server_side, self._plant_side = server_credentials(spec), plant_credentials(spec)
        self._unit, self._settings = Unit(spec, stopwatch=time.perf_counter), Settings(spec)
        self._period_s, self._journal, self._restored = spec.config.sample_time_s / speed, None, []
        if spec.config.state_dir:
            self._journal = (
                _claim(spec, spec.source.resolve("state_dir", spec.config.state_dir)) / FILE_NAME
            )
            with spec.blame("state_dir"):
                self._restored = restored_commands(
                    self._journal, spec.config.name, self._settings, self._unit.faults
                )
        else:
            log.info("no state_dir: nothing is recorded, and changes last until the service stops")

    def start(self, supervisor: Supervisor, listening: Callable[[], None] | None = None) -> None:
        unit, wiring = self._unit, Wiring(self._period_s, self._journal)

        async def front(ready: Callable[[], None]) -> None:
            await Front(
                unit.spec, unit.faults, self._settings, wiring, self._server_side, self._watch
            ).run(ready)

        async def scan(ready: Callable[[], None]) -> None:
            await ScanLoop(unit, wiring, self._plant_side, self._restored, self._script).run(ready)

        # The ports come first: a second copy, started by mistake, must never write to the plant.
        supervisor.start("front", front, OnEnd.RESTART)
        supervisor.await_ready()
        if listening:
            listening()
        supervisor.start("scan", scan, OnEnd.CARRY_ON)
        wiring.scan.let_go()
        supervisor.await_ready()


def _claim(spec: UnitSpec, state_dir: Path) -> Path:
    """Lock `state_dir` for as long as any of this service's processes lives."""
    import fcntl  # not on Windows, where the offline commands must still import this module

    deadline = time.monotonic() + _LOCK_PATIENCE_S
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        lock = os.open(state_dir / "lock", os.O_CREAT | os.O_RDWR, 0o600)
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return state_dir
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise spec.error("state_dir", f"another service is using {state_dir}") from None
                time.sleep(0.05)
    except OSError as error:
        raise spec.error("state_dir", f"{state_dir} cannot be used: {error.strerror}") from error
