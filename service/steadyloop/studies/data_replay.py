"""Runs recorded data through the scan, in Monitor: the recorded inputs act, and ours never do."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

from steadyloop.config.spec import UnitSpec
from steadyloop.records.samples import Samples
from steadyloop.scan.types import Command, ScanInputs
from steadyloop.scan.unit import Unit
from steadyloop.studies.simulate import Step


def monitoring(spec: UnitSpec) -> UnitSpec:
    """The unit with no more to it than recorded data can feed."""
    config = spec.config
    changes = {
        "start_mode": "monitor",
        "self_tuning": False,
        "plant": config.plant.model_copy(update={"life_sign": None}),
        "inputs": {
            tag: mv.model_copy(update={"cascade": None}) for tag, mv in config.inputs.items()
        },
    }
    return replace(spec, config=config.model_copy(update=changes))


def replay_samples(spec: UnitSpec, samples: Samples) -> Iterator[Step]:
    unit, before = Unit(monitoring(spec), stopwatch=time.perf_counter), -1
    setpoints = {f"{tag}.setpoint": f"CV.{tag}.Setpoint" for tag in spec.setpoints}
    for k, tick in enumerate(samples.ticks.tolist()):
        row = {name: float(values[k]) for name, values in samples.values.items()}
        acted = k - 1 if k and tick == before + 1 else k
        in_force = {tag: float(samples.values[tag][acted]) for tag in spec.inputs}
        commands = [
            Command(key, row[name])
            for name, key in setpoints.items()
            if name in row and row[name] != unit.settings.values[key]
        ]
        started = time.perf_counter()
        outputs = unit.scan(ScanInputs(row | in_force, elapsed=tick - before), commands)
        seconds, before = time.perf_counter() - started, tick
        unknown = {key: math.nan for name, key in setpoints.items() if name not in row}
        outputs = replace(
            outputs,
            values={**outputs.values, **{tag: row[tag] for tag in spec.inputs}},
            settings={**outputs.settings, **unknown},
            working={},  # the record does not say how far a ramp had got
        )
        yield Step(round(tick * spec.config.sample_time_s, 9), outputs, {}, seconds)
