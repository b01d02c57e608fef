"""Looks further afield for a steady-state target while the nearest misses a setpoint or a limit.

Where a gain changes sign, the way to a setpoint may first lead away from it, and Newton's method
stops at the ridge. So in every few scans it also starts with one input at one of its limits, each
in turn. A target that lies near none of those starts is still not found.
"""

import numpy as np

from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc import Objective
from steadyloop.control.target import MOST_STEPS, NoTarget, Target, TargetFinder
from steadyloop.model.arrays import Array

_EVERY, _SELDOM = 5, 50  # scans, in the first round and later; a start costs some ten targets
_MISSED = 0.003  # of a span, which is the accuracy of a target
_BETTER = 0.5  # of the miss, so that noise does not send the plant to and fro
_FIRST_REACH = 0.02  # of an input's span, so that the states catch up before the input leaves


class ExploringFinder(TargetFinder):
    _misses = 0

    def find(
        self,
        x: Array,
        w: Array,
        now: Array,
        objective: Objective,
        limits: InputLimits,
        steps: int = MOST_STEPS,
    ) -> Target | NoTarget:
        found = super().find(x, w, now, objective, limits, steps)
        if self._model.linear or found is NoTarget.UNFINISHED:
            return found
        if (miss := self._miss(found, objective)) < _MISSED:
            self._misses = 0
            return found
        self._misses += 1
        tried_all = self._misses > _EVERY * 2 * len(now)
        turn, wait = divmod(self._misses, _SELDOM if tried_all else _EVERY)
        if wait:
            return found
        high, i = divmod(turn % (2 * len(now)), len(now))
        problem = self._problem(x, w, now, objective, limits, MOST_STEPS)
        start, kept = problem.here.copy(), (self._last, self._reach, self._faint)
        start[self._nx + i] = (limits.high if high else limits.low)[i] / self._span[i]
        self._reach = np.full(len(now), _FIRST_REACH)
        other = self._search(problem, start)
        cheaper = self._costs(other, objective) < self._costs(found, objective)
        if cheaper and self._miss(other, objective) < _BETTER * miss:
            return other
        self._last, self._reach, self._faint = kept
        return found

    def _miss(self, found: Target | NoTarget, cost: Objective) -> float:
        """In spans. A lighter setpoint counts for less, as it may give way by design."""
        if isinstance(found, NoTarget):
            return np.inf
        weights = cost.weight * self._y_span**2
        away = np.abs(found.y - cost.setpoint) * np.sqrt(weights / (weights.max() or 1.0))
        outside = np.abs(found.y - found.y.clip(cost.low, cost.high)) * (cost.limit_weight > 0)
        return float((np.maximum(away, outside) / self._y_span).max())
