"""The steady-state target: where control will come to rest if the disturbances stay as they are.

    minimise  the distances outside the limits, rank by rank, and then NMPC's cost of one step
    over x and u, with dx/dt = 0 and u within its limits

It takes damped Newton steps from the last target, each of which solves the ranked problem on the
linearised model. So it finds unstable steady states as well as stable ones, and the optimum is
local. There is no target if an integrator cannot be balanced, or if the steps do not converge.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc import Objective
from steadyloop.control.ranked_qp import UNRANKED, RankedRows, Solution, solve_ranked
from steadyloop.control.steady_model import Linear, SteadyModel
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

MOST_STEPS = 60
_CLOSE = 3e-3  # of a span; a Newton step of this size leaves an error of about its square
_SHORTEST = 1e-3  # of a Newton step
_SHRINK, _GROW = 0.5, 1.2  # Rprop's factors, with which crossing to and fro always closes in
_TO_BOUND = 0.9  # of the way, as in interior-point methods
_BALANCED = 1e-5  # of an input's span
# A limit gives way only while its sensor can follow: at twice this the reading is bad, and control
# of every rank would be lost. That comes between the balances, at rank 0, and the first rank.
_BEYOND_RANGE, _READABLE = 0.05, 0.5  # of a span; a rank
_USED_UP = 0.05  # of a state's nominal value
_INSIDE = 1e-3  # of an input's span


class Target(NamedTuple):
    """The states, inputs and controlled variables at rest, in engineering units.

    `prices` has each input and then each controlled variable: how much the cost that its limit
    holds back would fall, for each unit by which the limit were eased.
    """

    x: Array
    u: Array
    y: Array
    prices: Array


class NoTarget(Enum):
    BATCH = "this is a batch process, which has no steady state"
    UNBALANCED = "no inputs within their limits stop an integrating variable from moving"
    NOT_FOUND = "no steady state was found"
    UNFINISHED = "the search for one is under way"


class _Problem(NamedTuple):
    """`here` is the plant's point now, and `steps` are the most to take."""

    x: Array
    here: Array
    objective: Objective
    limits: InputLimits
    steps: int


class TargetFinder:
    """For the sensors at the indices `controlled`, whose limits have these `ranks`."""

    def __init__(self, process: Process, controlled: list[int], ranks: Array) -> None:
        self._model, self._ranks = SteadyModel(process, controlled), ranks
        states, scale = self._model.states, self._model.scale
        self._nx = nx = len(states)
        self._span, self._y_span = scale[nx:], process.y_span[controlled]
        self._x_low, self._x_high = (
            x[states] / scale[:nx] for x in (process.x_low, process.x_high)
        )
        ends = np.reshape([process.sensors[i].range for i in controlled], (-1, 2)).T
        beyond = np.outer([-_BEYOND_RANGE, _BEYOND_RANGE], self._y_span)
        self._readable = ends + beyond if (ranks != UNRANKED).any() else None
        self._last: Array | None = None
        self._spent = 0  # steps, of a search that is unfinished
        self._faint = np.zeros(len(self._span), dtype=bool)
        self._reach, self._moved = np.ones(len(self._span)), np.zeros(len(self._span))

    def find(
        self,
        x: Array,
        w: Array,
        now: Array,
        objective: Objective,
        limits: InputLimits,
        steps: int = MOST_STEPS,
    ) -> Target | NoTarget:
        """`x`, `w` and `now` are as for `Nmpc.solve`. Spare inputs stay nearest to `now`.

        A search that is unfinished after so many `steps` goes on at the next call.
        """
        problem = self._problem(x, w, now, objective, limits, steps)
        model, nx, here = self._model, self._nx, problem.here
        found = self._search(problem, self._last)
        faint = self._faint & (limits.low < limits.high)
        if faint.any() and not (model.linear or self._spent):
            # A stopped pump or a shut valve has no slope to follow, so try it from mid-range.
            last, middle = self._last, (limits.low + limits.high) / 2 / self._span
            self._reach.fill(1.0)
            other = self._search(problem, np.append(here[:nx], np.where(faint, middle, here[nx:])))
            if self._costs(other, objective) < self._costs(found, objective):
                return other
            self._last, self._spent = last, 0
        return found

    def _problem(
        self, x: Array, w: Array, now: Array, objective: Objective, limits: InputLimits, steps: int
    ) -> _Problem:
        here, w = np.concatenate([x[self._model.states], now]) / self._model.scale, w.copy()
        w[: len(now)] -= now
        self._model.hold(x, w)
        return _Problem(x, here, objective, limits, steps)

    def _search(self, problem: _Problem, start: Array | None) -> Target | NoTarget:
        (x, here, objective, limits, steps), model = problem, self._model
        nx, nu, failure = self._nx, len(self._span), NoTarget.NOT_FOUND
        low, high = limits.low / self._span, limits.high / self._span
        point, self._last = here if start is None else start, None
        spent, self._spent = self._spent, 0
        if not spent:  # a first step that is cut short must not pass for the last
            self._reach = np.maximum(self._reach, 1.0 if start is None else 1.5 * _CLOSE)
            self._moved = np.zeros(nu)
        rates = model.evaluate(point)
        for count in range(spent, MOST_STEPS):
            if rates is None:
                break
            if count == spent + steps:
                self._last, self._spent = point, count
                return NoTarget.UNFINISHED
            linear, u = model.linearise(point[:nx] - here[:nx]), point[nx:]
            self._faint = model.faint()
            # An input that is outside its limits may always return to them.
            inside = np.minimum(np.maximum(u, low), high)
            box = np.maximum(low, inside - self._reach), np.minimum(high, inside + self._reach)
            solution = self._best(linear, objective, u, box, here - point)
            if solution is None:
                break
            v = np.concatenate([[1.0], solution.d])
            step = np.concatenate([linear.dx @ v, solution.d[:nu]])
            balanced = np.abs(linear.balance @ v).max(initial=0.0) <= _BALANCED
            failure = NoTarget.NOT_FOUND if balanced else NoTarget.UNBALANCED
            if model.linear or np.abs(step).max() < _CLOSE:
                if not balanced:
                    break
                self._last, x = self._stepped(point, step), x.copy()
                found = self._last * model.scale
                x[model.states] = found[:nx]
                prices = solution.prices[:nu], solution.prices[len(v) - 1 :][: len(linear.y)]
                return Target(
                    x,
                    np.minimum(np.maximum(found[nx:], limits.low), limits.high),
                    linear.y @ v * self._y_span,
                    np.concatenate([prices[0] / self._span, prices[1] / self._y_span]),
                )
            point, rates = self._damped(point, step, rates, linear)
            self._adapt_reach(point[nx:] - u)
        return failure

    def _costs(self, found: Target | NoTarget, cost: Objective) -> list[float]:
        """Each rank's cost and then the rest, rounded so that a later one decides a near tie."""
        if isinstance(found, NoTarget):
            return [np.inf]
        y, u = found.y, found.u
        outside = (y - y.clip(cost.low, cost.high)) / self._y_span
        limits = cost.limit_weight * (outside.round(3) * self._y_span) ** 2
        rest = limits[self._ranks == UNRANKED].sum()
        rest += cost.weight @ (y - cost.setpoint) ** 2 + cost.linear_weight @ y
        rest += cost.target_weight @ (u - cost.target) ** 2 + cost.input_linear_weight @ u
        ranks = np.unique(self._ranks[self._ranks != UNRANKED])
        return [*(limits[self._ranks == rank].sum() for rank in ranks), rest]

    def _best(
        self, linear: Linear, cost: Objective, u: Array, box: tuple[Array, Array], home: Array
    ) -> Solution | None:
        """The best v = [du, n] on the linear model. The balances come before every rank."""
        span, y_span, nx, nu = self._span, self._y_span, self._nx, len(u)
        y, G = linear.y[:, 0] * y_span, linear.y[:, 1:]
        hessian = G.T * (2 * cost.weight * y_span**2) @ G
        gradient = ((2 * cost.weight * (y - cost.setpoint) + cost.linear_weight) * y_span) @ G
        hessian[:nu, :nu] += np.diag(2 * cost.target_weight * span**2)
        gradient[:nu] += span * (
            2 * cost.target_weight * (u * span - cost.target) + cost.input_linear_weight
        )
        limits = (cost.low - y) / y_span, (cost.high - y) / y_span
        rows = RankedRows(G, *limits, cost.limit_weight * y_span**2, self._ranks)
        if self._readable is not None:
            ones, ends = np.ones(len(y)), (self._readable - y) / y_span
            rows = rows.joined(RankedRows(G, ends[0], ends[1], ones, _READABLE * ones))
        low, high, rest = box[0] - u, box[1] - u, home[nx:]
        if count := len(linear.balance):
            zero, ones = -linear.balance[:, 0], np.ones(count)
            rows = rows.joined(RankedRows(linear.balance[:, 1:], zero, zero, ones, 0 * ones))
            low, high = np.append(low, -1e30 * ones), np.append(high, 1e30 * ones)
            rest = np.append(rest, self._model.levels(home[:nx]))
        return solve_ranked(hessian, gradient, low, high, rows, rest)

    def _damped(
        self, point: Array, step: Array, rates: Array, linear: Linear
    ) -> tuple[Array, Array | None]:
        """Go as far as the linear model holds: its error must cost under half of the step."""
        length, size = 1.0, np.abs(step).max()
        while length > _SHORTEST:
            trial = self._stepped(point, length * step)
            if np.abs(trial - point).max() < _SHORTEST * size:  # the way leads out of the bounds
                break
            after = self._model.evaluate(trial)
            if after is not None and (
                self._model.correction(after - (1 - length) * rates, linear) <= length * size / 2
            ):
                return trial, after
            length /= 2
        return point, None

    def _stepped(self, point: Array, step: Array) -> Array:
        """A state stops short of its bound, where a root, say, would have no slope to go by."""
        x, nx = point[: self._nx], self._nx
        after: Array = point + step
        low, high = x + _TO_BOUND * (self._x_low - x), x + _TO_BOUND * (self._x_high - x)
        after[:nx] = np.minimum(np.maximum(after[:nx], low), high)
        return after

    def _adapt_reach(self, moved: Array) -> None:
        """An input that turns back has crossed an optimum that no linear model shows."""
        back = (moved * self._moved < 0) & (np.abs(moved) > np.abs(self._moved) / 2)
        onwards = (moved * self._moved > 0) & (np.abs(moved) > 0.99 * self._reach)
        reach = np.where(back, _SHRINK * np.abs(moved), np.where(onwards, _GROW, 1) * self._reach)
        self._reach, self._moved = np.minimum(reach, 1.0), moved


def has_steady_state(process: Process, controlled: list[int]) -> bool:
    """False for a batch.

    That is a plant which comes to rest only with an input at an end of its range, or only once it
    has used up something that nothing replaces.
    """
    none, spare = np.zeros(len(controlled)), np.zeros(len(process.input_low))
    span, w = process.input_high - process.input_low, process.w_nominal
    limits = InputLimits(
        process.input_low + _INSIDE * span, process.input_high - _INSIDE * span, span
    )
    nothing = Objective(none, none, none, none, none, none, spare, spare, spare, spare)
    finder = TargetFinder(process, controlled, none + UNRANKED)
    with np.errstate(all="ignore"):
        found = finder.find(process.x_nominal, w, w[process.inputs], nothing, limits)
    if isinstance(found, NoTarget):
        return found is not NoTarget.UNBALANCED
    for i in np.flatnonzero(np.abs(found.x) < _USED_UP * np.abs(process.x_nominal)):
        x, w = process.x_nominal.copy(), w.copy()
        x[i], w[process.inputs] = 0.0, process.input_low + span / 2
        if process.rates(x, w)[i] == 0:
            return False
    return True
