"""Runs one case, in whichever process or on whichever machine it lands."""

import json
import tempfile
import threading
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Self

from steadyloop.config.model_table import read_model
from steadyloop.config.schema import UnitConfig
from steadyloop.config.spec import UnitSpec
from steadyloop.config.toml_file import Source
from steadyloop.errors import RunError
from steadyloop.journal.codec import build_id, model_id
from steadyloop.scan.checkpoint import Checkpoints
from steadyloop.scan.unit import Unit
from steadyloop.studies.evaluation.cases import Case
from steadyloop.studies.evaluation.truth import true_mismatch
from steadyloop.studies.evaluation.watch import Watch
from steadyloop.studies.simulate import Simulation

UNATTENDED = {"start_mode": "auto", "return_after_shed": "automatic"}
"""The keys that every run has, since it has no operator."""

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
        path = (spec.model_file or spec.source.path).absolute()
        source = path.read_bytes() if spec.model_file else (spec.model_text or "").encode()
        path = path if spec.model_file else path.with_name("model.toml")
        config = spec.config.model_dump_json(exclude={"evaluate", "server", "http"})
        return cls(config, str(path), source, model_id(spec.model), build_id())


def run_case(subject: Subject, key: str) -> str:
    """From a case's JSON to its outcome's."""
    case = Case.model_validate_json(key)
    with _ONE_AT_A_TIME:
        unit, checkpoints, fresh = _built(subject, case.tolerant)
        checkpoints.restore(fresh)
        watch = Watch(unit.spec, case)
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
    changes = UNATTENDED | {"fault_tolerance": tolerant}
    config = UnitConfig.model_validate(json.loads(subject.config) | changes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(subject.model_path)  # where it can be, for the sake of files that it reads
        if not (path.is_file() and path.read_bytes() == subject.model_source):
            path = Path(folder, path.name)
            path.write_bytes(subject.model_source)
        spec = UnitSpec(config, read_model(path), Source(path))
    if model_id(spec.model) != subject.model_id:
        raise RunError(f"{path.name} gives a worker other equations or values than it gives here")
    unit = Unit(spec)
    checkpoints = Checkpoints(unit)
    if (fresh := checkpoints.take()) is None:
        raise RunError("the unit's first state cannot be saved")
    return unit, checkpoints, fresh


def _true_plant(spec: UnitSpec, case: Case) -> UnitSpec:
    errors = true_mismatch(spec, case.mismatch)
    changed = {"simulator": spec.config.simulator.model_copy(update={"mismatch": errors})}
    return replace(spec, config=spec.config.model_copy(update=changed))
