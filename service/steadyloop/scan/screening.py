"""Decides, reading by reading, whether one tag can be trusted."""

import math
from collections.abc import Callable

from steadyloop.config.schema import Disturbance, Measurement
from steadyloop.scan.types import Status

RANGE_MARGIN = 0.1  # of the span; transmitters read a little beyond their range
_USUAL_STEP = 0.05  # of the span
_STEP_NOISE = 10.0  # times the noise


class Screen:
    """`bad_scans` counts how long it has given nothing usable, and `cause` says why."""

    def __init__(self, entry: Measurement | Disturbance) -> None:
        margin = RANGE_MARGIN * entry.span
        self._low, self._high = entry.range[0] - margin, entry.range[1] + margin
        usual = max(_USUAL_STEP * entry.span, _STEP_NOISE * entry.noise)
        # No model predicts a disturbance, and feedforward should not wait for a second reading.
        self._max_step = entry.max_step or (usual if isinstance(entry, Measurement) else math.inf)
        self._frozen_scans = entry.frozen_scans or math.inf
        self._raw = self._last_good = math.nan
        self._same_scans = 0
        self._life_at_freeze = 0.0
        self.bad_scans, self.status, self.cause = math.inf, Status.FAILURE, "has no good reading"

    def check(self, value: float, life: float, expected: Callable[[], float]) -> float:
        """`value` if it passes, else NaN.

        `life` rises by 1 for each scan's worth of movement elsewhere in the plant. `expected` gives
        the model's prediction, which is asked for only after a jump.
        """
        self._same_scans = self._same_scans + 1 if value == self._raw else 0
        self._life_at_freeze = self._life_at_freeze if self._same_scans else life
        self._raw = value
        # A plant that is truly at rest, with no noise, reads the same for ever too.
        frozen = min(self._same_scans, 2 * (life - self._life_at_freeze)) >= self._frozen_scans
        # A jump is doubted once. If the next reading agrees, it was a step.
        jumped = self.bad_scans == 0 and abs(value - self._last_good) > self._max_step

        if not math.isfinite(value):
            self._fail(Status.FAILURE, "has no good reading")
        elif not self._low <= value <= self._high:
            self._fail(Status.FAILURE, "is out of range")
        elif frozen:
            self._fail(Status.FAILURE, "is frozen")
        elif jumped and not abs(value - expected()) <= self._max_step:
            self._fail(Status.OFF_SPECIFICATION, "has spiked")
        else:
            self.bad_scans, self.status, self._last_good = 0, Status.NORMAL, value
            return value
        return math.nan

    def forget(self) -> None:
        """After an outage the plant may be anywhere: nothing can stand in, nothing is a jump."""
        self.bad_scans = math.inf

    def _fail(self, status: Status, cause: str) -> None:
        self.bad_scans, self.status, self.cause = self.bad_scans + 1, status, cause
