"""Backs NMPC off from the limits of the controlled variables, by as much as the plant may stray.

    margin at step k = robust_sigmas * (the largest spread up to step k) + the last plan's excess

The spread comes from the estimator's covariance, so it shrinks as the parameters are learned. That
covariance knows only of the errors that the estimator models. So the spread is scaled up wherever
recent predictions have missed the readings by more than it allows. No margin foresees an upset.
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from steadyloop.config.spec import UnitSpec
from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc import Objective, Plan
from steadyloop.control.spread import Spread
from steadyloop.estimation.interface import Innovation
from steadyloop.estimation.observer import Estimate, Observer
from steadyloop.model.arrays import Array
from steadyloop.scan.operating_point import controlled_sensors
from steadyloop.scan.tuning import tuning_of
from steadyloop.scan.types import Margin

_MEMORY = 30  # scans, which give a standard deviation to about 10%
_OUTLIER = 5.0  # times the usual miss; a larger one counts as this, since it may be a spike
_WIDEST = 0.4  # of the band, so that a fifth of it is always left
_SOFTNESS = 1e-3  # of a span: the most by which the default weights trade a limit for the cost
_SAME_MOVE = 0.01  # of an input's span
_SAME_MARGIN = 0.8  # of the margin that is needed; by default 3.2 standard deviations of 4
_INWARDS = np.array([1.0, -1.0])[:, None, None]


class Check:
    """One scan's second look at its margins, which may run beside the scan and be abandoned.

    They were found along the last plan. A plan whose first move breaks with that may rely on a
    parameter that the last did not, and must then be made again with `more` margin.
    """

    def __init__(self, limits: Array, margin: Array, along: Callable[[Plan], Array | None]) -> None:
        self._limits, self._margin, self._along = limits, margin, along
        self.more = np.zeros(margin.shape)

    def widens(self, plan: Plan) -> bool:
        needed = self._along(plan)
        kept = np.maximum(self.room(plan), self._margin)
        if needed is not None and (kept < _SAME_MARGIN * needed).any():
            self.more = np.maximum(needed - self._margin, 0.0)
        return bool(self.more.any())

    def room(self, plan: Plan) -> Array:
        """How far inside the limits the plan stays."""
        room: Array = _INWARDS * (plan.outputs - self._limits)
        return room


class Margins:
    """For the estimates of `observer`. Arrays go by [low or high, step, tag]."""

    def __init__(self, spec: UnitSpec, observer: Observer) -> None:
        process, controlled = spec.process, spec.config.controlled
        self._tags, self._steps = [*controlled], tuning_of(spec).horizon.steps
        self._sigmas = spec.config.controller.robust_sigmas
        self._sensors = controlled_sensors(spec)
        self._spread = Spread(process, self._sensors, observer.directions, self._steps)
        self._step_variance = observer.step_variance
        self._noise_variance = process.noise[self._sensors] ** 2
        self._same_move = _SAME_MOVE * (process.input_high - process.input_low)
        self._ends = np.array([spec.tags[tag].range for tag in controlled]).T[:, None]
        stated = [(cv.low is not None, cv.high is not None) for cv in controlled.values()]
        self._stated = np.array(stated).T[:, None]
        self._continuous = np.array([not m.laboratory for m in spec.measurements.values()])
        self._misses = np.ones(len(controlled))  # their mean square, over what the filter expected
        self._excess = np.zeros(self._ends.shape)
        self._margin = np.zeros((2, self._steps, len(controlled)))

    @property
    def latest(self) -> Mapping[str, Margin]:
        """The margins at the end of the horizon, where they are widest."""
        return dict(zip(self._tags, map(Margin, *self._margin[:, -1].tolist()), strict=True))

    def update(
        self,
        cost: Objective,
        estimate: Estimate,
        now: Array,
        inputs: InputLimits,
        last: Plan | None,
    ) -> Check:
        """Find this scan's margins: along the `last` scan's plan, or else for staying put."""
        limits = np.array([cost.low, cost.high])[:, None]
        limited = self._stated | (limits != self._ends)  # the end of a range is no limit
        widest = _WIDEST * (limits[1] - limits[0]) * limited
        if estimate.innovation:
            self._review(estimate.innovation)

        def margin(x: Array, u: Array) -> Array:
            spread = self._deviations(estimate, x, u - now, inputs, limited.any(axis=(0, 1)))
            # Where the spread is not finite, fmin gives the widest margin.
            found: Array = np.fmin(self._sigmas * spread + self._excess, widest)
            return found

        def along(plan: Plan) -> Array | None:
            if (np.abs(plan.inputs[0] - u[0]) <= self._same_move).all():
                return None
            return margin(np.vstack([estimate.x, plan.states[:-1]]), plan.inputs)

        x, u = np.tile(estimate.x, (self._steps, 1)), np.tile(now, (self._steps, 1))
        if last:
            x[1:], u = last.states[1:], np.vstack([last.inputs[1:], last.inputs[-1]])
        self._margin = margin(x, u)
        return Check(limits, self._margin, along)

    def inside(self, cost: Objective) -> tuple[Array, Array]:
        """The low and the high limits to plan with, a row for each step."""
        return cost.low + self._margin[0], cost.high - self._margin[1]

    def settle(self, check: Check, plan: Plan) -> None:
        """Take the plan that stands. Limits are soft, so it goes a little beyond one that binds."""
        self._margin = self._margin + check.more
        excess = (self._margin - check.room(plan)).max(axis=1, keepdims=True)
        self._excess = excess.clip(0.0, _SOFTNESS * np.ptp(self._ends, axis=0))

    def _review(self, innovation: Innovation) -> None:
        """Compare how far predictions have lately missed with how far the filter expected."""
        expected = innovation.covariance.diagonal()[self._sensors]
        present = innovation.present[self._sensors]
        miss = innovation.value[self._sensors] ** 2 / expected
        miss = np.minimum(miss, _OUTLIER**2 * np.maximum(self._misses, 1.0))
        self._misses = self._misses + present * (miss - self._misses) / _MEMORY

    def _deviations(
        self,
        estimate: Estimate,
        x: Array,
        moved: Array,
        inputs: InputLimits,
        wanted: NDArray[np.bool_],
    ) -> Array:
        """Standard deviations along the states `x`, with the inputs `moved` from those in force."""
        variance = np.zeros((self._steps, len(wanted)))
        if estimate.covariance is None or not wanted.any():
            return variance
        w = np.tile(estimate.w, (self._steps, 1))
        w[:, : moved.shape[1]] += moved
        heard = self._continuous & (
            estimate.innovation.present > 0 if estimate.innovation else True
        )
        reach = np.minimum(inputs.max_move, inputs.high - inputs.low)
        try:
            found, c = self._spread.along(x, w, estimate.covariance, reach, heard, wanted)
        except np.linalg.LinAlgError:
            return variance + np.inf
        found = np.maximum.accumulate(np.maximum(found, 0.0))
        # The next reading should miss as the recent ones have, and its own noise is no error.
        noise = self._noise_variance[wanted]
        missed = self._misses[wanted] * (found[0] + c**2 @ self._step_variance + noise) - noise
        variance[:, wanted] = found * np.fmax(missed / found[0], 1.0)
        return np.sqrt(variance)
