"""Solves algebraic equations g(z, p) = 0 inside the model's own expressions, so that they compile.

The unknowns are split into the smallest groups that must be solved together. A lone unknown whose
residual changes sign between its bounds gets Newton's method inside a shrinking bracket, which
cannot fail. Otherwise Newton's steps start from the guess, and are halved until they come nearer.

The search is hidden from differentiation. Two more Newton steps from its result give the solution
its exact derivatives, dz/dp = -(dg/dz)^-1 dg/dp and those of the next two orders. Where the search
does not converge the solution is NaN, which every user of the model takes for a failure.
"""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise

import casadi as ca
import numpy as np

from steadyloop.errors import InputError
from steadyloop.model.arrays import Array

_TOLERANCE = 1e-9  # of the unknown's size; the two further steps reach rounding error
_SMALLEST = 1e-9  # of its guess: an unknown is no smaller than this in the test of convergence
_ROUNDING = 1e-15  # a few units in the last place
_NESTING = (4, 4, 4, 4)  # 256 iterations at most; each group is skipped once the search has ended
_DECREASE = 0.1  # of what a linear residual would give
_WHOLE = 2.0**300  # times any value above 1e-74 is a whole number

Search = tuple[ca.SX, ca.Function]
"""The first memory, which starts with [ended, z], and (memory, p) -> the next memory."""


def solve(
    residuals: ca.SX,
    z: ca.SX,
    guesses: Mapping[str, float],
    bounds: Mapping[str, tuple[float, float]],
) -> ca.SX:
    """`z`, whose names are those of `guesses`, as expressions of the other symbols."""
    guess, low, high = np.array([(value, *bounds[name]) for name, value in guesses.items()]).T
    pattern = ca.jacobian_sparsity(residuals, z)
    if ca.sprank(pattern) < len(guess):
        raise InputError(
            f"algebraic: the residuals cannot fix {', '.join(guesses)}; each unknown needs a "
            "residual of its own that depends on it. Write a plain formula as an output"
        )
    _, rows, columns, starts, *_ = pattern.btf()
    solved = ca.SX(z)
    for start, end in pairwise(starts):
        own = columns[start:end]
        g = residuals[rows[start:end]]
        known = ca.vertcat(ca.SX(0, 1), *(s for s in ca.symvar(g) if not ca.depends_on(z[own], s)))
        root = _root(
            ca.Function("residuals", [z[own], known], [g]), guess[own], low[own], high[own]
        )
        solved[own] = root(ca.substitute(known, z, solved))
    return solved


def _root(g: ca.Function, guess: Array, low: Array, high: Array) -> ca.Function:
    """p -> z."""
    n, p = len(guess), ca.SX.sym("p", g.size1_in(1))
    floor = _SMALLEST * np.where(guess, np.abs(guess), 1.0)
    search, given = _run(_damped(g, p, guess, (low, high), floor), p, n), ca.MX.sym("p", p.numel())
    found = search(given)
    if n == 1 and math.isfinite(low[0]) and math.isfinite(high[0]):
        sure = _run(_bracketed(g, p, guess[0], (low[0], high[0]), floor[0]), p, n)(given)
        other = ca.Function("other", [given], [ca.MX(1, 1)])
        missed = sure != sure
        found = ca.if_else(missed, ca.Function.if_else("retry", search, other)(missed, given), sure)
    hidden = {"never_inline": True, "is_diff_in": [False], "is_diff_out": [False]}
    # CasADi's forward mode gives such a call a false slope. Rounding has none, and changes no bit.
    z = ca.floor(_WHOLE * ca.Function("search", [given], [found], hidden)(p)) / _WHOLE
    for _ in range(2):
        z = z + _newton(g, z, p)(g(z, p))
    return ca.Function("root", [p], [z])


def _newton(g: ca.Function, z: ca.SX, p: ca.SX) -> Callable[[ca.SX], ca.SX]:
    """residuals -> the step that removes them, by the slopes at `z`."""
    at = ca.SX.sym("at", z.numel())
    slopes = ca.Function("slopes", [at, p], [ca.densify(ca.jacobian(g(at, p), at))])(z, p)
    return lambda residuals: -_eliminate(slopes, residuals)


def _only_rounding(g: ca.Function, z: ca.SX, p: ca.SX) -> ca.SX:
    """Whether no residual is more than its terms' rounding error. This ends a search near 0."""
    residuals, both = g(z, p), ca.vertcat(z, p)
    noise = _ROUNDING * ca.fabs(ca.jacobian(residuals, both)) @ ca.fabs(both)
    return ca.logic_all(ca.densify(ca.logic_and(ca.fabs(residuals) <= noise, noise < np.inf)))


def _eliminate(matrix: ca.SX, b: ca.SX) -> ca.SX:
    """matrix^-1 b with scaled pivoting: balances and equilibria differ by many powers of ten."""
    n = b.numel()
    if n == 1:
        return b / matrix
    rows = [ca.horzcat(matrix[i, :], b[i]) / ca.norm_inf(matrix[i, :]) for i in range(n)]
    for k in range(n):
        for i in range(k + 1, n):
            swap = ca.fabs(rows[i][k]) > ca.fabs(rows[k][k])
            rows[k], rows[i] = (
                ca.if_else(swap, rows[i], rows[k]),
                ca.if_else(swap, rows[k], rows[i]),
            )
        for i in range(k + 1, n):
            rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
    result = ca.SX.zeros(n)
    for k in reversed(range(n)):
        result[k] = (rows[k][n] - rows[k][:n] @ result) / rows[k][k]
    return result


def _damped(
    g: ca.Function, p: ca.SX, guess: Array, bounds: tuple[Array, Array], floor: Array
) -> Search:
    """Deuflhard's test of nearness, which does not depend on the units of the residuals."""
    n = len(guess)
    ended, z, share = ca.SX.sym("ended"), ca.SX.sym("z", n), ca.SX.sym("share")
    correct, size = _newton(g, z, p), ca.fabs(z) + floor
    step = correct(g(z, p))
    near = ca.logic_or(ca.sumsqr(step / size) <= _TOLERANCE**2, _only_rounding(g, z, p))
    # Nine tenths of the way to a bound at most, since the equations may not hold on it.
    low, high = (z + 0.9 * (ca.DM(end) - z) for end in bounds)
    trial = ca.fmin(ca.fmax(z + share * step, low), high)
    weights = 1 / (ca.fabs(z) + ca.fabs(trial) + floor / _SMALLEST)
    left, moved = ca.norm_2(weights * correct(g(trial, p))), ca.norm_2(weights * (trial - z))
    nearer = left <= ca.norm_2(weights * step) - _DECREASE * moved
    after = ca.vertcat(
        near, ca.if_else(nearer, trial, z), ca.if_else(nearer, ca.fmin(4 * share, 1), share / 2)
    )
    first = ca.SX(ca.vertcat(0, guess, 1))
    return first, ca.Function("damped", [ca.vertcat(ended, z, share), p], [after], {"cse": True})


def _bracketed(
    g: ca.Function, p: ca.SX, guess: float, bounds: tuple[float, float], floor: float
) -> Search:
    """The bracket is halved whenever Newton's step leaves it, or is over half the step before."""
    memory = ca.SX.sym("memory", 5)
    _, z, below, above, last = memory.elements()
    value = g(z, p)
    below, above = ca.if_else(value < 0, z, below), ca.if_else(value < 0, above, z)
    step = _newton(g, z, p)(value)
    near = ca.logic_or(ca.fabs(step) <= _TOLERANCE * (ca.fabs(z) + floor), _only_rounding(g, z, p))
    inside = (z + step - below) * (z + step - above) < 0
    good = ca.logic_or(near, ca.logic_and(inside, ca.fabs(step) < ca.fabs(last) / 2))
    step = ca.if_else(good, step, (below + above) / 2 - z)
    after = ca.vertcat(near, z + step, below, above, step)

    low, high = bounds
    rising, crosses = g(low, p) < g(high, p), ca.sign(g(low, p)) * ca.sign(g(high, p)) < 0
    ends = ca.if_else(rising, ca.DM([low, high]), ca.DM([high, low]))
    first = ca.vertcat(1 - crosses, ca.if_else(crosses, guess, np.nan), ends, high - low)
    return first, ca.Function("bracketed", [memory, p], [after], {"cse": True})


def _run(search: Search, p: ca.SX, count: int) -> ca.Function:
    """p -> z, or NaN. CasADi has no loop with an exit, so nested conditions stand for one."""
    first, iterate = search
    memory, given = ca.MX.sym("memory", first.numel()), ca.MX.sym("p", p.numel())
    skip = ca.Function("skip", [memory, given], [memory])
    for repeats in _NESTING:
        unless_ended, now = ca.Function.if_else("unless_ended", skip, iterate), memory
        for _ in range(repeats):
            now = unless_ended(now[0], now, given)
        iterate = ca.Function("iterate", [memory, given], [now])
    last = iterate(ca.Function("first", [p], [first])(given), given)
    found = ca.if_else(last[0], last[1 : 1 + count], ca.DM.nan(count))
    return ca.Function("run", [given], [found])
