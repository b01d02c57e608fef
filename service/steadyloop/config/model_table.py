"""The keys of a table of gains, lags and dead times, and the model that they give.

docs/models.md describes each key. The table stands in a file of its own, under [model] in
unit.toml, or in a call from Python.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from steadyloop.config.checks import unknown
from steadyloop.config.toml_file import Problem, Source, Table, read_toml, validated
from steadyloop.config.values import NotNegative, Order, Positive, Spread
from steadyloop.errors import InputError
from steadyloop.model.definition import Model
from steadyloop.model.loader import load_model
from steadyloop.model.table import Response, TableModel


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _identifier(name: str) -> str:
    if not name.isidentifier():
        raise ValueError(
            "use letters, digits and underscores here; a tag of any name can point to it with `of`"
        )
    return name


Signals = dict[Annotated[str, AfterValidator(_identifier)], float]


class Uncertainty(Table):
    gain: Spread | None = None
    lag: Annotated[list[Spread], BeforeValidator(_listed)] = Field(default_factory=list)
    damping: Spread | None = None
    lead: Spread | None = None
    dead_time: Spread | None = None


class Pair(Table):
    gain: float
    lag: Annotated[list[NotNegative], BeforeValidator(_listed), Field(max_length=10)] = Field(
        default_factory=list
    )
    damping: Positive | None = None
    lead: float = 0.0
    dead_time: NotNegative = 0.0
    integrating: bool = False
    uncertainty: Uncertainty = Uncertainty()

    @property
    def values(self) -> dict[str, float]:
        """A lag, lead or dead time of zero is none."""
        return {key: value for key, value in _by_key(self).items() if value or key == "gain"}

    @property
    def spreads(self) -> dict[str, float]:
        return {k: sd for k, sd in _by_key(self.uncertainty).items() if k in self.values}

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        if self.damping and "lag" not in self.values:
            raise ValueError("damping needs a lag, which is 1 over the natural frequency")
        if self.lead and not (any(self.lag) or self.integrating):
            raise ValueError("a lead needs a lag, or the response to a step would be infinite")
        for key, spread in _by_key(self.uncertainty).items():
            if spread and key not in self.values:
                raise ValueError(f"uncertainty is given for {key}, which this pair does not have")
        return self


def _by_key(table: Pair | Uncertainty) -> dict[str, float]:
    lags = {"lag" + str(i + 1) * (i > 0): lag for i, lag in enumerate(table.lag)}
    others = {"damping": table.damping, "lead": table.lead, "dead_time": table.dead_time}
    return {k: v for k, v in {"gain": table.gain, **lags, **others}.items() if v is not None}


class ModelTable(Table):
    version: Literal[1] = 1
    time_unit: Literal["ms", "s", "min", "h", "d"]
    delay_order: Order | None = None
    outputs: Annotated[Signals, Field(min_length=1)]
    inputs: Signals = Field(default_factory=dict)
    disturbances: Signals = Field(default_factory=dict)
    unmeasured: Signals = Field(default_factory=dict)
    pairs: dict[str, dict[str, Pair]]


class _InUnit(Table):
    model: ModelTable


def model_from_table(**table: Any) -> Model:
    """A model from gains, lags and dead times. The arguments are the keys of a table file."""
    return read_table(_plain(table), Source(Path("model_from_table")))


def read_model(path: Path) -> Model:
    """The model in a table file, or in a Python file."""
    return read_table(read_toml(path), Source(path)) if is_table(path.name) else load_model(path)


def is_table(model: str | dict[str, Any]) -> bool:
    """Whether unit.toml's `model` is a table or names one."""
    return isinstance(model, dict) or model.lower().endswith(".toml")


def read_table(data: dict[str, Any], source: Source, in_unit: bool = False) -> Model:
    """With `in_unit`, errors name the keys as they stand under [model]."""
    if in_unit:
        table = validated({"model": data}, _InUnit, source).model
    else:
        table = validated(data, ModelTable, source)
    if found := [("model." * in_unit + key, cause) for key, cause in _problems(table)]:
        raise source.error(found)
    responses = [
        Response(output, name, pair.values, pair.spreads, pair.integrating)
        for output, row in table.pairs.items()
        for name, pair in row.items()
    ]
    sources = table.inputs, table.disturbances, table.unmeasured
    try:
        return TableModel(table.time_unit, table.outputs, sources, responses, table.delay_order)
    except InputError as error:
        raise InputError(f"{source.path}: {'model: ' * in_unit}{error}") from error


def _problems(table: ModelTable) -> Iterator[Problem]:
    sources = [*table.inputs, *table.disturbances, *table.unmeasured]
    yield from unknown("pairs", table.pairs, "listed under outputs", table.outputs)
    for output, row in table.pairs.items():
        kind = "listed under inputs, disturbances or unmeasured"
        yield from unknown(f"pairs.{output}", row, kind, sources)
    for output in table.outputs:
        if not table.pairs.get(output):
            yield f"outputs.{output}", f"nothing moves it; add a pair under pairs.{output}"
    pairs = [pair for row in table.pairs.values() for pair in row.values()]
    if pairs and not any(any(p.lag) or p.integrating or p.dead_time for p in pairs):
        yield "pairs", "at least one pair needs a lag, a dead time or integrating = true"


def _plain(value: Any) -> Any:
    """Python's tuples and NumPy's numbers, as TOML would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
