"""What happens to an operator's write: check it, make it durable, pass it to the scan."""

import asyncio
import time
from collections.abc import Awaitable, Callable

import structlog
from asyncua import ua

from steadyloop.journal.desk import Desk
from steadyloop.journal.integrity import write_mark
from steadyloop.journal.store import ChangeEntry
from steadyloop.scan.settings import REQUESTED_MODE, Refusal, Settings, changes_by, is_manual
from steadyloop.scan.snapshot import Snapshot
from steadyloop.scan.types import Command, Mode

_CODES = ua.StatusCodes
_REFUSALS = {
    Refusal.UNKNOWN: _CODES.BadNodeIdUnknown,
    Refusal.OUT_OF_RANGE: _CODES.BadOutOfRange,
    Refusal.WRONG_MODE: _CODES.BadInvalidState,
}


class OperatorWrites:
    """`send` queues a numbered command, and says whether there was room. `show` publishes it."""

    def __init__(
        self,
        unit: str,
        settings: Settings,
        desk: Desk | None,
        send: Callable[[tuple[int, Command]], bool],
        last_command: int = 0,
    ) -> None:
        self._log = structlog.get_logger(unit=unit)
        self.settings, self._desk, self._send = settings, desk, send
        self.show: Callable[[], Awaitable[None]] | None = None
        self.scanning = True
        self._last_command = last_command
        self._shed = True
        self._approvable: list[str] = []
        self._one_at_a_time = asyncio.Lock()

    def follow(self, snapshot: Snapshot) -> None:
        self._shed = snapshot.outputs.mode is Mode.SHED
        self._approvable = [f"Faults.{name}.Approve" for name in snapshot.outputs.verdict.standing]
        if snapshot.last_command >= self._last_command:  # else it predates a write that we accepted
            self.settings.update(snapshot.outputs.settings)

    async def set(self, key: str, value: float, user: str) -> int:
        command, manual = Command(key, value), is_manual(key)
        async with self._one_at_a_time:
            refusal = self.settings.refusal(command)
            if manual and self._shed:
                refusal = Refusal.WRONG_MODE  # it could act hours later, when the unit returns
            if refusal:
                self._log.info(
                    "write refused", setting=key, value=value, user=user, cause=refusal.name.lower()
                )
                return int(_REFUSALS[refusal])
            # A failed disk must not keep the operator from taking over.
            return await self._pass_on(command, user, urgent=manual or key == REQUESTED_MODE)

    async def call(self, key: str, user: str) -> int:
        if key.endswith(".Approve") and key not in self._approvable:
            return int(_CODES.BadInvalidState)  # there is no approval in advance
        async with self._one_at_a_time:
            return await self._pass_on(Command(key), user, urgent=False)

    async def _pass_on(self, command: Command, user: str, urgent: bool) -> int:
        if not self.scanning:
            return int(_CODES.BadOutOfService)
        key, setting = command.key, self.settings.table.get(command.key)
        was = self.settings.values.get(key)
        entry = ChangeEntry(
            time.time(), user, key, was, command.value, setting.initial if setting else None
        )
        desk = self._desk
        durable = desk is None or await desk.write(lambda journal: journal.add_change(entry))
        number = time.monotonic_ns()  # rises across restarts of this process too
        sent = (durable or urgent) and self._send((number, command))
        if desk and not (durable and sent):
            # A write that timed out may yet land, and a refused change must never be restored.
            desk.write_later(lambda journal: journal.drop_change(entry))
            if sent:
                desk.write_later(lambda journal: journal.add_change(entry))
        if not sent:
            return int(_CODES.BadTooManyOperations if durable else _CODES.BadResourceUnavailable)
        self._last_command = number
        if desk:
            desk.write_later(write_mark)
        self._log.info(
            "setting changed" if setting else "method called",
            setting=key,
            was=was,
            value=command.value,
            user=user,
        )
        if setting:
            self.settings.update(changes_by(command, self.settings.table))
        if self.show:
            await self.show()
        return int(_CODES.Good if durable else _CODES.Uncertain)
