"""Puts the service together: a front process, and a scan process for each unit."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import structlog

from steadyloop.config.spec import UnitSpec
from steadyloop.journal.restore import restored_commands
from steadyloop.journal.store import FILE_NAME
from steadyloop.runtime.front import Front
from steadyloop.runtime.neighbours import check_neighbours, host_of, state_dirs
from steadyloop.runtime.scan_loop import ScanLoop, Script
from steadyloop.runtime.supervisor import OnEnd, Supervisor
from steadyloop.runtime.unit_front import Member
from steadyloop.runtime.wiring import Wiring
from steadyloop.scan.settings import Settings
from steadyloop.scan.snapshot import Snapshot
from steadyloop.scan.unit import Unit
from steadyloop.security.credentials import plant_credentials, server_credentials

log = structlog.get_logger()

_FRONT_NICENESS = 5  # so that a busy front gives way to a scan that is due
_LOCK_PATIENCE_S = 3.0  # the processes of a service that was killed take a moment to go


@dataclass(frozen=True)
class Posting:
    """A unit to run at `speed` times real time. `watch` sees each of its snapshots.

    A `fresh_plant` starts anew with the service, so the journal's faults no longer stand.
    """

    spec: UnitSpec
    speed: float
    script: Script | None = None
    watch: Callable[[Snapshot], None] | None = None
    fresh_plant: bool = False


class _Station:
    """One unit, ready to scan. Building it compiles and checks everything, and claims its state."""

    def __init__(self, posting: Posting, state_dir: Path | None) -> None:
        spec = posting.spec
        self.name, self._script = spec.config.name, posting.script
        self._credentials, self._restored, journal = plant_credentials(spec), [], None
        with structlog.contextvars.bound_contextvars(unit=self.name):
            self._unit, settings = Unit(spec, stopwatch=time.perf_counter), Settings(spec)
            if state_dir:
                journal = _claim(spec, state_dir) / FILE_NAME
                faults = () if posting.fresh_plant else self._unit.faults
                with spec.blame("state_dir"):
                    self._restored = restored_commands(journal, self.name, settings, faults)
            else:
                log.info(
                    "no state_dir: nothing is recorded, and changes last until the service stops"
                )
        self.wiring = Wiring(spec.config.sample_time_s / posting.speed, journal)
        self.member = Member(spec, self._unit.faults, settings, self.wiring, posting.watch)

    async def scan(self, ready: Callable[[], None]) -> None:
        structlog.contextvars.bind_contextvars(unit=self.name)
        loop = ScanLoop(self._unit, self.wiring, self._credentials, self._restored, self._script)
        await loop.run(ready)


class Service:
    """Building it finds bad input, before anything starts."""

    def __init__(self, postings: Sequence[Posting]) -> None:
        specs = [posting.spec for posting in postings]
        check_neighbours(specs)
        self._host = host_of(specs)
        self._credentials = server_credentials(self._host)
        self._stations = [*map(_Station, postings, state_dirs(specs))]

    def start(self, supervisor: Supervisor, listening: Callable[[], None] | None = None) -> None:
        # The ports come first: a second copy, started by mistake, must never write to the plant.
        supervisor.start("front", self._front, OnEnd.RESTART)
        supervisor.await_ready()
        if listening:
            listening()
        for station in self._stations:
            name = "scan" if len(self._stations) == 1 else f"scan of {station.name}"
            supervisor.start(name, partial(self._scan, station), OnEnd.CARRY_ON)
            station.wiring.scan.let_go()
        supervisor.await_ready()

    async def _front(self, ready: Callable[[], None]) -> None:
        os.nice(_FRONT_NICENESS)
        config, members = self._host.config, [station.member for station in self._stations]
        if len(members) == 1:
            structlog.contextvars.bind_contextvars(unit=config.name)
        await Front(config.server, config.http, self._credentials, members).run(ready)

    async def _scan(self, station: _Station, ready: Callable[[], None]) -> None:
        for other in self._stations:
            if other is not station:
                other.wiring.scan.let_go()
        await station.scan(ready)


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
