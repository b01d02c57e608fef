"""A plant's equations, checked and turned into CasADi expressions."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from types import MappingProxyType
from typing import Any

import casadi as ca
import numpy as np

from steadyloop.errors import InputError, suggest
from steadyloop.model import dead_time

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


class Model:
    """Ordinary differential equations with named signals.

    Args:
        time_unit: The unit of time in the equations: "ms", "s", "min", "h" or "d".
        states: Each state's nominal value, at or near the usual operating point.
        inputs: Each manipulated input's nominal value.
        equations: Takes an object with one CasADi symbol per name, and returns a mapping with
            the key "dX/dt" for each state X and one key for each output.
        parameters: Each parameter's value.
        disturbances: Each measured disturbance's nominal value.
        outputs: The names of quantities, other than states, that can be measured.
        bounds: (lowest, highest) for states that physics confines; None leaves a side open.
        dead_times: By input or disturbance: its delay in `time_unit`, or a parameter's name.
    """

    def __init__(
        self,
        *,
        time_unit: str,
        states: Mapping[str, float],
        inputs: Mapping[str, float],
        equations: Callable[[Any], Mapping[str, Any]],
        parameters: Mapping[str, float] | None = None,
        disturbances: Mapping[str, float] | None = None,
        outputs: Sequence[str] = (),
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        dead_times: Mapping[str, float | str] | None = None,
    ) -> None:
        if time_unit not in SECONDS:
            raise InputError(f"time_unit: {time_unit!r} is unknown; {suggest(time_unit, SECONDS)}")
        self.time_unit = time_unit
        self.states = _values("states", states)
        self.inputs = _values("inputs", inputs)
        self.disturbances = _values("disturbances", disturbances or {})
        self.parameters = _values("parameters", parameters or {})
        self.outputs = (outputs,) if isinstance(outputs, str) else tuple(outputs)
        if not self.states or not self.inputs:
            raise InputError("a model needs at least one state and one input")
        given = {**self.inputs, **self.disturbances, **self.parameters}
        self.dead_times = _dead_times(dead_times or {}, given, self.parameters)
        own = [*self.states]
        lines = {x: given[name] for name in self.dead_times for x in dead_time.state_names(name)}
        _check_names([*own, *lines])
        self.states = MappingProxyType({**self.states, **lines})
        _check_names(
            [*self.states, *self.inputs, *self.disturbances, *self.parameters, *self.outputs]
        )
        self.bounds = _bounds(bounds or {}, self.states)

        x, w = ca.SX.sym("x", len(self.states)), ca.SX.sym("w", len(given))
        symbols = dict(zip([*self.states, *given], x.elements() + w.elements(), strict=True))
        line_rates = []
        for name, delay in self.dead_times.items():
            states_of = [symbols[x] for x in dead_time.state_names(name)]
            time = symbols[delay] if isinstance(delay, str) else delay
            symbols[name], rates = dead_time.delayed(symbols[name], states_of, time)
            line_rates += rates
        given_keys = [*(f"d{name}/dt" for name in own), *self.outputs]
        results = _expressions(equations(_Symbols(symbols)), given_keys)
        keys = [*(f"d{name}/dt" for name in self.states), *self.outputs]
        column = ca.densify(ca.vertcat(*results[: len(own)], *line_rates, *results[len(own) :]))
        rows = ca.horzcat(column, ca.jacobian(column, x))
        self._keys, self._rows = keys, ca.Function("rows", [x, w], [rows], {"allow_free": True})
        if self._rows.has_free():
            raise InputError(f"equations: {', '.join(self._rows.get_free())} is not declared")
        check_finite(self, {})
        n = len(self.states)
        self._function = ca.Function(
            "model",
            [x, w],
            [column[:n] / SECONDS[time_unit], ca.vertcat(x, *column.elements()[n:])],
            ["x", "w"],
            ["rates", "quantities"],
        )


def equations_of(model: Model) -> ca.Function:
    """(states, [inputs, disturbances, parameters]) -> (rates per second, [states, outputs])."""
    return model._function


class _Symbols:
    def __init__(self, symbols: Mapping[str, ca.SX]) -> None:
        self.__dict__.update(symbols)

    def __getattr__(self, name: str) -> ca.SX:
        raise InputError(f"equations: {name!r} is not declared; {suggest(name, vars(self))}")


def _values(group: str, values: Mapping[str, float]) -> Mapping[str, float]:
    if not isinstance(values, Mapping):
        raise InputError(f'{group}: give names with their values, such as {{"x": 1.0}}')
    for name, value in values.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{group}: {name} = {value!r} is not a finite number")
    return MappingProxyType({name: float(value) for name, value in values.items()})


def _dead_times(
    delays: Mapping[str, float | str], given: Mapping[str, float], parameters: Mapping[str, float]
) -> Mapping[str, float | str]:
    signals = [name for name in given if name not in parameters]
    for name, delay in delays.items():
        if name not in signals:
            raise InputError(f"dead_times: {name!r} is not an input; {suggest(name, signals)}")
        value = parameters.get(delay) if isinstance(delay, str) else delay
        if not (isinstance(value, Real) and 0 < value < math.inf):
            raise InputError(
                f"dead_times: {name} needs a positive number or parameter, not {delay!r}"
            )
    return MappingProxyType(dict(delays))


def _check_names(names: list[str]) -> None:
    for name in names:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"{name!r} is not a valid name; use letters, digits and underscores")
        if names.count(name) > 1:
            raise InputError(f"{name!r} is declared twice")


def _bounds(
    bounds: Mapping[str, tuple[float | None, float | None]], states: Mapping[str, float]
) -> Mapping[str, tuple[float, float]]:
    closed = dict.fromkeys(states, (-math.inf, math.inf))
    for name, (low, high) in bounds.items():
        if name not in states:
            raise InputError(f"bounds: {name!r} is not a state; {suggest(name, states)}")
        closed[name] = (-math.inf if low is None else low, math.inf if high is None else high)
        if not closed[name][0] <= states[name] <= closed[name][1]:
            raise InputError(f"bounds: {name} = {states[name]:g} lies outside {(low, high)}")
    return MappingProxyType(closed)


def _expressions(result: Mapping[str, Any], keys: list[str]) -> list[ca.SX]:
    if not isinstance(result, Mapping):
        raise InputError(f"equations: return a dict with the keys {', '.join(keys)}")
    for key in result:
        if key not in keys:
            raise InputError(
                f"equations: {key!r} is neither a state's derivative nor a declared output; "
                + suggest(str(key), keys)
            )
    for key in keys:
        if key not in result:
            raise InputError(f"equations: {key!r} is missing")
        value = result[key]
        if not (
            isinstance(value, Real) or (isinstance(value, ca.SX | ca.DM) and value.is_scalar())
        ):
            raise InputError(f"equations: {key!r} is not one number or scalar CasADi expression")
    return [ca.SX(result[key]) for key in keys]


def check_finite(model: Model, parameters: Mapping[str, float]) -> None:
    """Raise InputError unless the equations and their slopes are finite with these `parameters`."""
    given = {**model.inputs, **model.disturbances, **model.parameters, **parameters}
    for delay in model.dead_times.values():
        if isinstance(delay, str) and given[delay] <= 0:
            raise InputError(f"{delay} is a dead time, so it must be above 0")
    rows = model._rows([*model.states.values()], [*given.values()]).full()
    for key, row in zip(model._keys, rows, strict=True):
        if not np.isfinite(row[0]):
            raise InputError(
                f"equations: {key!r} is not finite at the nominal values; look for a division by "
                "zero, or for a function from `math` where CasADi's (ca.sqrt, ca.exp) is needed"
            )
        if not np.isfinite(row).all():
            raise InputError(
                f"equations: {key!r} has no finite slope at the nominal values; "
                "guard roots and logarithms, as in ca.sqrt(ca.fmax(x, 1e-6))"
            )
