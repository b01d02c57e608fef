"""Whether the closed loop is stable and settles, how wrong the model may be, and a verdict."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.control.linear_loop import NEUTRAL
from steadyloop.estimation.learning import Learned
from steadyloop.scan.design import Design, sign_patterns
from steadyloop.scan.operating_point import is_batch
from steadyloop.scan.tuning import tuning_of
from steadyloop.studies.remarks import Level, Remark
from steadyloop.studies.step_trial import StepTrial

_USUAL = 0.1  # a model from first principles is seldom better
_LARGER, _SMALLER = (0.2, 0.3), (0.05, 0.02)
_PATTERNS = 4
_WORK = 50_000  # scans times states, about five seconds; larger errors are then left untried
_OVERHEAD = 10  # states; what a scan costs apart from its model


def chosen_settings(spec: UnitSpec) -> dict[str, Any]:
    """NMPC's settings by key. A unit that states them all behaves just as this one does."""
    if spec.config.controller.type != "nmpc" or not (spec.inputs and spec.config.controlled):
        return {}
    tuning = tuning_of(spec)
    horizon = tuning.horizon
    blocks = {"move_blocks": [len([*steps]) for _, steps in groupby(horizon.move_of_step)]}
    even = {"control_horizon": horizon.moves, "move_interval": horizon.interval}
    return {
        "controller.prediction_horizon": horizon.steps,
        **{f"controller.{key}": n for key, n in (blocks if horizon.starts else even).items()},
        "controller.terminal_cost": horizon.terminal,
        **{f"inputs.{_bare(tag)}.move_weight": w for tag, w in tuning.move_weights.items()},
        "estimator.disturbance_states": [*tuning.disturbances],
        "estimator.learned_parameters": [*tuning.learned],
        "estimator.response_scans": tuning.response_scans,
    }


def _bare(tag: str) -> str:
    return tag if re.fullmatch(r"[A-Za-z0-9_-]+", tag) else json.dumps(tag, ensure_ascii=False)


def settings_remark(spec: UnitSpec) -> Iterator[Remark]:
    if settings := chosen_settings(spec):
        source = "chosen from the model" if tuning_of(spec).choice else "fixed defaults"
        lines = (f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in settings.items())
        text = f"{source}, where the unit states none:\n" + "\n".join(lines)
        yield Remark("settings", "ok", text)


def check_loop(spec: UnitSpec) -> list[Remark]:
    """The last remark is the verdict."""
    if not (spec.inputs and spec.config.controlled):
        return [Remark("verdict", "ok", "the unit only monitors, so there is no loop to try")]
    if is_batch(spec):
        text = "not judged: a batch never settles, so try a whole one with `steadyloop simulate`"
        return [Remark("verdict", "note", text)]
    trial, remarks = StepTrial(spec), [*_linear(spec)]
    right = trial.run({})
    if right.failure:
        level: Level = "error" if right.grave else "warning"
        remarks.append(Remark("closed loop", level, f"it does not settle: {right.failure}"))
    else:
        setpoint, load = (f"{s:g} s" if s else "no time" for s in right.seconds)
        text = f"it settles in {setpoint} after a setpoint step, and in {load} after a load step"
        if not any(right.seconds):
            text = "it comes to rest within its limits after a setpoint step and a load step"
        remarks.append(Remark("closed loop", "ok", text))
    if levels := {remark.level for remark in remarks} - {"ok"}:
        text = f"control fails even if the model is right; {_advice(spec)}"
        return [*remarks, Remark("verdict", "error" if "error" in levels else "warning", text)]
    return [*remarks, *_mismatch(spec, trial)]


def _linear(spec: UnitSpec) -> Iterator[Remark]:
    """It shows a growth that is too slow for a trial to wait for."""
    if spec.config.controller.type != "nmpc":
        return
    tuning, dt = tuning_of(spec), spec.config.sample_time_s
    with np.errstate(all="ignore"):
        design = Design(spec, tuning.disturbances, Learned.of(spec, tuning.learned))
        if not design.model.is_finite():
            return
        weights = np.array([*tuning.move_weights.values()])
        growth = design.growth(tuning.horizon, weights, tuning.response_scans)
    if growth < NEUTRAL:
        yield Remark("loop stability", "ok", "the closed loop is stable near its setpoints")
    else:
        doubling = dt * math.log(2) / math.log1p(growth)
        text = f"unstable near its setpoints: under control, an upset doubles in {doubling:.3g} s"
        yield Remark("loop stability", "warning", text)


def _mismatch(spec: UnitSpec, trial: StepTrial) -> Iterator[Remark]:
    names = [name for name, value in spec.parameters.items() if value]
    if not names:
        text = "control works if the model is right; it has no parameters to try errors in"
        yield Remark("verdict", "note", text)
        return
    failures: dict[float, str] = {}

    def stands(size: float) -> bool:
        for signs in sign_patterns(len(names), _PATTERNS):
            errors = {n: size * s / spec.steepness[n] for n, s in zip(names, signs, strict=True)}
            if failure := trial.run(errors).failure:
                failures[size] = f"with {_listed(errors)}: {failure}"
                return False
        return True

    if stands(stood := _USUAL):
        for size in _LARGER:
            if trial.scans * (len(spec.process.states) + _OVERHEAD) > _WORK or not stands(size):
                break
            stood = size
    else:
        stood = next(filter(stands, _SMALLER), 0.0)
    tried = len(sign_patterns(len(names), _PATTERNS))
    text = f"it settles with every parameter {stood:.0%} off, in {tried} patterns of signs"
    text = text if stood else "it stands none"
    if stood and max(spec.steepness.values()) > 1:
        text += " (less where the equations amplify it)"
    if failures:
        text += f"; at {min(failures):.0%} it fails, {failures[min(failures)]}"
    else:
        text += ", the most that was tried"
    if stood >= _USUAL:
        yield Remark("mismatch", "ok", text)
        yield Remark("verdict", "ok", f"control works, and stands a model that is {stood:.0%} off")
    else:
        yield Remark("mismatch", "warning", text)
        within = f"within {stood:.0%}" if stood else "exact"
        text = f"control is fragile: the model must be {within}; fit it to data, or {_advice(spec)}"
        yield Remark("verdict", "warning", text)


def _listed(errors: Mapping[str, float]) -> str:
    sides = {
        "high": [n for n in errors if errors[n] > 0],
        "low": [n for n in errors if errors[n] < 0],
    }
    return " and ".join(
        f"{', '.join(names) if len(names) < len(errors) else 'all'} {side}"
        for side, names in sides.items()
        if names
    )


def _advice(spec: UnitSpec) -> str:
    controller = spec.config.controller
    if controller.type == "pid":
        return "look at each loop's action and gains, or run `steadyloop tune`"
    if controller.tunes_itself:
        return "try larger move weights or response_scans, or ramp_per_s on the setpoints"
    return "try it with no horizon or moves under [controller], to have them chosen from the model"
