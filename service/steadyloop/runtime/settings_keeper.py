"""Keeps operators' settings across the death of the scan or the front.

While the service runs, the settings in shared memory are the truth. The journal's are for the next
start of the whole service.
"""

import math
import time
from collections.abc import Mapping

from steadyloop.journal.restore import OURSELVES
from steadyloop.journal.store import ChangeEntry, Journal
from steadyloop.runtime.handover import SharedValues
from steadyloop.runtime.wiring import Wiring
from steadyloop.scan.settings import REQUESTED_MODE, Settings, changes_by, is_manual
from steadyloop.scan.types import Command


class SettingsKeeper:
    """Make it before forking. `journalled` is the journal's latest value of each setting."""

    def __init__(self, settings: Settings, journalled: Mapping[str, float], wiring: Wiring) -> None:
        self._table, self._wiring = settings.table, wiring
        self._in_force = SharedValues(settings.values)
        self._accepted = SharedValues({key: journalled.get(key, math.nan) for key in self._table})

    def in_force(self) -> dict[str, float]:
        """All but the Manual values, which start from the plant's read-back."""
        return {key: value for key, value in self._in_force.read().items() if not is_manual(key)}

    def follow(self, values: Mapping[str, float]) -> None:
        """Take in what the scan has set itself, such as self-tuned gains."""
        self._in_force.update(values)

    def send(self, numbered: tuple[int, Command]) -> bool:
        """Pass a command to the scan. If the scan dies before it obeys, its successor does."""
        (number, command), progress = numbered, self._wiring.progress
        change = {command.key: command.value} if command.key in self._table else {}
        before = self._in_force.read()
        self._in_force.update(change and changes_by(command, self._table))
        if not self._wiring.commands.send(numbered):
            self._in_force.update(before)
            return False
        self._accepted.update(change)
        progress.last_command = number
        progress.mode_requested |= command.key == REQUESTED_MODE
        return True

    def mend(self, journal: Journal) -> None:
        """Put right what a front that died left undone in the journal.

        It may have journalled a change that it never passed on, or passed one on while the disk
        was failing.
        """
        accepted, in_force = self._accepted.read(), self.in_force()
        journalled = {change.key: change.value for change in journal.last_changes()}
        for key, value in in_force.items():
            if (was := journalled.get(key)) != accepted.get(key):
                initial = self._table[key].initial
                journal.add_change(ChangeEntry(time.time(), OURSELVES, key, was, value, initial))
                self._accepted.update({key: value})
