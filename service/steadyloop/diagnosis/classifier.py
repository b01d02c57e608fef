"""Names the level of an unmeasured input from a signal of the closed loop, scan by scan.

Each level's density comes from polynomial chaos, for the gains and setpoints in force, and is
worked out again, a level at a time, when they change. The densities hold only for a loop that is
settled about a level. So the verdict stands while a control error is beyond its usual range and for
the loop's settling time after; then the window fills anew.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from steadyloop.diagnosis.levels import LevelDensities
from steadyloop.errors import InputError
from steadyloop.model.arrays import Array
from steadyloop.uncertainty.closed_loop import SETPOINT
from steadyloop.uncertainty.stationary import Operation, Redrawn

_USUAL_ERROR = 4.5  # standard deviations
_SETTLING = 2.0  # time constants
_SCANS_PER_LEVEL = 10
_SCANS_PER_VERDICT = 5


@dataclass(frozen=True)
class Levels:
    """The levels by name, each one's calibrated mean and spread, and the signal that shows them."""

    names: Sequence[float]
    means: Sequence[float]
    spreads: Sequence[float]
    signal: int
    noise: float
    relative_noise: float

    def operations(self, model: Redrawn, w: Array, tuning: Array) -> Iterator[Operation | None]:
        for mean, spread in zip(self.means, self.spreads, strict=True):
            yield model.operation(w, tuning, mean, spread)

    def densities(self, operations: Sequence[Operation], window: int = 1) -> LevelDensities:
        return LevelDensities(operations, self.signal, self.noise, self.relative_noise, window)


class Classification(NamedTuple):
    """`level` is NaN until there is a verdict. While `holding`, nothing is updated."""

    level: float
    probabilities: tuple[float, ...]
    holding: bool


class _Picture:
    """The levels that the loop can reach under one tuning."""

    def __init__(
        self,
        levels: Levels,
        operations: list[Operation | None],
        model: Redrawn,
        w: Array,
        tuning: Array,
    ) -> None:
        self.w, self.tuning, self._levels = w, tuning, levels
        self.reachable = [i for i, operation in enumerate(operations) if operation]
        self._operations = [operation for operation in operations if operation]
        self._densities: dict[int, LevelDensities] = {}
        loop = model.loop
        signals = [loop.signal_of(sensor) for sensor in loop.sensors]
        variance = np.max([op.variance[signals] for op in self._operations] or 0.0, axis=0)
        self.usual_error = _USUAL_ERROR * np.sqrt(variance + loop.process.noise[loop.sensors] ** 2)
        slowest = max((op.linear.slowest for op in self._operations), default=0.0)
        self.settling = math.ceil(-_SETTLING / math.log(max(slowest, 1e-9)))

    def densities(self, window: int) -> LevelDensities:
        if window not in self._densities:
            self._densities[window] = self._levels.densities(self._operations, window)
        return self._densities[window]


class Classifier:
    """A level takes over the verdict once its probability reaches `confidence`."""

    def __init__(
        self,
        model: Redrawn,
        levels: Levels,
        window: int,
        confidence: float,
        w: Array,
        tuning: Array,
    ) -> None:
        self._model, self._levels, self._confidence = model, levels, confidence
        operations = list(levels.operations(model, w, tuning))
        if lost := [name for name, op in zip(levels.names, operations, strict=True) if op is None]:
            raise InputError(
                f"the loops cannot hold the level {lost[0]:g}: unstable, or at a limit"
            )
        self._picture = _Picture(levels, operations, model, w, tuning)
        steady = [op.linear.signals[levels.signal] for op in operations if op]
        if np.ptp(steady) <= 1e-6 * np.abs(steady).max():
            raise InputError("the signal has the same steady value at every level; choose another")
        self._readings: deque[float] = deque(maxlen=window)
        self._sum = 0.0
        self._job: Iterator[None] | None = None
        self._wait = self._scans = 0
        self.result = Classification(math.nan, (math.nan,) * len(levels.names), True)

    def step(self, signals: Array, w: Array, tuning: Array) -> Classification:
        """Take in the readings, [inputs, sensors], with the `w` and `tuning` in force."""
        self._scans += 1
        self._keep_current(w, tuning)
        loop, picture, setpoints = self._model.loop, self._picture, tuning[:, SETPOINT]
        errors = signals[loop.process.inputs.stop :][loop.sensors] - setpoints
        # A picture made for setpoints that far away no longer holds, either.
        moved = np.abs(setpoints - picture.tuning[:, SETPOINT]) > loop.process.noise[loop.sensors]
        current = np.array_equal(w, picture.w) and not moved.any()
        if (np.abs(errors) > picture.usual_error).any() or not (current and picture.reachable):
            self.hold()
        self._wait = max(self._wait - 1, -1)
        reading = float(signals[self._levels.signal])
        if self._wait >= 0 or math.isnan(reading + errors.sum()):
            self.result = self.result._replace(holding=True)
            return self.result
        if len(self._readings) == self._readings.maxlen:
            self._sum -= self._readings[0]
        self._readings.append(reading)
        self._sum += reading
        if self._readings.maxlen == 1 or self._scans % _SCANS_PER_VERDICT == 0:
            self.result = self._judge(picture)
        return self.result

    def hold(self) -> None:
        """Keep the verdict until the loops have settled again."""
        self._wait = self._picture.settling
        self._readings.clear()
        self._sum = 0.0
        self.result = self.result._replace(holding=True)

    def _judge(self, picture: _Picture) -> Classification:
        count, full = len(self._readings), len(self._readings) == self._readings.maxlen
        window = count if full else 2 ** int(math.log2(count))  # few sizes, and erring wide
        probabilities = np.zeros(len(self._levels.names))
        probabilities[picture.reachable] = picture.densities(window).probabilities(
            self._sum / count
        )
        best, level = int(probabilities.argmax()), self.result.level
        if probabilities[best] >= self._confidence or (full and math.isnan(level)):
            level = self._levels.names[best]
        return Classification(level, tuple(probabilities.tolist()), False)

    def _keep_current(self, w: Array, tuning: Array) -> None:
        picture = self._picture
        if self._scans % _SCANS_PER_LEVEL:
            return
        if self._job is None and not (
            np.array_equal(w, picture.w) and np.array_equal(tuning, picture.tuning)
        ):
            self._job = self._repaint(w, tuning)
        if self._job and next(self._job, True):
            self._job = None

    def _repaint(self, w: Array, tuning: Array) -> Iterator[None]:
        operations = []
        for operation in self._levels.operations(self._model, w, tuning):
            operations.append(operation)
            yield
        self._picture = _Picture(self._levels, operations, self._model, w, tuning)
