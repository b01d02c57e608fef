"""Makes a folder to start a unit from: a copy of another, with comments and cautious settings."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from steadyloop.config.model_table import is_table
from steadyloop.config.schema import HORIZON_KEYS, Glr
from steadyloop.config.spec import UnitSpec
from steadyloop.config.toml_file import merged
from steadyloop.errors import InputError

_INTRODUCTION = """\
# Put your plant's {} and its tags here, then run in this folder:
#   steadyloop check .                 what the model implies; --connect also checks the tags
#   steadyloop fit . export.csv        parameters, noise and thresholds from healthy data
#   steadyloop simulate .              the closed loop, with no plant
#   steadyloop run .                   the service
# docs/configuration.md in steadyloop's repository describes every key.
"""
_COMMENTS = {
    "sample_time_s": "Seconds between scans: about a tenth of the dominant time constant.",
    "start_mode": "In Shadow it shows what it would write, and writes nothing.",
    "return_after_shed": "After a shed or a restart, it waits until the mode is requested again.",
    "state_dir": "The journal's folder: history, and settings that outlast a restart.",
    "parameters": "Values in place of the model's.",
    "plant": "The PLC's OPC UA server. A tag with no `node` is found by its name in `namespace`.",
    "server": 'For SCADA. Set up users, or anonymous = "operator", before anyone can request Auto.',
    "measurements": 'Sensors; noise is one standard deviation. Add node = "nsu=URI;s=NAME".',
    "disturbances": "Measured inputs that the controller cannot move.",
    "inputs": "What the controller moves. No write leaves `range`; `max_move` limits each step.",
    "controlled": "The measurements to hold, and their setpoints.",
    "controller": '"nmpc" tunes itself, and has the loops as its fallback; "pid" uses them alone.',
    "estimator": "The state estimator.",
    "diagnosis": "The faults to name, and how. `fit` calibrates drift and thresholds.",
    "model_error": "How far the parameters may be off: 5% each, unless stated. `fit` narrows it.",
    "accommodation": "By fault: whether control may act on it unasked, and how far.",
    "fit": "The parameters that `fit` may change.",
    "simulator": "Only for `demo`, `plant` and `simulate`.",
}


def create_unit(folder: Path, like: UnitSpec) -> None:
    config = like.config
    data = config.model_dump(exclude_unset=True, exclude_none=True)
    data |= {"version": 1, "name": folder.resolve().name}
    if like.model_file:
        data["model"] = "model.toml" if is_table(config.model) else "model.py"
    data |= {"start_mode": "shadow", "return_after_shed": "operator", "state_dir": "state"}
    if not (config.inputs and config.controlled):  # so that adding them is enough
        del data["controller"]
    for (
        key
    ) in HORIZON_KEYS:  # they suit the other plant, and would keep this one from tuning itself
        data.get("controller", {}).pop(key, None)
    data["diagnosis"] = merged(data.get("diagnosis", {}), _instruments(like))
    # Connections and secrets belong to the other unit.
    default = type(config.plant)()
    data["plant"] = {"endpoint": default.endpoint, "namespace": default.namespace}
    data["server"] = {"endpoint": type(config.server)().endpoint, "anonymous": "viewer"}
    try:
        if folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty; choose a new folder")
        folder.mkdir(parents=True, exist_ok=True)
        if like.model_file:
            shutil.copyfile(like.model_file, folder / data["model"])
        for file in reversed((like.source.path, *like.source.bases)):
            for scenario in file.parent.glob("scenarios/*.toml"):
                (folder / "scenarios").mkdir(exist_ok=True)
                shutil.copyfile(scenario, folder / "scenarios" / scenario.name)
        model = f"model in {data['model'] if like.model_file else '[model]'}"
        (folder / "unit.toml").write_text(
            _INTRODUCTION.format(model) + "".join(_sections(data)), encoding="utf-8"
        )
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}") from error


def _instruments(spec: UnitSpec) -> dict[str, Any]:
    """Keys of [diagnosis] that add a fault for each instrument that has none listed."""
    config = spec.config
    covered = {name.rpartition("_")[0] for name in config.diagnosis.fault_names}
    kinds = dict.fromkeys(spec.inputs, "stuck") | dict.fromkeys(spec.measurements, "bias")
    added = [f"{tag}_{kind}" for tag, kind in kinds.items() if tag not in covered]
    keys: dict[str, Any] = {"glr": {"faults": [*(config.diagnosis.glr or Glr()).faults, *added]}}
    if classifier := config.classifier:  # what it classifies is meant to move, and is no fault
        keys["drift"] = {classifier.parameter: classifier.spread} | config.diagnosis.drift
    return keys


def _sections(data: dict[str, Any]) -> Iterator[str]:
    order = [*_COMMENTS]
    for key in sorted(
        data, key=lambda k: (isinstance(data[k], dict), order.index(k) if k in order else -1)
    ):
        comment = f"# {_COMMENTS[key]}\n" if key in _COMMENTS else ""
        text = tomli_w.dumps({key: data[key]}, indent=0)
        text = text.replace("[\n", "[").replace(",\n]", "]").replace(",\n", ", ")
        yield "\n" * (bool(comment) or isinstance(data[key], dict)) + comment + text
