"""A scan as a journal entry, and back."""

import hashlib
import json
import math
import platform
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.journal.store import ScanEntry
from steadyloop.model.definition import Model, equations_of
from steadyloop.scan.types import Claim, Command, ScanInputs, ScanOutputs

_TIMING = ["elapsed", "read_delay", "write_delay"]


@cache
def build_id() -> str:
    """Changes with our source, and with the libraries that do the arithmetic."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*")):
        if path.suffix in (".py", ".c") and "shipped" not in path.parts[-3:]:
            digest.update(path.read_bytes())
    versions = [
        f"{name} {version(name)}" for name in ("steadyloop", "casadi", "daqp", "numpy", "scipy")
    ]
    return ", ".join([*versions, platform.machine(), f"source {digest.hexdigest()[:12]}"])


def model_id(model: Model) -> str:
    """Changes with the equations and the nominal values, not with the file's layout."""
    values = [
        dict(group)
        for group in (
            model.states,
            model.inputs,
            model.disturbances,
            model.parameters,
            model.bounds,
        )
    ]
    return hashlib.sha256(f"{equations_of(model).serialize()}{values}".encode()).hexdigest()[:16]


def input_keys(spec: UnitSpec) -> list[str]:
    return [*_TIMING, *spec.readings]


def output_keys(spec: UnitSpec, faults: Sequence[str]) -> list[str]:
    """The nodes that are recorded."""
    keys = ["Mode.Actual", "Mode.Requested"]
    for tag, group in spec.groups.items():
        leaves = {"DV": [], "MV": ["Proposed"]}.get(group, ["Estimate"])
        if (cv := spec.config.controlled.get(tag)) and cv.setpoint is not None:
            leaves += ["Setpoint", "WorkingSetpoint"] if cv.moves else ["Setpoint"]
        keys += [f"{group}.{tag}.{leaf}" for leaf in ("Value", "Status", *leaves)]
    keys += [
        f"Faults.{fault}.{leaf}"
        for fault in faults
        for leaf in ("Active", "Magnitude", "Accommodated")
    ]
    if spec.config.classifier:
        keys.append(f"Classifier.{spec.config.classifier.parameter}.Level")
    for tag in spec.config.controller.loops if spec.config.self_tuning else ():
        keys += [f"Tuning.{tag}_Kp", f"Tuning.{tag}_tau_i"]
    return keys


def pack(values: Sequence[Any]) -> bytes:
    array = np.array(values, "<f8")
    return np.where(np.isnan(array), np.nan, array).tobytes()  # one NaN, so bytes can be compared


def pack_inputs(keys: Sequence[str], inputs: ScanInputs) -> bytes:
    readings = [inputs.values.get(key, math.nan) for key in keys[len(_TIMING) :]]
    return pack([inputs.elapsed, inputs.read_delay, inputs.write_delay, *readings])


def pack_extra(
    inputs: ScanInputs,
    commands: Sequence[Command],
    outputs: ScanOutputs,
    substituted: Sequence[str],
) -> str | None:
    """What most scans have none of."""
    extra = {
        "outage": inputs.outage,
        "write_failure": inputs.write_failure,
        "gap_s": inputs.gap_s,
        "stopped": inputs.stopped,
        "claim": inputs.claim,
        "codes": inputs.codes,
        "whole": inputs.whole,
        "commands": [command if command.data else command[:2] for command in commands],
        "solve_late": outputs.solve_late,
        "reason": outputs.reason,
        "substituted": substituted,
    }
    present = {key: value for key, value in extra.items() if value}
    return json.dumps(present) if present else None


def unpack(keys: Sequence[str], entry: ScanEntry) -> tuple[ScanInputs, list[Command], bool]:
    """A scan's inputs, its commands, and whether its solve was late."""
    elapsed, read_delay, write_delay, *readings = np.frombuffer(entry.inputs, "<f8").tolist()
    extra = json.loads(entry.extra or "{}")
    values = dict(zip(keys[len(_TIMING) :], readings, strict=True))
    inputs = ScanInputs(
        values,
        extra.get("outage"),
        int(elapsed),
        read_delay,
        write_delay,
        extra.get("write_failure"),
        gap_s=extra.get("gap_s", 0.0),
        stopped=extra.get("stopped", False),
        claim=Claim(extra.get("claim", Claim.FREE)),
        codes=extra.get("codes", {}),
        whole=tuple(extra.get("whole", ())),
    )
    return (
        inputs,
        [Command(*item) for item in extra.get("commands", ())],
        extra.get("solve_late", False),
    )
