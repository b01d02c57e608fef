"""Finds a unit, and loads its unit.toml together with its model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import tomli_w

from steadyloop.config import checks
from steadyloop.config.model_table import is_table, read_model, read_table
from steadyloop.config.node_address import NodeAddress
from steadyloop.config.schema import Disturbance, Input, Measurement, Tag, UnitConfig
from steadyloop.config.study_tables import Uncertain
from steadyloop.config.toml_file import Source, apply_override, merged, read_toml, validated
from steadyloop.errors import InputError, suggest
from steadyloop.model.definition import Model, check_finite
from steadyloop.model.loader import model_text
from steadyloop.model.process import Process, Sensor
from steadyloop.model.sensitivity import steepness

LIFE_SIGN = "plant.life_sign"

# A user may have a unit of such a name from before it was shipped, and must still get their own.
_SHIPPED_LATER = {"shell"}

PATH_KEYS = (
    *("model", "state_dir", "journal.backup_dir", "server.users_file", "plant.password_file"),
    *(
        f"{side}.{key}"
        for side in ("server", "plant")
        for key in ("certificate", "private_key", "trust_dir")
    ),
)


def cascade_key(tag: str) -> str:
    return f"{tag}.cascade"


def map_paths(data: dict[str, Any], change: Callable[[str, str], str]) -> None:
    """Replace each path in a unit's raw keys by `change(key, path)`."""
    for key in PATH_KEYS:
        group, _, name = key.rpartition(".")
        table = data.get(group) if group else data
        if isinstance(table, dict) and isinstance(table.get(name), str):
            table[name] = change(key, table[name])


@dataclass(frozen=True)
class UnitSpec:
    """A checked configuration and its model. Tags come in the order of the model's vectors."""

    config: UnitConfig
    model: Model
    source: Source
    model_text: str | None = None

    @cached_property
    def measurements(self) -> dict[str, Measurement]:
        return {tag: entry for tag, entry in self.config.measurements.items() if entry.enabled}

    @cached_property
    def inputs(self) -> dict[str, Input]:
        by_name = {entry.of or tag: (tag, entry) for tag, entry in self.config.inputs.items()}
        return dict(by_name[name] for name in self.model.inputs)

    @cached_property
    def disturbances(self) -> dict[str, Disturbance]:
        by_name = {entry.of or tag: (tag, entry) for tag, entry in self.config.disturbances.items()}
        return dict(by_name[name] for name in self.model.disturbances)

    @cached_property
    def tags(self) -> dict[str, Tag]:
        return {**self.measurements, **self.disturbances, **self.inputs}

    @cached_property
    def groups(self) -> dict[str, str]:
        """Each tag's folder among the unit's nodes."""
        groups = {tag: "CV" if tag in self.config.controlled else "PV" for tag in self.measurements}
        return groups | dict.fromkeys(self.disturbances, "DV") | dict.fromkeys(self.inputs, "MV")

    @cached_property
    def setpoints(self) -> dict[str, float]:
        """Of the controlled tags that have one."""
        controlled = self.config.controlled.items()
        return {tag: cv.setpoint for tag, cv in controlled if cv.setpoint is not None}

    @cached_property
    def ranked(self) -> bool:
        """Whether any limit has a rank. PID keeps no limits, so it has none."""
        config = self.config
        return config.controller.type == "nmpc" and any(
            cv.rank for cv in config.controlled.values()
        )

    @cached_property
    def readings(self) -> dict[str, NodeAddress]:
        """All that a scan reads from the plant."""
        nodes = {tag: mv.readback for tag, mv in self.inputs.items() if mv.readback}
        nodes |= {cascade_key(tag): mv.cascade for tag, mv in self.inputs.items() if mv.cascade}
        if self.config.plant.life_sign:
            nodes[LIFE_SIGN] = self.config.plant.life_sign
        own = {tag: self.node_of(tag) for tag in self.tags}
        return own | {key: NodeAddress.parse(node) for key, node in nodes.items()}

    @cached_property
    def parameters(self) -> dict[str, float]:
        return {**self.model.parameters, **self.config.parameters}

    @cached_property
    def steepness(self) -> dict[str, float]:
        return steepness(self.process)

    @cached_property
    def uncertainties(self) -> dict[str, float]:
        """How far each parameter may be from the plant's own value, as one standard deviation."""
        error, steep = self.config.model_error, self.steepness
        usual = {p: error.share * abs(value) / steep[p] for p, value in self.parameters.items()}
        usual |= self.model.uncertainties
        return usual | {p: u.spread for p, u in self.config.uncertain.items()} | error.parameters

    @cached_property
    def robust_to(self) -> dict[str, Uncertain]:
        """The declared uncertainty under which NMPC keeps its limits; none unless it is robust."""
        tabled = {p: Uncertain(spread=sd) for p, sd in self.model.uncertainties.items() if sd}
        return tabled | self.config.uncertain if self.config.controller.robust else {}

    @cached_property
    def bias_sensors(self) -> list[str]:
        bias = self.config.diagnosis.bias
        return [tag for tag in bias.sensors if tag in self.measurements] if bias else []

    @cached_property
    def process(self) -> Process:
        sensors = [
            Sensor(tag, entry.of or tag, (entry.range[0], entry.range[1]), entry.noise)
            for tag, entry in self.measurements.items()
        ]
        drives: dict[str, Tag] = {**self.inputs, **self.disturbances}
        return Process(
            self.model,
            self.config.sample_time_s,
            sensors,
            {e.of or tag: (e.range[0], e.range[1]) for tag, e in drives.items()},
            self.parameters,
            self.config.integrator.method,
            self.config.integrator.substeps,
        )

    @property
    def model_file(self) -> Path | None:
        """None for a table in unit.toml."""
        model = self.config.model
        return self.source.resolve("model", model) if isinstance(model, str) else None

    @property
    def files(self) -> list[Path]:
        """Those that define the unit."""
        return [self.source.path, *self.source.bases, *filter(None, [self.model_file])]

    def address(self, node: str | None, tag: str) -> NodeAddress:
        """The configured `node`, or else the one named like `tag` in the plant's namespace."""
        return NodeAddress.parse(node) if node else NodeAddress(self.config.plant.namespace, tag)

    def node_of(self, tag: str) -> NodeAddress:
        """A tag's own node, which for an input is the one that is written."""
        entry = self.tags[tag]
        address = self.address(entry.node, tag)
        return address if entry.index is None else replace(address, index=(entry.index,))

    def error(self, key: str, cause: str) -> InputError:
        """The error for a key whose fault shows only once the unit is being built."""
        return self.source.error([(key, cause)])

    @contextmanager
    def blame(self, key: str) -> Iterator[None]:
        """Put this file and `key` in front of an error from code that knows neither."""
        try:
            yield
        except InputError as error:
            raise self.error(key, str(error)) from error


def load_unit(unit: str | Path, overrides: Sequence[str] = ()) -> UnitSpec:
    """Load a shipped unit by name, or any unit by the path of its unit.toml or of its folder."""
    path = _locate(str(unit))
    data, bases = _read_with_bases(path, ())
    source = Source(path, tuple(apply_override(data, item) for item in overrides), bases)
    config = validated(data, UnitConfig, source)
    model, text = _model(config, source)
    if found := list(checks.problems(config, model)):
        raise source.error(found)
    spec = UnitSpec(config, model, source, text)
    with spec.blame("parameters"):
        check_finite(model, config.parameters)
    return spec


def _model(config: UnitConfig, source: Source) -> tuple[Model, str | None]:
    """The unit's model, and its text for the journal."""
    if isinstance(config.model, dict):
        return read_table(config.model, source, in_unit=True), tomli_w.dumps(config.model)
    path = source.resolve("model", config.model)
    if not path.is_file():
        raise source.error([("model", f"there is no file {path}")])
    model = read_model(path)
    return model, tomli_w.dumps(read_toml(path)) if is_table(config.model) else model_text(path)


def shipped_units() -> dict[str, Path]:
    """The unit.toml of each shipped unit: inside the package, or in config/ of a checkout."""
    package = Path(__file__).resolve().parents[1]
    for folder in (package / "shipped", package.parents[1] / "config"):
        if found := sorted(folder.glob("*/unit.toml")):
            return {path.parent.name: path for path in found}
    return {}


def _read_with_bases(
    path: Path, above: tuple[Path, ...]
) -> tuple[dict[str, Any], tuple[Path, ...]]:
    """A file's keys on top of those of the unit that it `extends`, and the files below it."""
    data = read_toml(path)
    name = data.pop("extends", None)
    if name is None:
        return data, ()
    try:
        base = _locate(str(name), path.parent)
        if base.resolve() in (above := (*above, path.resolve())):
            raise InputError(f"{base} leads back here")
        below, bases = _read_with_bases(base, above)
    except InputError as error:
        raise InputError(f"{path}: extends: {error}") from error
    below.setdefault("model", "model.py")
    map_paths(below, lambda key, value: str(Source(base).resolve(key, value).absolute()))
    return merged(below, data), (base, *bases)


def _locate(unit: str, folder: Path = Path()) -> Path:
    shipped, path = shipped_units(), folder / unit
    if unit in shipped and not (unit in _SHIPPED_LATER and (path / "unit.toml").is_file()):
        return shipped[unit]
    if path.is_dir():
        return path / "unit.toml"
    if path.suffix or len(Path(unit).parts) > 1 or path.exists():
        return path
    raise InputError(f"{unit!r} is neither a shipped unit nor a file; {suggest(unit, shipped)}")
