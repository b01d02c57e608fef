"""The quadratic programme of one SQP iteration, solved by DAQP.

    minimise 1/2 d'Hd + g'd + sum of weight * (distance of a soft row outside its limits)^2

subject to bounds on d and to hard rows. Few rows bind in most scans, and each costs time, so rows
join the problem only once a solution violates them. The result is that of the full problem.
"""

from dataclasses import dataclass

import daqp
import numpy as np

from steadyloop.model.arrays import Array

_SLACK = 1e-9


@dataclass(frozen=True)
class Rows:
    """low <= matrix d <= high. A row is hard where its weight is infinite."""

    matrix: Array
    low: Array
    high: Array
    weight: Array


class BoxQp:
    """A problem over arrays that the caller updates in place."""

    def __init__(self, hessian: Array, gradient: Array, low: Array, high: Array) -> None:
        self._hessian, self._gradient, self._low, self._high = hessian, gradient, low, high
        self._no_rows = np.zeros((0, len(gradient)))

    def solve(self) -> Array | None:
        """The solution under the bounds alone, or None if DAQP finds none."""
        return _daqp(self._hessian, self._gradient, self._no_rows, self._high, self._low)

    def refine(self, d: Array | None, rows: Rows) -> Array | None:
        """The solution with `rows` too, given the solution `d` without them."""
        chosen = np.zeros(len(rows.low), dtype=bool)
        while d is not None:
            values = rows.matrix @ d
            violated = (values < rows.low - _SLACK) | (values > rows.high + _SLACK)
            violated &= ~chosen & (rows.weight > 0)
            if not violated.any():
                break
            chosen |= violated
            d = self._with_rows(
                rows.matrix[chosen], rows.low[chosen], rows.high[chosen], rows.weight[chosen]
            )
        return d

    def _with_rows(self, matrix: Array, low: Array, high: Array, weight: Array) -> Array | None:
        # DAQP's own soft rows are weighted after it has normalised them, so we add slacks.
        soft = np.flatnonzero(np.isfinite(weight))
        n, slacks = len(self._gradient), len(soft)
        hessian = np.eye(n + slacks)
        hessian[:n, :n] = self._hessian
        relief = np.zeros((len(matrix), slacks))
        relief[soft, np.arange(slacks)] = 1 / np.sqrt(2 * weight[soft])
        free = np.full(slacks, 1e30)
        d = _daqp(
            hessian,
            np.concatenate([self._gradient, np.zeros(slacks)]),
            np.hstack([matrix, relief]),
            np.concatenate([self._high, free, high]),
            np.concatenate([self._low, -free, low]),
        )
        return None if d is None else d[:n]


def _daqp(hessian: Array, gradient: Array, matrix: Array, high: Array, low: Array) -> Array | None:
    d, _, status, _ = daqp.solve(hessian, gradient, matrix, high, low, iter_limit=2000)
    return d if status > 0 else None
