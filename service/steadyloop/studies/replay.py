"""Runs a journal through the scan again and compares each result, or shows it as recorded."""

import json
import math
import pickle
import sqlite3
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from io import BytesIO
from pathlib import Path
from tokenize import detect_encoding

import numpy as np
import structlog

from steadyloop.config.model_table import is_table, read_model
from steadyloop.config.schema import UnitConfig
from steadyloop.config.spec import UnitSpec
from steadyloop.config.toml_file import Source, validated
from steadyloop.errors import InputError
from steadyloop.journal import codec
from steadyloop.journal.integrity import true_cause
from steadyloop.journal.store import FILE_NAME, Journal, RunEntry, ScanEntry
from steadyloop.model.definition import Model
from steadyloop.scan.checkpoint import Checkpoints
from steadyloop.scan.ladder import run_now, too_late
from steadyloop.scan.readout import readout
from steadyloop.scan.unit import Unit
from steadyloop.studies.recorded import RecordedRun, names_only
from steadyloop.studies.simulate import Step

log = structlog.get_logger()

_DAMAGE = (sqlite3.Error, pickle.UnpicklingError, zlib.error, ValueError, TypeError, KeyError)


def is_journal(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return path.suffix == ".sqlite" or file.read(16) == b"SQLite format 3\0"
    except OSError:
        return path.is_dir()


class JournalReplay:
    """Iterate over it, once. Each run keeps the configuration that it recorded.

    A run by this build is computed again and compared. One by another build is shown as it was
    recorded. `recompute`, if given, decides that for all runs.

    The model to compute with is that of `spec`. With no `spec`, it is the text that the
    journal stores, which is Python, and is run.
    """

    def __init__(self, spec: UnitSpec | None, path: Path, recompute: bool | None = None) -> None:
        self._given, self._recompute = spec, recompute
        self._path = path / FILE_NAME if path.is_dir() else path
        self._models: dict[str, Model] = {codec.model_id(spec.model): spec.model} if spec else {}
        self.mismatches = self.skipped = self.as_recorded = 0
        self.first_mismatch: str | None = None
        if not self._path.is_file():
            raise InputError(f"{self._path}: there is no such file")
        with self._opened() as journal:
            self._runs, self.scans = journal.runs(), journal.count_scans()
            specs = (self._spec_of(run) for run in reversed(self._runs.values()))
            last = next(filter(None, specs), None)
        if not (last and self.scans):
            raise InputError(self._why_none())
        self.spec = last
        """The unit as it was last recorded."""

    def __iter__(self) -> Iterator[Step]:
        with self._opened() as journal:
            yield from self._steps(journal)

    def describe(self) -> str:
        """How the replay went, once it has run."""
        said = []
        if self.as_recorded:
            why = ", as another build wrote them; --recompute tries this one on them"
            said.append(
                f"{self.as_recorded} scans are shown as they were recorded"
                f"{why * (self._recompute is None)}."
            )
        if self.mismatches:
            said.append(f"{self.mismatches} scans differ from the journal.")
        elif self.scans > self.as_recorded + self.skipped:
            said.append(f"Every {'other ' * bool(said)}scan gave the recorded result.")
        if self.skipped:
            said.append(f"{self.skipped} could not be replayed.")
        return " ".join(said)

    @contextmanager
    def _opened(self) -> Iterator[Journal]:
        try:
            with closing(Journal(self._path, writable=False)) as journal:
                yield journal
        except InputError:
            raise
        except _DAMAGE as error:
            cause = true_cause(self._path, error)
            raise InputError(f"{self._path} is damaged, or cannot be read: {cause}") from error

    def _steps(self, journal: Journal) -> Iterator[Step]:
        source: Unit | RecordedRun | None = None
        expected, time_s, sample_time_s = None, None, 0.0
        for number, entry in journal.scans():
            run = self._runs.get(number)
            if run is None:
                break  # it began after we opened the journal
            if (number, entry.number) != expected or (source is None and entry.checkpoint):
                source = self._resume(run, entry, journal)
                sample_time_s = json.loads(run.config)["sample_time_s"]
            expected = number, entry.number + 1
            if source is None:
                self.skipped += 1
                continue
            inputs, commands, late = codec.unpack(run.input_keys, entry)
            time_s = 0.0 if time_s is None else round(time_s + inputs.elapsed * sample_time_s, 9)
            if isinstance(source, RecordedRun):
                self.as_recorded += 1
                yield Step(time_s, source.outputs(entry), {}, math.nan)
                continue
            started = time.perf_counter()
            outputs = source.scan(inputs, commands, too_late if late else run_now)
            seconds = time.perf_counter() - started
            values = readout(source.spec, outputs)
            self._compare(
                run, entry, codec.pack([values.get(key, np.nan) for key in run.output_keys]), time_s
            )
            yield Step(time_s, outputs, {}, seconds)

    def _resume(
        self, run: RunEntry, entry: ScanEntry, journal: Journal
    ) -> Unit | RecordedRun | None:
        """What gives the outputs from this scan on, if anything can."""
        spec, same_build = self._spec_of(run), run.build == codec.build_id()
        if spec is None:
            return None
        if not self._computes(run):
            return RecordedRun(spec, run, entry, journal)
        if entry.number and not entry.checkpoint:
            return None
        if not same_build:
            log.warning(
                "recorded by another build, so results may differ",
                recorded=run.build,
                this=codec.build_id(),
            )
        unit = Unit(spec, stopwatch=time.perf_counter)
        if entry.number and entry.checkpoint and same_build:
            Checkpoints(unit).restore(zlib.decompress(entry.checkpoint))
        return unit

    def _spec_of(self, run: RunEntry) -> UnitSpec | None:
        """The unit as this run had it, if its model is at hand."""
        source = Source(self._path)
        config = validated(json.loads(run.config), UnitConfig, source)
        stored = self._given is None and self._computes(run)
        if stored and run.model_text and run.model not in self._models:
            self._models[run.model] = self._stored_model(run.model, run.model_text, config)
        model = self._models.get(run.model) if self._computes(run) else names_only(config)
        source = self._given.source if self._given else source
        return UnitSpec(config, model, source) if model else None

    def _computes(self, run: RunEntry) -> bool:
        return run.build == codec.build_id() if self._recompute is None else self._recompute

    def _stored_model(self, identity: str, text: str, config: UnitConfig) -> Model:
        name = f"the model stored in {self._path}"
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "model.toml" if is_table(config.model) else "model.py")
            encoding, _ = detect_encoding(BytesIO(text.encode()).readline)  # as it declares
            file.write_text(text, encoding)
            try:
                model = read_model(file)
            except InputError as error:
                raise InputError(str(error).replace(str(file), name)) from error
        if codec.model_id(model) != identity:
            raise InputError(
                f"{name} no longer gives the recorded equations; it may use another file"
            )
        return model

    def _why_none(self) -> str:
        stored = any(run.model_text for run in self._runs.values())
        if not self.scans:
            return f"{self._path} holds no scan"
        if self._given is None:
            return f"{self._path} stores no model, as an earlier release wrote it"
        ways = ["--recorded shows it as it was recorded"]
        ways += ["--stored-model runs the model that it stores, if you trust it"] * stored
        problem = f"holds no scan that was recorded with the model of {self._given.source.path}"
        return "; ".join([f"{self._path} {problem}", *ways])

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
