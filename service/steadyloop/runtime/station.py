"""One unit in the parent process: built once, and scanned by one process after another."""

import sqlite3
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import structlog

from steadyloop.config.spec import UnitSpec
from steadyloop.journal.desk import Desk
from steadyloop.journal.integrity import log_of, seal, true_cause
from steadyloop.journal.restore import Restored, diagnosis_commands, hold_after, restore
from steadyloop.journal.store import FILE_NAME
from steadyloop.runtime.restart import Restart
from steadyloop.runtime.scan_loop import ScanLoop, Script
from steadyloop.runtime.settings_keeper import SettingsKeeper
from steadyloop.runtime.state_lock import claim
from steadyloop.runtime.unit_front import Member
from steadyloop.runtime.wiring import Wiring
from steadyloop.scan.setpoints import is_clock
from steadyloop.scan.settings import Settings
from steadyloop.scan.snapshot import Snapshot
from steadyloop.scan.types import Command
from steadyloop.scan.unit import Unit
from steadyloop.security.credentials import plant_credentials

log = structlog.get_logger()

_HUNG_PERIODS = 3  # on top of hang_timeout_s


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


class Station:
    """Building it compiles and checks everything, and claims its state."""

    def __init__(self, posting: Posting, state_dir: Path | None) -> None:
        spec = posting.spec
        self.name, self._script = spec.config.name, posting.script
        self._credentials, self._restored, journal = plant_credentials(spec), Restored(), None
        with structlog.contextvars.bound_contextvars(unit=self.name):
            self._unit, settings = Unit(spec, stopwatch=time.perf_counter), Settings(spec)
            if state_dir:
                journal = claim(spec, state_dir) / FILE_NAME
                faults = None if posting.fresh_plant else self._unit.faults
                with spec.blame("state_dir"):
                    self._restored = restore(journal, self.name, settings, faults)
            elif spec.config.journal.backup_dir:
                raise spec.error("journal.backup_dir", "there is no journal without a state_dir")
            else:
                log.info(
                    "no state_dir: nothing is recorded, and changes last until the service stops"
                )
        self.wiring = Wiring(spec.config.sample_time_s / posting.speed, journal)
        self._keeper = SettingsKeeper(settings, self._restored.changes, self.wiring)
        self.member = Member(
            spec,
            self._unit.faults,
            self.wiring,
            self._keeper,
            self._restored,
            self._credentials,
            posting.watch,
        )

    def restart(self) -> Restart:
        progress = self.wiring.progress

        def note_end() -> None:
            progress.scan_ended_at = time.monotonic()
            progress.scan_ends += 1

        patience_s = self._unit.spec.config.hang_timeout_s + _HUNG_PERIODS * self.wiring.period_s
        return Restart(lambda: progress.scanned_at, patience_s, note_end)

    async def scan(self, ready: Callable[[], None]) -> None:
        """The work of a scan process."""
        structlog.contextvars.bind_contextvars(unit=self.name)
        first = not self.wiring.progress.scan_ends
        commands = self._restored.commands if first else await self._take_over()
        await ScanLoop(self._unit, self.wiring, self._credentials, commands, self._script).run(
            ready
        )

    def seal(self) -> None:
        """Once every process has ended, leave the journal whole in one file."""
        if (path := self.wiring.journal) and not seal(path):
            log.warning(
                "the journal is not whole without its log; keep both", log=str(log_of(path))
            )

    async def _take_over(self) -> list[Command]:
        """The commands that bring a new unit to where the last scan process left off."""
        diagnosis: list[Command] = []
        if self.wiring.journal:
            desk = Desk(self.wiring.journal)
            try:
                diagnosis = await desk.read(partial(diagnosis_commands, faults=self._unit.faults))
            except (sqlite3.Error, OSError, ValueError) as error:
                cause = true_cause(self.wiring.journal, error)
                log.error("the journal cannot be read, so diagnosis starts afresh", cause=cause)
            await desk.close()
        # The keeper has these settings, and an old request for a mode must not end the hold.
        list(self.wiring.commands.receive())
        changed = self._keeper.in_force().items() - self._unit.settings.values.items()
        # A setpoint stops its schedule, so the schedule's own time must come after it.
        changed |= {item for item in self._keeper.in_force().items() if is_clock(item[0])}
        settings = Settings(self._unit.spec).reach(dict(sorted(changed)))
        loss = None if self.wiring.progress.mode_requested else self._restored.loss
        return [*settings, *diagnosis, hold_after(loss)]
