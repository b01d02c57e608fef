"""What comes back after a restart, and what does not.

An operator's last value for a key comes back unless unit.toml's value for that key has changed
since: whichever changed last wins.
"""

import json
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import structlog
from pydantic import BaseModel

from steadyloop.errors import InputError
from steadyloop.journal.integrity import explained, find_loss, write_mark
from steadyloop.journal.store import ChangeEntry, Journal
from steadyloop.scan.permits import Permit
from steadyloop.scan.settings import REQUESTED_MODE, Setting, Settings, is_manual
from steadyloop.scan.types import HOLD, RECALL, RELEARN, Command

log = structlog.get_logger()

OURSELVES = "the service"
"""The user of the changes that the service records itself."""

_FILE = "unit.toml"
_DROPPED = ".Dropped"
_LOST, _RESTORED = "Journal.Lost", "Journal.Restored"
_LOSSES = {
    _LOST: "the journal had been emptied or replaced",
    _RESTORED: "the journal was restored from a backup",
}


class _Standing(BaseModel):
    faults: dict[str, float] = {}
    gains: dict[str, tuple[float, float]] = {}
    permits: dict[str, Permit] = {}


@dataclass(frozen=True)
class Restored:
    """What a unit starts with.

    Attributes:
        commands: For its first scan.
        loss: How the journal lost content. The unit is held until an operator requests a mode.
        dropped: Each setting or standing fault that could not come back, and why. They are
            reported at each start until an operator requests a mode.
        changes: The journal's latest value of each setting.
    """

    commands: list[Command] = field(default_factory=list)
    loss: str | None = None
    dropped: list[str] = field(default_factory=list)
    changes: dict[str, float] = field(default_factory=dict)


def restore(path: Path, unit: str, settings: Settings, faults: tuple[str, ...] | None) -> Restored:
    """Apply what the journal holds to `settings`. With no `faults`, diagnosis starts afresh."""
    with explained(path):
        loss = find_loss(path)
        with closing(Journal(path, writable=True, durable=True)) as journal:
            check_owner(journal, unit)
            journal.last_alarms()
            with journal.transaction():
                restored = _restore(journal, settings, faults, loss)
            write_mark(journal)
            return restored


def check_owner(journal: Journal, unit: str) -> None:
    owners = [json.loads(run.config)["name"] for run in journal.runs().values()]
    if owners and owners[-1] != unit:
        raise InputError(f"{journal.path} belongs to the unit {owners[-1]!r}; use another folder")


def note_loss(journal: Journal, restored: bool = False) -> None:
    """From here on the unit is held at each start, until an operator has requested a mode."""
    _note(journal, _RESTORED if restored else _LOST, 1.0)


def hold_after(loss: str | None) -> Command:
    """A restart counts as a shed. After a `loss`, the unit waits whatever its shed rule."""
    return Command(HOLD, data=loss and f"{loss}, so settings may have been lost")


def diagnosis_commands(journal: Journal, faults: Sequence[str]) -> list[Command]:
    """What was learned and what stood, and then what operators have asked since it was saved."""
    saved_at, state = _standing(journal)
    later = {change.key for change in journal.last_changes() if change.unix_time >= saved_at}
    commands = [Command(RECALL, data=state["learned"])] if state.get("learned") else []
    commands += [
        Command(f"Faults.{name}.Restore", size, state.get("permits", {}).get(name))
        for name, size in state.get("faults", {}).items()
        if name in faults and f"Faults.{name}.Clear" not in later
    ]
    calls = [f"Faults.{name}.{method}" for name in faults for method in ("Approve", "Clear")]
    return commands + [Command(key) for key in (*calls, RELEARN) if key in later]


def _standing(journal: Journal) -> tuple[float, dict[str, Any]]:
    saved_at, state = journal.standing()
    _Standing.model_validate(state)
    return saved_at, state


def _restore(
    journal: Journal, settings: Settings, faults: tuple[str, ...] | None, loss: str | None
) -> Restored:
    changes, (saved_at, state) = {c.key: c for c in journal.last_changes()}, _standing(journal)
    if not (changes or loss or journal.runs() or state):
        return Restored()
    if loss:
        note_loss(journal)

    tuned = {
        key: ChangeEntry(saved_at, "", key, None, value, configured)
        for key, (value, configured) in state.get("gains", {}).items()
        if key not in changes or changes[key].unix_time < saved_at
    }
    # In the order of time, since a setpoint stops a schedule only if it was written later.
    in_order = sorted((changes | tuned).items(), key=lambda item: item[1].unix_time)
    commands, unfit = _restore_settings(journal, settings, dict(in_order))
    gone = {key: c.value for key, c in changes.items() if _is_gone(c, settings)}
    if faults is not None:
        commands += diagnosis_commands(journal, faults)
        stood = state.get("faults", {})
        gone |= {f"Faults.{name}": size for name, size in stood.items() if name not in faults}
    for key, value in (gone | unfit).items():
        # Its own row stays, so that a setting comes back if its tag does. It is noted once.
        since = changes[key].unix_time if key in changes else saved_at
        if key + _DROPPED not in changes or changes[key + _DROPPED].unix_time < since:
            _note(journal, key + _DROPPED, value)

    notes = _notes_not_seen(journal)
    loss = loss or next((_LOSSES[key] for key in reversed(notes) if key in _LOSSES), None)
    drops = {key.removesuffix(_DROPPED): v for key, v in notes.items() if key not in _LOSSES}
    dropped = [
        _why(k, v, settings) for k, v in sorted(drops.items()) if settings.values.get(k) != v
    ]
    for what in dropped:
        log.warning("dropped at the restart", what=what)
    if loss:
        log.error("the unit is held until an operator requests a mode", cause=loss)
    log.info("restored from the journal", settings=[command.key for command in commands])
    values = {change.key: change.value for change in journal.last_changes()}
    return Restored([*commands, hold_after(loss)], loss, dropped, values)


def _restore_settings(
    journal: Journal, settings: Settings, changes: Mapping[str, ChangeEntry]
) -> tuple[list[Command], dict[str, float]]:
    """The commands, and the operators' values that no longer fit."""
    known = {k: c for k, c in changes.items() if k in settings.table and not is_manual(k)}
    wanted = {k: c.value for k, c in known.items() if not _is_overruled(c, settings.table[k])}
    commands = settings.reach(wanted)
    left = known.keys() - {command.key for command in commands}
    for key in sorted(left):
        was, value = known[key].value, settings.table[key].initial
        if key not in wanted:
            log.warning("unit.toml has changed, and wins", setting=key, was=was, value=value)
        journal.add_change(ChangeEntry(time.time(), _FILE, key, was, value, value))
    return commands, {key: wanted[key] for key in left if key in wanted}


def _is_gone(change: ChangeEntry, settings: Settings) -> bool:
    """Whether it is an operator's value for a setting that the unit no longer has."""
    is_setting = change.configured is not None and not is_manual(change.key)
    return is_setting and change.user != _FILE and change.key not in settings.table


def _why(key: str, value: float, settings: Settings) -> str:
    if key in settings.table:
        return f"{key} = {value:g}, because it no longer fits; it is now {settings.values[key]:g}"
    if key.startswith("Faults."):
        return f"the fault {key.removeprefix('Faults.')}, because it is no longer listed"
    return f"{key} = {value:g}, because the unit no longer has it"


def _note(journal: Journal, key: str, value: float) -> None:
    journal.add_change(ChangeEntry(time.time(), OURSELVES, key, None, value, None))


def _notes_not_seen(journal: Journal) -> dict[str, float]:
    """Our notes since an operator last requested a mode, which is how one confirms them."""
    query = (
        "SELECT key, value FROM changes WHERE user = ?1 AND configured IS NULL AND id > "
        "(SELECT coalesce(max(id), 0) FROM changes WHERE key = ?2 AND user NOT IN (?1, ?3)) "
        "ORDER BY id"
    )
    rows = journal.query(query, (OURSELVES, REQUESTED_MODE, _FILE))
    return {key: value for key, value in rows if key in _LOSSES or key.endswith(_DROPPED)}


def _is_overruled(change: ChangeEntry, setting: Setting) -> bool:
    """A file that sets no limit inside the range never lifts an operator's."""
    open_end = {"Low": setting.low, "High": setting.high}.get(setting.path[-1])
    return setting.initial not in (change.configured, open_end)
