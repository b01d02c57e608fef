"""Lays out a model's delay lines, and closes its open equations with them.

Delays of one signal share a line. One whose time depends on an input or a disturbance, as a pipe's
does on its flow, has a line to itself, which then moves as the fluid does.
"""

from collections.abc import Collection, Sequence

import casadi as ca
import numpy as np

from steadyloop.errors import InputError
from steadyloop.model.arrays import Array
from steadyloop.model.dead_time import MOST_STATES, Line, Paths, coefficients, line_rates, read
from steadyloop.model.equations import Delay, column, same

_NAMED_STATES = 4  # of a signal under `dead_times`; unit files may name them
_LARGEST_ORDER = 30


def resting_past(equations: ca.Function, x: Sequence[float], w: Sequence[float]) -> Array:
    """What each delayed signal is, if it has always been so. Each pass settles one more delay."""
    past = np.ones(equations.size1_in(2))
    for _ in range(len(past)):
        before, past = past, equations(x, w, past)[2].full().ravel()
        past = np.where(np.isfinite(past), past, before)
        if np.array_equal(before, past):
            break
    return past


class Layout:
    """`equations` are open; x and w are nominal, and the first `drives` of w are no parameters."""

    def __init__(self, equations: ca.Function, x: list[float], w: list[float], drives: int) -> None:
        self._equations, self._x, self._w, self._drives = equations, x, w, drives
        self._past = resting_past(equations, x, w)
        self._symbols = equations.sx_in()
        self._results = equations(*self._symbols)

    def is_a_time(self, slot: int) -> bool:
        """Whether this entry of w is, by itself, the length of a delay."""
        return any(same(time, self._symbols[1][slot]) for time in self._results[3].elements())

    def lines(
        self, delays: Sequence[Delay], named: Collection[str], first_shown: int, order: int | None
    ) -> tuple[Line, ...]:
        """Each has `order` states, or as many as the quantities from `first_shown` on need."""
        if order is not None and not (type(order) is int and 1 <= order <= _LARGEST_ORDER):
            raise InputError(f"delay_order: {order!r} is not a count from 1 to {_LARGEST_ORDER}")
        if not delays:
            return ()
        paths, lines, taken = self._paths(first_shown), [], list[str]()
        lengths = self._equations(self._x, self._w, self._past)[3].full().ravel()
        for group in self._groups(delays):
            stem = delays[group[0]].name or "signal"
            taken.append(stem)
            name = stem if taken.count(stem) == 1 else f"{stem}_{taken.count(stem)}"
            fewest = _NAMED_STATES if name in named else min(1 + len(group), 3)
            needed = paths.states_needed(group, lengths[group].max(), fewest)
            lines.append(Line(name, order or needed or MOST_STATES, tuple(group), not needed))
        return tuple(lines)

    def resting(self, lines: Sequence[Line]) -> dict[str, float]:
        """The nominal values of their states."""
        return {x: float(self._past[line.delays[0]]) for line in lines for x in line.states}

    def closed(
        self, lines: Sequence[Line], given: Sequence[int], x: ca.SX, w: ca.SX
    ) -> tuple[ca.SX, ca.SX]:
        """The rates and the quantities, where the lines' states follow the model's own in `x`.

        The values of the delays that are `given`, and so have no line, follow the rest of `w`.
        """
        count, past = len(self._x), self._symbols[2]
        own, held = column(x.elements()[:count]), iter(x.elements()[count:])
        states = [coefficients([next(held) for _ in line.states]) for line in lines]
        w, known = column(w.elements()[: len(self._w)]), w.elements()[len(self._w) :]
        times = self._equations(own, w, past)[3]
        spans = [[times[i] for i in line.delays] for line in lines]
        values = ca.SX.zeros(past.numel())
        for i, value in zip(given, known, strict=True):
            values[i] = value
        for line, memory, span in zip(lines, states, spans, strict=True):
            values[[*line.delays]] = column(read(memory, span))
        rates, quantities, signals, _ = self._equations(own, w, values)
        for line, memory, span in zip(lines, states, spans, strict=True):
            rates = column([rates, *line_rates(signals[line.delays[0]], memory, span)])
        shown = quantities.elements()
        return rates, column([*shown[:count], *x.elements()[count:], *shown[count:]])

    def _groups(self, delays: Sequence[Delay]) -> list[list[int]]:
        drives = column(self._symbols[1].elements()[: self._drives])
        fixed = [not ca.depends_on(time, drives) for time in self._results[3].elements()]
        groups: list[list[int]] = []
        for i, delay in enumerate(delays):
            for group in groups:
                if fixed[i] and fixed[group[0]] and same(delays[group[0]].signal, delay.signal):
                    group.append(i)
                    break
            else:
                groups.append([i])
        return groups

    def _paths(self, first_shown: int) -> Paths:
        (x, w, past), (rates, quantities, signals, _) = self._symbols, self._results
        causes = column([x, past, *w.elements()[: self._drives]])
        effects = column([rates, signals, *quantities.elements()[first_shown:]])
        slopes = ca.Function("slopes", [x, w, past], [ca.jacobian(effects, causes)])
        M, n = np.nan_to_num(slopes(self._x, self._w, self._past).full()), len(self._x)
        return Paths(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], len(self._past))
