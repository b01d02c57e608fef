"""Runs a journal through the scan again, and compares each result with what was recorded."""

import json
import pickle
import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import structlog

from steadyloop.config.schema import UnitConfig
from steadyloop.config.spec import UnitSpec
from steadyloop.config.toml_file import Source, validated
from steadyloop.errors import InputError
from steadyloop.journal import codec
from steadyloop.journal.store import FILE_NAME, Journal, RunEntry, ScanEntry
from steadyloop.scan.checkpoint import Checkpoints
from steadyloop.scan.ladder import run_now, too_late
from steadyloop.scan.readout import readout
from steadyloop.scan.unit import Unit
from steadyloop.studies.simulate import Step

log = structlog.get_logger()


def is_journal(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return path.suffix == ".sqlite" or file.read(16) == b"SQLite format 3\0"
    except OSError:
        return path.is_dir()


class JournalReplay:
    """Iterate over it, once. Each run is replayed under the configuration that it recorded."""

    def __init__(self, spec: UnitSpec, path: Path) -> None:
        self._spec, self._path = spec, path / FILE_NAME if path.is_dir() else path
        self.mismatches = self.skipped = 0
        self.first_mismatch: str | None = None
        if not self._path.is_file():
            raise InputError(f"{self._path}: there is no such file")
        try:
            with closing(Journal(self._path, writable=False)) as journal:
                self._runs, self.scans = journal.runs(), journal.count_scans()
        except sqlite3.Error as error:
            raise InputError(f"{self._path} cannot be read as a journal: {error}") from error
        ours = [run for run in self._runs.values() if run.model == codec.model_id(spec)]
        if not (ours and self.scans):
            raise InputError(
                f"{self._path} holds no scan that was recorded with the model of {spec.source.path}"
            )
        self.spec = self._recorded_spec(ours[-1])
        """The unit as it was last recorded."""

    def __iter__(self) -> Iterator[Step]:
        try:
            with closing(Journal(self._path, writable=False)) as journal:
                yield from self._steps(journal)
        except InputError:
            raise
        except (sqlite3.Error, pickle.UnpicklingError, zlib.error, ValueError, TypeError) as error:
            raise InputError(f"{self._path} is damaged: {error}") from error

    def _steps(self, journal: Journal) -> Iterator[Step]:
        unit, expected, time_s = None, None, None
        for number, entry in journal.scans():
            run = self._runs.get(number)
            if run is None:
                break  # it began after we opened the journal
            if (number, entry.number) != expected:
                unit = self._resume(run, entry)
            if unit is None:
                self.skipped += 1
                continue
            expected = number, entry.number + 1
            inputs, commands, late = codec.unpack(run.input_keys, entry)
            started = time.perf_counter()
            outputs = unit.scan(inputs, commands, too_late if late else run_now)
            seconds = time.perf_counter() - started
            time_s = (
                0.0
                if time_s is None
                else round(time_s + inputs.elapsed * unit.spec.config.sample_time_s, 9)
            )
            values = readout(unit.spec, outputs)
            self._compare(
                run, entry, codec.pack([values.get(key, np.nan) for key in run.output_keys]), time_s
            )
            yield Step(time_s, outputs, {}, seconds)

    def _resume(self, run: RunEntry, entry: ScanEntry) -> Unit | None:
        """A unit as it was before this scan, if that is known."""
        same_build = run.build == codec.build_id()
        if run.model != codec.model_id(self._spec) or not (entry.number == 0 or entry.checkpoint):
            return None
        if not same_build:
            log.warning(
                "recorded by another build, so results may differ",
                recorded=run.build,
                this=codec.build_id(),
            )
        unit = Unit(self._recorded_spec(run), stopwatch=time.perf_counter)
        if entry.number and entry.checkpoint and same_build:
            Checkpoints(unit).restore(zlib.decompress(entry.checkpoint))
        return unit

    def _recorded_spec(self, run: RunEntry) -> UnitSpec:
        return replace(
            self._spec, config=validated(json.loads(run.config), UnitConfig, Source(self._path))
        )

    def _compare(self, run: RunEntry, entry: ScanEntry, packed: bytes, time_s: float) -> None:
        if packed == entry.outputs:
            return
        self.mismatches += 1
        pairs = zip(
            run.output_keys,
            np.frombuffer(entry.outputs, "<f8"),
            np.frombuffer(packed, "<f8"),
            strict=True,
        )
        for key, then, now in pairs:
            if self.first_mismatch is None and then.tobytes() != now.tobytes():
                self.first_mismatch = f"at {time_s:g} s, {key} was {then} and is now {now}"
