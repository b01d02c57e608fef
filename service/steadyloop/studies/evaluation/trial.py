"""Runs one case, in whichever process or on whichever machine it lands."""

import json
import math
import tempfile
import threading
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Self

from steadyloop.config.schema import UnitConfig
from steadyloop.config.spec import UnitSpec
from steadyloop.config.toml_file import Source
from steadyloop.errors import RunError
from steadyloop.journal.codec import build_id, model_id
from steadyloop.model.loader import load_model
from steadyloop.scan.checkpoint import Checkpoints
from steadyloop.scan.unit import Unit
from steadyloop.studies.evaluation.cases import Case, Outcome, level_name, nominal_level
from steadyloop.studies.simulate import Simulation, Step

# A unit is reused, and CasADi cannot be built on from two threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Subject:
    """All that a worker needs to build the unit, even with none of its files."""

    config: str
    model_path: str
    model_source: bytes
    model_id: str
    build: str

    @classmethod
    def of(cls, spec: UnitSpec) -> Self:
        path = spec.model_file.absolute()
        config = spec.config.model_dump_json(exclude={"evaluate", "server", "http"})
        return cls(config, str(path), path.read_bytes(), model_id(spec), build_id())


def run_case(subject: Subject, key: str) -> str:
    """From a case's JSON to its outcome's."""
    case = Case.model_validate_json(key)
    with _ONE_AT_A_TIME:
        unit, checkpoints, fresh = _built(subject, case.tolerant)
        checkpoints.restore(fresh)
        watch = _Watch(unit.spec, case)
        try:
            for step in Simulation(_true_plant(unit.spec, case), case.scenario, case.seed, unit):
                watch.add(step)
        except RunError:
            return watch.outcome(ran_away=True).model_dump_json()
        return watch.outcome(ran_away=False).model_dump_json()


@lru_cache(maxsize=4)
def _built(subject: Subject, tolerant: bool) -> tuple[Unit, Checkpoints, bytes]:
    """A unit in Auto, and its state before any scan."""
    if build_id() != subject.build:
        raise RunError(f"a worker has another build: {build_id()}, not {subject.build}")
    changes = {"fault_tolerance": tolerant, "start_mode": "auto", "return_after_shed": "automatic"}
    config = UnitConfig.model_validate(json.loads(subject.config) | changes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(subject.model_path)  # where it can be, for the sake of files that it reads
        if not (path.is_file() and path.read_bytes() == subject.model_source):
            path = Path(folder, path.name)
            path.write_bytes(subject.model_source)
        spec = UnitSpec(config, load_model(path), Source(path))
    if model_id(spec) != subject.model_id:
        raise RunError(f"{path.name} gives a worker other equations or values than it gives here")
    unit = Unit(spec)
    checkpoints = Checkpoints(unit)
    if (fresh := checkpoints.take()) is None:
        raise RunError("the unit's first state cannot be saved")
    return unit, checkpoints, fresh


def _true_plant(spec: UnitSpec, case: Case) -> UnitSpec:
    simulator = spec.config.simulator
    errors = simulator.mismatch | {
        name: (1 + error) * (1 + simulator.mismatch.get(name, 0.0)) - 1
        for name, error in case.mismatch.items()
    }
    changed = {"simulator": simulator.model_copy(update={"mismatch": errors})}
    return replace(spec, config=spec.config.model_copy(update=changed))


class _Watch:
    def __init__(self, spec: UnitSpec, case: Case) -> None:
        self._spec, self._case, self._nominal = spec, case, nominal_level(spec)
        self._raised: list[tuple[str, float]] = []
        self._standing: list[str] = []
        self._magnitude: float | None = None
        self._level: str | None = None
        self._squares = dict.fromkeys(spec.config.controlled, 0.0)
        self._scans, self._watched, self._tied = 0, 0, False

    def add(self, step: Step) -> None:
        outputs, result = step.outputs, step.outputs.classification
        standing = outputs.verdict.standing
        if self._case.truth in standing:
            self._magnitude = outputs.verdict.findings[self._case.truth].magnitude
        moved = result and not math.isnan(result.level) and result.level != self._nominal
        self._level = level_name(self._spec, result.level) if result and moved else None
        standing += [self._level] if self._level else []
        self._raised += [(name, step.time_s) for name in standing if name not in self._standing]
        self._standing, self._scans = standing, self._scans + 1
        if step.time_s >= self._case.onset_s:
            self._watched += 1
            self._tied |= bool(outputs.verdict.suspects)
            for tag in self._squares:
                error = step.truth[tag] - outputs.settings[f"CV.{tag}.Setpoint"]
                self._squares[tag] += error * error

    def outcome(self, ran_away: bool) -> Outcome:
        errors = {
            tag: math.sqrt(sum_ / (self._watched or math.nan))
            for tag, sum_ in self._squares.items()
        }
        finite = all(map(math.isfinite, errors.values()))
        return Outcome(
            raised=[name for name, _ in self._raised],
            times_s=[time_s for _, time_s in self._raised],
            magnitude=self._magnitude,
            level=self._level,
            tied=self._tied,
            errors=errors if finite and not ran_away else {},
            seconds=self._scans * self._spec.config.sample_time_s,
            ran_away=ran_away or not finite,
        )
