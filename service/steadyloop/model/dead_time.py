"""Dead time as a few more states, so that every method can work with it.

A delay line holds a signal's recent past as the coefficients of Legendre polynomials. Read at its
far end, a line of q states is the (q - 1, q) Padé approximation; read part of the way along, it
gives any shorter delay. Each state has the first added to it, so all rest at the signal's value.

A line of length T follows frequencies up to about q / T. It is given the fewest states at which the
plant passes little above that. With no lag on either side of it, a step comes out with ripples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from steadyloop.model.arrays import Array

MOST_STATES = 12  # more make the equations stiff, and gain little: the error falls only as 1 / q
_PASSED = 0.25  # of the plant's peak gain; a step response is then off by a fifth of that at most
_SLOWEST = 0.05  # radians in one dead time: slow enough to stand for the steady state
_CORNER = 2**0.5  # the steady gain over that at one radian, if the lag equals the dead time


@dataclass(frozen=True)
class Line:
    """The states that hold one signal's past. `delays` are the numbers of those that read it.

    It is `rough` if the plant is so quick beside the delay that no line follows a step closely.
    """

    name: str
    order: int
    delays: tuple[int, ...]
    rough: bool = False

    @property
    def states(self) -> list[str]:
        return [f"{self.name}_delay{i}" for i in range(1, self.order + 1)]


def read(past: Sequence[ca.SX], times: Sequence[ca.SX]) -> list[ca.SX]:
    """The signal as it was each of `times` ago. The longest of them is the line's length."""
    length = reduce(ca.fmax, times)
    return [sum(past)] if len(times) == 1 else [recall(past, time / length) for time in times]


def line_rates(signal: ca.SX, past: Sequence[ca.SX], times: Sequence[ca.SX]) -> list[ca.SX]:
    """The rates of the states whose `coefficients` are `past`."""
    length = reduce(ca.fmax, times)
    rates = [
        (2 * i + 1)
        * (
            (-1) ** i * signal
            - sum((1 if i < j else (-1) ** (i - j)) * m for j, m in enumerate(past))
        )
        / length
        for i in range(len(past))
    ]
    return [rates[0], *(rate + rates[0] for rate in rates[1:])]


def coefficients(states: Sequence[Any]) -> list[Any]:
    return [states[0], *(state - states[0] for state in states[1:])]


def recall(past: Sequence[Any], age: Any) -> Any:
    """The signal at `age`, which is 0 for now and 1 at the line's far end."""
    place = 2 * age - 1
    total, before, now = past[0], 1, place
    for n, coefficient in enumerate(past[1:], 1):
        total = total + coefficient * now
        before, now = now, ((2 * n + 1) * place * now - n * before) / (n + 1)
    return total


@dataclass(frozen=True)
class Paths:
    """The linearised plant with its delays cut open: dx/dt = A x + B u, and y = C x + D u.

    u is the delayed values and then what drives the plant. y is the signals that are to be delayed
    and then what can be measured.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    count: int

    def states_needed(self, delays: Sequence[int], length: float, fewest: int) -> int | None:
        """For a line of this `length` that the numbered `delays` read; None if too many."""
        # An integrator's gain at rest has no bound, so what counts is that at which control acts.
        most = _CORNER * self._gains(delays, 1 / length)
        peak = np.minimum(self._gains(delays, _SLOWEST / length), most)
        for count in range(1, MOST_STATES + 1):
            gains = self._gains(delays, count / length)
            peak = np.maximum(peak, gains)
            if count >= fewest and (gains <= _PASSED * peak).all():
                return count
        return None

    def _gains(self, delays: Sequence[int], frequency: float) -> Array:
        """From the drives, through each of `delays`, to each thing that can be measured."""
        n, s = self.count, 1j * frequency + 1e-6 * frequency  # beside an undamped pole, not on it
        G = self.C @ np.linalg.solve(s * np.eye(len(self.A)) - self.A, self.B) + self.D
        # Other delays lie on the way as plain wires. A path through several is taken once.
        wires = np.abs(G[:n, :n]) * (1 - np.eye(n))
        into = np.abs(G[:n, n:]).max(axis=1, initial=0.0)
        into, out = into + wires @ into, np.abs(G[n:, :n]) + np.abs(G[n:, :n]) @ wires
        gains: Array = out[:, delays] * into[[*delays]]
        return gains
