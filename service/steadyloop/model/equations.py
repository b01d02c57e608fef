"""Runs a model's `equations` on symbols, and notes each delay that they ask for.

The result leaves the delays open: each delayed value is an argument. The controller closes them
with delay lines, and the simulator with the signals' true past.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import casadi as ca

from steadyloop.errors import InputError, suggest


@dataclass(frozen=True)
class Delay:
    """`value` stands for `signal` as it was `time` ago. `name` is the signal's, if it has one."""

    name: str | None
    signal: ca.SX
    time: ca.SX
    value: ca.SX


class Symbols:
    """What `equations` is given: a symbol for each name, and `delayed`."""

    def __init__(self, symbols: Mapping[str, ca.SX], delay: Callable[[Any, Any], ca.SX]) -> None:
        self.__dict__.update({"delayed": delay, **symbols})

    def __getattr__(self, name: str) -> ca.SX:
        raise InputError(f"equations: {name!r} is not declared; {suggest(name, vars(self))}")


class Delays:
    """Those asked for so far. A time may depend only on `given`, whose values are `nominal`."""

    def __init__(self, symbols: Mapping[str, ca.SX], given: ca.SX, nominal: list[float]) -> None:
        self._names = {symbol.element_hash(): name for name, symbol in symbols.items()}
        self._given, self._nominal = given, nominal
        self.found: list[Delay] = []

    def delayed(self, signal: Any, time: Any, name: str | None = None) -> ca.SX:
        signal, time = scalar("v.delayed: the signal", signal), scalar("v.delayed: the time", time)
        if time.is_zero():
            return signal
        length = ca.Function("time", [self._given], [time], {"allow_free": True})
        if length.has_free():
            raise InputError(
                "v.delayed: the time may depend on parameters, inputs and disturbances, but not "
                "on a state, an algebraic unknown or a delayed value"
            )
        if not 0 < (value := float(length(self._nominal))) < math.inf:
            raise InputError(f"v.delayed: the time is {value:g} at the nominal values; not above 0")
        for delay in self.found:
            if same(delay.signal, signal) and same(delay.time, time):
                return delay.value
        name = name or self._names.get(signal.element_hash())
        self.found.append(Delay(name, signal, time, ca.SX.sym("delayed")))
        return self.found[-1].value


def same(one: ca.SX, other: ca.SX) -> bool:
    """Whether two expressions were written alike. Missing a match only costs a few states."""
    return bool(ca.is_equal(one, other, 8))


def column(parts: Sequence[Any]) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def scalar(what: str, value: Any) -> ca.SX:
    if not (isinstance(value, Real) or (isinstance(value, ca.SX | ca.DM) and value.is_scalar())):
        raise InputError(f"{what} is not one number or scalar CasADi expression")
    return ca.densify(ca.SX(value))


def expressions(result: Mapping[str, Any], keys: list[str]) -> list[ca.SX]:
    """What `equations` returned, in the order of `keys`."""
    if not isinstance(result, Mapping):
        raise InputError(f"equations: return a dict with the keys {', '.join(keys)}")
    for key in result:
        if key not in keys:
            raise InputError(
                f"equations: {key!r} is neither a state's derivative, a declared output nor an "
                "algebraic unknown's residual; " + suggest(str(key), keys)
            )
    for key in keys:
        if key not in result:
            raise InputError(f"equations: {key!r} is missing")
    return [scalar(f"equations: {key!r}", result[key]) for key in keys]
