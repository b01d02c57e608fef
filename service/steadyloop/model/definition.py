"""A plant's equations, checked and turned into CasADi expressions."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from types import MappingProxyType
from typing import Any

import casadi as ca
import numpy as np

from steadyloop.errors import InputError, suggest
from steadyloop.model.algebraic import solve
from steadyloop.model.arrays import Array
from steadyloop.model.dead_time import Line
from steadyloop.model.delay_lines import Layout
from steadyloop.model.equations import Delays, Symbols, column, expressions

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_OPEN = (-math.inf, math.inf)


class Model:
    """Differential and algebraic equations with named signals.

    Args:
        time_unit: The unit of time in the equations: "ms", "s", "min", "h" or "d".
        states: Each state's nominal value, at or near the usual operating point.
        equations: Takes an object `v` with one CasADi symbol per name, and returns a mapping with
            the key "dX/dt" for each state X, one key for each output, and "residual Z" for each
            algebraic unknown Z. `v.delayed(expression, time)` is an expression's past value.
        inputs: Each manipulated input's nominal value.
        parameters: Each parameter's value.
        disturbances: Each measured disturbance's nominal value.
        outputs: The names of quantities, other than states, that can be measured.
        algebraic: A first guess at each unknown that makes its residual zero. It is an output too.
        bounds: (lowest, highest) for states and unknowns that physics confines; None is open.
        dead_times: A delay in `time_unit`, or a parameter's name. An input, disturbance or
            parameter acts that much later; a state or output is measured that much later.
        delay_order: How many states stand for each delayed signal; by default, enough.
    """

    linear = False
    """Whether it is a table or a system, whose states mean nothing to the user."""
    uncertainties: Mapping[str, float] = MappingProxyType({})
    """The standard deviations that the model itself declares, by parameter."""
    positive: Mapping[str, str] = MappingProxyType({})
    """What each parameter is that must stay above zero."""
    unmeasured: frozenset[str] = frozenset()
    """The parameters that describe an unmeasured load or its effect, which no record can fix."""

    def __init__(
        self,
        *,
        time_unit: str,
        states: Mapping[str, float],
        equations: Callable[[Any], Mapping[str, Any]],
        inputs: Mapping[str, float] | None = None,
        parameters: Mapping[str, float] | None = None,
        disturbances: Mapping[str, float] | None = None,
        outputs: Sequence[str] = (),
        algebraic: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        dead_times: Mapping[str, float | str] | None = None,
        delay_order: int | None = None,
    ) -> None:
        if time_unit not in SECONDS:
            raise InputError(f"time_unit: {time_unit!r} is unknown; {suggest(time_unit, SECONDS)}")
        self.time_unit = time_unit
        own = _values("states", states)
        self.inputs = _values("inputs", inputs or {})
        self.disturbances = _values("disturbances", disturbances or {})
        self.parameters = _values("parameters", parameters or {})
        self.algebraic = _values("algebraic", algebraic or {})
        outputs = [outputs] if isinstance(outputs, str) else [*outputs]
        self.outputs = (*(name for name in outputs if name not in self.algebraic), *self.algebraic)
        names = [*own, *self.inputs, *self.disturbances, *self.parameters, *self.outputs]
        _check_names(names)
        given = {**self.inputs, **self.disturbances, **self.parameters}
        self.dead_times = _dead_times(dead_times or {}, names, self.parameters)
        limits = _bounds(bounds or {}, {**own, **self.algebraic})

        self._open, delays = self._trace(own, given, limits, equations)
        signals = len(given) - len(self.parameters)
        self._layout = Layout(self._open, [*own.values()], [*given.values()], signals)
        times = [p for i, p in enumerate(self.parameters, signals) if self._layout.is_a_time(i)]
        self.positive = MappingProxyType({**self.positive, **dict.fromkeys(times, "a dead time")})
        self._own, self._names, self._limits = own, names, limits
        first_shown = len(own) if self.linear else 0
        self._close(self._layout.lines(delays.found, self.dead_times, first_shown, delay_order))

    def _close(self, lines: tuple[Line, ...], given: Sequence[int] = ()) -> None:
        """Add the states of these delay lines, and take the `given` delays from the end of w."""
        self.lines, resting = lines, self._layout.resting(lines)
        _check_names([*self._names, *resting])
        self.states = MappingProxyType({**self._own, **resting})
        if not self.states:
            raise InputError("a model needs at least one state")
        self.bounds = MappingProxyType({x: self._limits.get(x, _OPEN) for x in self.states})

        x, w = ca.SX.sym("x", len(self.states)), ca.SX.sym("w", self._open.size1_in(1) + len(given))
        rates, quantities = self._layout.closed(lines, given, x, w)
        results = ca.vertcat(rates, *quantities.elements()[len(self.states) :])
        self._rows = ca.Function("rows", [x, w], [ca.horzcat(results, ca.jacobian(results, x))])
        check_finite(self, {})
        self._function = ca.Function(
            "model",
            [x, w],
            [rates / SECONDS[self.time_unit], quantities],
            ["x", "w"],
            ["rates", "quantities"],
        )

    def _trace(
        self,
        states: Mapping[str, float],
        given: Mapping[str, float],
        limits: Mapping[str, tuple[float, float]],
        equations: Callable[[Any], Mapping[str, Any]],
    ) -> tuple[ca.Function, Delays]:
        """The equations with their delays open, as `open_equations` describes, in `time_unit`."""
        groups = states, given, self.algebraic
        x, w, z = (ca.SX.sym(n, len(group)) for n, group in zip("xwz", groups, strict=True))
        names = [name for group in groups for name in group]
        symbols = dict(zip(names, ca.vertcat(x, w, z).elements(), strict=True))
        delays = Delays(symbols, w, [*given.values()])

        def late(name: str, value: ca.SX) -> ca.SX:
            time = self.dead_times.get(name, 0.0)
            return delays.delayed(value, symbols[time] if isinstance(time, str) else time, name)

        acting = {name: late(name, symbols[name]) for name in self.dead_times if name in given}
        explicit = [name for name in self.outputs if name not in self.algebraic]
        rates, residuals = [f"d{x}/dt" for x in states], [f"residual {z}" for z in self.algebraic]
        keys = [*rates, *explicit, *residuals]
        returned = equations(Symbols(symbols | acting, delays.delayed))
        results = symbols | dict(zip(keys, expressions(returned, keys), strict=True))
        parts = {
            "rates": [results[key] for key in rates],
            "quantities": [late(name, results[name]) for name in (*states, *self.outputs)],
            "signals": [delay.signal for delay in delays.found],
            "times": [delay.time for delay in delays.found],
            "residuals": [results[key] for key in residuals],
        }
        past = column([delay.value for delay in delays.found])
        columns = [column(part) for part in parts.values()]
        traced = ca.Function("traced", [x, w, past, z], columns, {"allow_free": True})
        if traced.has_free():
            raise InputError(f"equations: {', '.join(traced.get_free())} is not declared")
        if self.algebraic:
            columns = traced(x, w, past, solve(columns[-1], z, self.algebraic, limits))
        return ca.Function(
            "open", [x, w, past], columns[:-1], ["x", "w", "past"], [*parts][:-1]
        ), delays


def equations_of(model: Model) -> ca.Function:
    """(states, [inputs, disturbances, parameters]) -> (rates per second, [states, outputs])."""
    return model._function


def open_equations(model: Model) -> ca.Function:
    """The same with no delay lines: (x, w, past) -> (rates, quantities, signals, times).

    `past` holds what each of `signals` was `times` ago. Time is in seconds.
    """
    arguments, unit = model._open.sx_in(), SECONDS[model.time_unit]
    rates, quantities, signals, times = model._open(*arguments)
    results = [rates / unit, quantities, signals, times * unit]
    return ca.Function("open", arguments, results, model._open.name_in(), model._open.name_out())


def without_lines(model: Model, lines: Sequence[Line]) -> Model:
    """A copy in which each value that these delay lines gave is a further parameter."""
    other, rest = copy.copy(model), model._layout.resting(lines)
    given = {i: rest[line.states[0]] for line in lines for i in line.delays}
    values = {f"delayed value {i}": value for i, value in given.items()}
    other.parameters = MappingProxyType({**model.parameters, **values})
    other._close(tuple(line for line in model.lines if line not in lines), [*given])
    return other


def with_finer_lines(model: Model) -> Model:
    """A copy whose delay lines are good to over twice the frequency, to stand for true delays."""
    other = copy.copy(model)
    other._close(tuple(replace(line, order=2 * line.order + 2) for line in model.lines))
    return other


def dead_times_s(model: Model, parameters: Mapping[str, float]) -> Array:
    """Every delay in the model, in seconds, at the nominal inputs and with these `parameters`."""
    w = _given(model, parameters)[: model._open.size1_in(1)]
    times: Array = model._open(w=w)["times"].full().ravel()
    return times * SECONDS[model.time_unit]


def _given(model: Model, parameters: Mapping[str, float]) -> list[float]:
    return [*{**model.inputs, **model.disturbances, **model.parameters, **parameters}.values()]


def _values(group: str, values: Mapping[str, float]) -> Mapping[str, float]:
    if not isinstance(values, Mapping):
        raise InputError(f'{group}: give names with their values, such as {{"x": 1.0}}')
    for name, value in values.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{group}: {name} = {value!r} is not a finite number")
    return MappingProxyType({name: float(value) for name, value in values.items()})


def _dead_times(
    delays: Mapping[str, float | str], names: list[str], parameters: Mapping[str, float]
) -> Mapping[str, float | str]:
    for name, delay in delays.items():
        if name not in names:
            raise InputError(f"dead_times: {name!r} is not declared; {suggest(str(name), names)}")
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
    closed = dict.fromkeys(states, _OPEN)
    for name, (low, high) in bounds.items():
        if name not in states:
            kind = "a state or an algebraic unknown"
            raise InputError(f"bounds: {name!r} is not {kind}; {suggest(name, states)}")
        closed[name] = (-math.inf if low is None else low, math.inf if high is None else high)
        if not closed[name][0] <= states[name] <= closed[name][1]:
            raise InputError(f"bounds: {name} = {states[name]:g} lies outside {(low, high)}")
    return MappingProxyType(closed)


def check_finite(model: Model, parameters: Mapping[str, float]) -> None:
    """Raise InputError unless the equations and their slopes are finite with these `parameters`."""
    for name, what in model.positive.items():
        if parameters.get(name, 1.0) <= 0:
            raise InputError(f"{name} is {what}, so it must be above 0")
    if not (dead_times_s(model, parameters) > 0).all():
        raise InputError("a dead time is not above 0 with these values")
    keys = [*(f"d{name}/dt" for name in model.states), *model.outputs]
    matrix = model._rows([*model.states.values()], _given(model, parameters)).full()
    rows = dict(zip(keys, matrix, strict=True))
    if unsolved := [name for name in model.algebraic if not np.isfinite(rows[name][0])]:
        raise InputError(
            f"algebraic: no solution for {', '.join(unsolved)} is found at the nominal values; "
            "check the residuals, and give a nearer guess or `bounds` that hold the solution"
        )
    for key, row in rows.items():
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
