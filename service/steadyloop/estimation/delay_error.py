"""The error of the delay lines, as noise, lest it be taken for a fault or a wrong gain.

A line leaves out the higher Legendre coefficients of its signal's past. They are nothing while the
signal is smooth, and after a step are about as large as the last ones that are kept. So the last
coefficient is taken to be uncertain by that much, for as long as the step is in the line:

    P += c d d',    d = dF/d(last coefficient)

where c sums the squares of the last two coefficients, at both ends of the sample.
Such an error ripples through the readings and then dies away, just as the true one does.
"""

import math

import numpy as np

from steadyloop.estimation.disturbance_states import growth_factor
from steadyloop.model.arrays import Array
from steadyloop.model.definition import dead_times_s
from steadyloop.model.process import Process

_MOST_SAMPLES = 1000


class DelayError:
    def __init__(self, process: Process) -> None:
        self._nx = len(process.states)
        lines = [[*map(process.states.index, line.states)] for line in process.model.lines]
        self._first = [states[0] for states in lines]
        self._last = np.array([[states[-1], states[-2:][0]] for states in lines]).T
        self._directions = process.nominal_slopes[0][:, self._last[0]]

    def allow(self, covariance: Array, before: Array, after: Array) -> Array | float:
        """Widen the `covariance` of a state that has been predicted one sample on from `before`.

        Returns the variance to add to each reading's noise.
        """
        spread = self._directions * self._squares(before, after)
        covariance[: self._nx, : self._nx] += spread @ self._directions.T
        return 0.0

    def _squares(self, *states: Array) -> Array:
        squares: Array = np.square([x[self._last] - x[self._first] for x in states]).sum((0, 1))
        return squares


class ReadingRipple(DelayError):
    """For the controller's estimator: the ripple counts as noise on the readings that it reaches.

    As process noise it would quicken the filter just when the inputs move most. With a long dead
    time, the loop can then keep itself swinging.
    """

    def __init__(self, process: Process) -> None:
        super().__init__(process)
        A, C = (slopes[:, : self._nx] for slopes in process.nominal_slopes)
        A = A / growth_factor(A)
        times = dead_times_s(process.model, process.parameter_values) / process.sample_time_s
        error, self._peaks = self._directions, np.zeros((len(C), len(self._first)))
        for _ in range(min(math.ceil(times.max()), _MOST_SAMPLES)):
            error, self._peaks = A @ error, np.maximum(self._peaks, (C @ error) ** 2)
        # A ripple lasts for two states' share of its line, so its readings count only as one.
        periods = [2 * times[[*line.delays]].max() / line.order for line in process.model.lines]
        self._peaks *= np.maximum(periods, 1.0)

    def allow(self, covariance: Array, before: Array, after: Array) -> Array:
        return self._peaks @ self._squares(before, after)
