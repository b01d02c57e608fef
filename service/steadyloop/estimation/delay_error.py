"""The error of the delay lines, as process noise, lest it be taken for a fault or a wrong gain.

A line leaves out the higher Legendre coefficients of its signal's past. They are nothing while the
signal is smooth, and after a step are about as large as the last ones that are kept. So the last
coefficient is taken to be uncertain by that much, for as long as the step is in the line:

    P += c d d',    d = dF/d(last coefficient)

where c sums the squares of the last two coefficients, at both ends of the sample.
Such an error ripples through the readings and then dies away, just as the true one does.
"""

import numpy as np

from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

# Less lets the error pass for a wrong gain, and more hides a real load from the estimator. Measured
# on the Shell fractionator, whose lines have three or four states.
_DOWNSTREAM_SHARE = 0.3


class DelayError:
    def __init__(self, process: Process) -> None:
        self._nx = len(process.states)
        lines = [[*map(process.states.index, line.states)] for line in process.model.lines]
        self._first = [states[0] for states in lines]
        self._last = np.array([[states[-1], states[-2:][0]] for states in lines]).T
        self._directions = process.nominal_slopes[0][:, self._last[0]]

    def add(self, covariance: Array, before: Array, after: Array) -> None:
        """To that of a state which has been predicted over one sample, from `before`."""
        squares = np.square([x[self._last] - x[self._first] for x in (before, after)]).sum((0, 1))
        covariance[: self._nx, : self._nx] += (self._directions * squares) @ self._directions.T


class DownstreamError(DelayError):
    """For the controller's estimator: noise only in the states that the lines feed.

    Noise in a line lets a filter move its coefficients, which raises the noise. A large load then
    passes for the line's error, and is never rejected.
    """

    def __init__(self, process: Process) -> None:
        super().__init__(process)
        inside = [process.states.index(x) for line in process.model.lines for x in line.states]
        self._directions = _DOWNSTREAM_SHARE * self._directions
        self._directions[inside] = 0.0
