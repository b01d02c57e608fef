"""Decides whether a reading got to its value in a way that the process could have.

A step beyond `max_step` that the model did not expect waits for a second reading, as it may be a
spike. If it is also beyond the process's reach, the reading is doubted from then on. Time does not
end that doubt, and neither does a prediction that drifts past, for a failed transmitter would
outlast both: the reading itself has to move. A step that carries on from the one before, as in a
runaway, is believed at once: the model is then at its worst, and the reading needed most.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Protocol

from steadyloop.config.schema import Disturbance, Measurement

TWIN_LAG = 2
"""Scans by which two sensors of one quantity may differ in showing a step."""

_USUAL_STEP = 0.05  # of the span
_STEP_NOISE = 10.0  # times the noise
_SPEEDING_UP = 2.0  # times the step before; a process that gains more in a sample is beyond control
_JUMPS_KEPT = 4
_SAME_UPSET = 8  # scans after a jump; a later upset says nothing about it


def usual_step(entry: Measurement | Disturbance) -> float:
    """A step that neither noise nor a small error of the model accounts for."""
    return max(_USUAL_STEP * entry.span, _STEP_NOISE * entry.noise)


class Evidence(Protocol):
    """What else is known of a tag in this scan. It is slow, and asked for only after a jump."""

    def expected(self, tag: str) -> float:
        """The model's prediction; NaN if there is none."""

    def reach(self, tag: str) -> tuple[float, float]:
        """How far the process could take it down, and up, in one sample."""

    def twins(self, tag: str) -> list[float]:
        """The readings of the other working sensors of its quantity."""

    def upset(self) -> bool:
        """Whether a sensor that is believed is moving fast, and far from its prediction."""


@dataclass
class _Doubt:
    """`rest` is where the reading got to by its latest `move`. `latest` is its latest value."""

    jump: float
    latest: float
    rest: float
    move: float = 0.0
    scans: int = 1


class JumpWatch:
    def __init__(self, tag: str, entry: Measurement | Disturbance) -> None:
        usual = usual_step(entry)
        # No model predicts a disturbance, and feedforward should not wait for a second reading.
        self._max_step = entry.max_step or (usual if isinstance(entry, Measurement) else math.inf)
        self._tag, self._stated = tag, entry.max_step is not None
        self._near = min(usual, self._max_step)
        self._last_good, self._last_good_at = math.nan, 0
        self._trend = 0.0  # a sample, up to the last good reading
        self._reach: tuple[float, float] | None = None  # from the last good reading
        self._doubt: _Doubt | None = None
        self._believed: deque[float] = deque(maxlen=_JUMPS_KEPT)

    @property
    def doubted_scans(self) -> int:
        return self._doubt.scans if self._doubt else 0

    def credible(self, value: float, now: int, evidence: Evidence, accepted: bool) -> bool:
        """Take in the reading of sample number `now`, which is believed if it is `accepted`."""
        step, samples = value - self._last_good, now - self._last_good_at
        trend, self._trend = self._trend * (samples == 1), 0.0
        if self._doubt:
            if not self._regained(self._doubt, value, evidence, accepted):
                return False
            self._doubt = None
        else:
            allowed = self._max_step + _SPEEDING_UP * abs(trend) * (trend * step > 0)
            if abs(step) > allowed and not self._jump_is_believed(
                value, samples, evidence, accepted
            ):
                return False
            if 0 < samples <= 2 and math.isfinite(step) and not (self._stated or accepted):
                self._trend = step / samples
        self._last_good, self._last_good_at, self._reach = value, now, None
        return True

    def distrust(self) -> None:
        """Doubt the latest jump that was believed, after all."""
        jump, value = self._believed.pop() if self._believed else 0.0, self._last_good
        self._doubt, self._last_good = _Doubt(jump, value, value, scans=_SAME_UPSET), value - jump

    def forget(self) -> None:
        """After an outage the plant may be anywhere, so nothing is a jump. A doubt remains."""
        if not self._doubt:
            self._last_good = math.nan

    def _jump_is_believed(
        self, value: float, samples: int, evidence: Evidence, accepted: bool
    ) -> bool:
        jump, surprise = value - self._last_good, value - evidence.expected(self._tag)
        if abs(surprise) <= self._max_step or self._is_near(value, evidence.twins(self._tag)):
            return True
        if not accepted:
            self._reach = (0.0, 0.0) if self._stated else self._reach or evidence.reach(self._tag)
            down, up = self._reach
            low, high = -samples * (down + self._max_step), samples * (up + self._max_step)
            if not (low <= jump <= high or low <= surprise <= high):
                self._doubt = _Doubt(jump, value, value)
            if self._doubt or samples == 1:
                return False
        self._remember(jump)
        return True

    def _regained(self, doubt: _Doubt, value: float, evidence: Evidence, accepted: bool) -> bool:
        move, undone = value - doubt.rest, doubt.latest - doubt.jump
        doubt.latest, doubt.scans = value, doubt.scans + 1
        stirred = abs(move) > self._near / 2
        if stirred and self._is_near(
            value, [self._last_good, undone, evidence.expected(self._tag)]
        ):
            return True
        if (stirred or doubt.scans <= 1 + TWIN_LAG) and self._is_near(
            value, evidence.twins(self._tag)
        ):
            return True
        # One move may be the rest of a failure, and two opposite ones a loose wire.
        moves_on = abs(move) > self._near and move * doubt.move > 0
        ends_a_bias = not stirred and not doubt.move and self._is_near(-doubt.jump, self._believed)
        if accepted or moves_on or ends_a_bias or (doubt.scans <= _SAME_UPSET and evidence.upset()):
            self._remember(doubt.jump)
            return True
        if abs(move) > self._near:
            doubt.rest, doubt.move = value, move
        return False

    def _remember(self, jump: float) -> None:
        """A jump that is believed may have been a bias, which will end with the opposite one."""
        for earlier in self._believed:
            if abs(earlier + jump) <= self._near:
                self._believed.remove(earlier)
                return
        self._believed.append(jump)

    def _is_near(self, value: float, others: list[float] | deque[float]) -> bool:
        return any(abs(value - other) <= self._near for other in others)
