"""Records each scan. A thread does the writing, so the disk can never hold up the scan."""

import sqlite3
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import structlog

from steadyloop.errors import InputError
from steadyloop.journal import codec
from steadyloop.journal.integrity import JournalInUse, true_cause
from steadyloop.journal.store import Journal, RunEntry, ScanEntry
from steadyloop.scan.checkpoint import Checkpoints
from steadyloop.scan.readout import readout, substituted_keys
from steadyloop.scan.setpoints import clock_key
from steadyloop.scan.types import Command, ScanInputs, ScanOutputs
from steadyloop.scan.unit import Unit

log = structlog.get_logger()

_BATCH_S = 0.2
_MOST_WAITING = 20_000
_STALLED_S = 10.0
_PRUNE_EVERY_S = 10.0
_RETRY_SCANS = 100
_MOST_AT_ONCE = 1000  # so that an operator's write does not wait long for its turn
_LAST_WRITE_S = 3.0


class Recorder:
    """Call `before` and `after` around each scan. `problem` says what is wrong with the disk."""

    def __init__(self, unit: Unit, checkpoints: Checkpoints, path: Path) -> None:
        self._spec, self._path, self._checkpoints = unit.spec, path, checkpoints
        self._memory = unit.memory
        self._config = unit.spec.config.journal
        self._initial = {key: setting.initial for key, setting in unit.settings.table.items()}
        self._run = RunEntry(
            time.time(),
            codec.build_id(),
            codec.model_id(unit.spec.model),
            unit.spec.config.model_dump_json(exclude_none=True),
            codec.input_keys(unit.spec),
            codec.output_keys(unit.spec, unit.faults),
            unit.spec.model_text,
        )
        self._waiting: deque[ScanEntry] = deque()
        self._standing: tuple[float, ScanOutputs, Callable[[], dict[str, Any]]] | None = None
        self._number = self._next_checkpoint = 0
        self._checkpoint: bytes | None = None
        self._failure: str | None = None
        self._last_pass = time.monotonic()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._write_until_stopped, daemon=True)

    @property
    def problem(self) -> str | None:
        stalled = time.monotonic() - self._last_pass > _STALLED_S
        return self._failure or ("the disk does not answer" if stalled else None)

    def start(self) -> None:
        self._last_pass = time.monotonic()
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join(_LAST_WRITE_S)

    def before(self) -> None:
        due = self._number >= self._next_checkpoint and len(self._waiting) < _MOST_WAITING
        self._checkpoint = (
            self._checkpoints.take() if due and not (self._number and self._failure) else None
        )
        if self._checkpoint:
            self._next_checkpoint = self._number + self._config.checkpoint_scans

    def after(
        self,
        unix_time: float,
        inputs: ScanInputs,
        commands: Sequence[Command],
        outputs: ScanOutputs,
    ) -> None:
        values = readout(self._spec, outputs)
        entry = ScanEntry(
            self._number,
            round(unix_time * 1e6),
            codec.pack_inputs(self._run.input_keys, inputs),
            codec.pack([values[key] for key in self._run.output_keys]),
            codec.pack_extra(inputs, commands, outputs, substituted_keys(self._spec, outputs)),
            self._checkpoint,
        )
        self._number += 1
        if len(self._waiting) < _MOST_WAITING:
            self._waiting.append(entry)
        else:  # a replay can pick up after this gap only from a new checkpoint
            self._next_checkpoint = min(self._next_checkpoint, self._number + _RETRY_SCANS)
        self._standing = unix_time, outputs, self._memory()

    def _write_until_stopped(self) -> None:
        journal, run, pruned = None, 0, 0.0
        while True:
            last = self._stop.wait(_BATCH_S)
            try:
                journal = journal or JournalInUse(self._path)
                journal.check()
                run = run or journal.add_run(self._run)
                if time.monotonic() - pruned > _PRUNE_EVERY_S:
                    oldest = time.time() - 86400 * self._config.retention_days
                    pruned = time.monotonic()
                    journal.prune(oldest, round(self._config.max_megabytes * 1e6))
                self._write(journal, run)
                while last and self._waiting:
                    self._write(journal, run)
            except (sqlite3.Error, OSError, InputError) as error:
                if self._failure is None:
                    cause = true_cause(self._path, error)
                    log.error("the journal cannot be written", cause=cause)
                    self._failure = f"the journal cannot be written: {cause}"
                if journal:
                    journal.close()
                journal = None
            self._last_pass = time.monotonic()
            if last:
                return journal.close() if journal else None

    def _write(self, journal: Journal, run: int) -> None:
        """What fails to be written stays in the queue, for the next try."""
        count = min(len(self._waiting), _MOST_AT_ONCE)
        if not count:
            return
        with journal.transaction():
            for i in range(count):
                entry = self._waiting[i]
                state = entry.checkpoint and zlib.compress(entry.checkpoint, 1)
                journal.add_scan(run, entry._replace(checkpoint=state))
            if standing := self._standing:
                journal.set_standing(standing[0], self._standing_state(standing[1]) | standing[2]())
        for _ in range(count):
            self._waiting.popleft()
        if self._failure:
            log.info("the journal is written again")
        self._failure = None

    def _standing_state(self, outputs: ScanOutputs) -> dict[str, Any]:
        gains = [key for key in self._run.output_keys if key.startswith("Tuning.")]
        for tag, cv in self._spec.config.controlled.items():  # a schedule moves these by itself
            gains += [f"CV.{tag}.Setpoint", clock_key(tag)] if cv.schedule else []
        return {
            "faults": {
                name: f.magnitude for name, f in outputs.verdict.findings.items() if f.active
            },
            "gains": {key: [outputs.settings[key], self._initial[key]] for key in gains},
        }
