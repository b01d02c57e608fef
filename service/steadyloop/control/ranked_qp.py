"""A quadratic programme whose limits have ranks.

    for each rank in turn:  minimise sum of weight * (distance of its rows outside their limits)^2
    and last:               minimise 1/2 d'Hd + g'd + the same sum for the rows with no rank

Each step keeps the bounds on d, and leaves no row of an earlier rank further outside than that rank
had to. So a rank gives way entirely to those before it, whatever the weights. Of equally good
solutions, the one nearest to `rest` is taken. There is no solution only if DAQP finds none.
"""

import math
from typing import NamedTuple

import daqp
import numpy as np
from numpy.typing import NDArray

from steadyloop.model.arrays import Array

UNRANKED = math.inf

_FREE = 1e30
# Towards `rest`, against the largest curvature. Where the limits leave little more than a point,
# DAQP may need the stronger ones.
_PULLS = (1e-8, 1e-6, 1e-4)
_ROOM = 1e-7  # left to a row by its own rank, so that rounding cannot make the next step infeasible
_TOLERANCE = 1e-8


class RankedRows(NamedTuple):
    """low <= matrix d <= high. A row of no weight has no limits."""

    matrix: Array
    low: Array
    high: Array
    weight: Array
    rank: Array

    def joined(self, other: "RankedRows") -> "RankedRows":
        return RankedRows(*map(np.concatenate, zip(self, other, strict=True)))


class Solution(NamedTuple):
    """`prices` has an entry for each bound and then each row.

    It is how fast the first cost that the limit holds back would fall if the limit were eased.
    """

    d: Array
    prices: Array


def solve_ranked(
    hessian: Array, gradient: Array, low: Array, high: Array, rows: RankedRows, rest: Array
) -> Solution | None:
    used = rows.weight > 0
    ranked, unranked = used & (rows.rank != UNRANKED), used & (rows.rank == UNRANKED)
    low = np.concatenate([low, np.where(used, rows.low, -_FREE)])
    high = np.concatenate([high, np.where(used, rows.high, _FREE)])
    if last := _solve(hessian, gradient, low, high, rows, unranked, rest, _PULLS[:1]):
        return last  # as a rule no ranked limits conflict

    n, prices, best = len(rest), np.zeros(len(low)), None
    for rank in np.unique(rows.rank[ranked]):
        later = np.concatenate([np.zeros(n, dtype=bool), rows.rank > rank])
        limits = np.where(later, -_FREE, low), np.where(later, _FREE, high)
        own, start = ranked & (rows.rank == rank), rest
        for _ in range(2):  # the second starts from the first, which undoes the pull's bias
            step = _solve(0 * hessian, 0 * gradient, *limits, rows, own, start)
            if step is None:
                return best
            start = step.d
        assert step
        values = rows.matrix @ step.d
        if (own & ((values < low[n:] - _ROOM) | (values > high[n:] + _ROOM))).any():
            prices = np.where(prices > 0, prices, step.prices)
        low[n:] = np.where(own, np.minimum(low[n:], values - _ROOM), low[n:])
        high[n:] = np.where(own, np.maximum(high[n:], values + _ROOM), high[n:])
        best = Solution(step.d, prices)
    last = _solve(hessian, gradient, low, high, rows, unranked, rest)
    return Solution(last.d, np.where(prices > 0, prices, last.prices)) if last else best


def _solve(
    hessian: Array,
    gradient: Array,
    low: Array,
    high: Array,
    rows: RankedRows,
    soft: NDArray[np.bool_],
    rest: Array,
    pulls: tuple[float, ...] = _PULLS,
) -> Solution | None:
    """The `soft` rows may leave their limits at the cost of their weight, and the others not."""
    n, which = len(rest), soft.nonzero()[0]
    size = max(hessian.max(), np.abs(gradient).max())
    size = size or (rows.weight[which, None] * rows.matrix[which] ** 2).max(initial=0.0) or 1.0
    # A slack for each soft row comes after d, and has no bounds.
    full = np.eye(n + len(which))
    matrix = np.zeros((len(rows.matrix), len(full)))
    matrix[:, :n] = rows.matrix
    matrix[which, np.arange(n, len(full))] = np.sqrt(size / (2 * rows.weight[which]))
    slope = np.zeros(len(full))
    for pull in pulls:
        full[:n, :n], slope[:n] = hessian / size + pull * np.eye(n), gradient / size - pull * rest
        d, _, status, info = daqp.solve(
            full, slope, matrix, high, low, iter_limit=1000, primal_tol=_TOLERANCE
        )
        if status > 0:
            multipliers = np.abs(info["lam"])
            return Solution(d[:n], size * multipliers * (multipliers > 10 * pull))
    return None
