"""Decides whether one controlled variable stays outside its limits, or far from its setpoint.

It "stays" if a whole delay passes in which it neither comes back nor gets nearer by more than
its noise. So a slow plant that is on its way raises nothing, however long the way is.
"""

import math
from collections.abc import Mapping

from steadyloop.config.spec import UnitSpec
from steadyloop.scan.patience import Patience

_BAND = 0.05  # of the span
_LIMIT_MARGIN = 0.01  # of the span; soft limits are always exceeded a little
_NOISE_MARGIN = 2.0  # times the noise, which is six times that of the smoothed value
_SMOOTHING = 0.2  # of each new value
_PROGRESS = 0.001  # of the span; less is no progress, however quiet the sensor
_BACK = 0.8  # of the band or margin, so that the alarm does not chatter at its edge
_GIVES_WAY = 0.01  # of the largest cost of an error across a tag's span


class Deviation:
    """`value` is the smoothed variable. `low`, `high` and `setpoint` are what it is held to."""

    def __init__(
        self, spec: UnitSpec, tag: str, settings: Mapping[str, float], patience: Patience
    ) -> None:
        config, entry = spec.config, spec.measurements[tag]
        self._spec, self._tag, self._entry = spec, tag, config.controlled[tag]
        self._band = self._entry.alarm_band or max(
            _BAND * entry.span, 2 * _NOISE_MARGIN * entry.noise
        )
        self._margin = min(self._band, max(_LIMIT_MARGIN * entry.span, _NOISE_MARGIN * entry.noise))
        self._progress = max(_PROGRESS * entry.span, _NOISE_MARGIN * entry.noise)
        self._patience = patience
        self.value = self._aim = self._aim_at_start = math.nan
        self._samples, self._worst, self._worst_before = 0, 0.0, math.inf
        self.active = False
        self.setpoint = settings.get(f"CV.{tag}.Setpoint", math.nan)
        self.configure(settings)

    def configure(self, settings: Mapping[str, float]) -> None:
        tag, entry, config = self._tag, self._entry, self._spec.config
        bottom, top = self._spec.tags[tag].range
        self.low = settings.get(f"CV.{tag}.Low", bottom if entry.low is None else entry.low)
        self.high = settings.get(f"CV.{tag}.High", top if entry.high is None else entry.high)
        if not entry.moves:
            self.setpoint = settings.get(f"CV.{tag}.Setpoint", math.nan)
        self._aim = self._aim_of(settings)
        delay_s = entry.alarm_delay_s or self._patience.seconds(tag, self._band, settings)
        self._delay = delay_s / config.sample_time_s
        if abs(self._aim - self._aim_at_start) > self._band:
            self.restart()

    def follow(self, setpoint: float, settings: Mapping[str, float]) -> None:
        """Take a working setpoint. A jump starts the delay afresh, but a ramp does not."""
        before, self.setpoint = self._aim, setpoint
        self._aim = self._aim_at_start = self._aim_of(settings)
        if abs(self._aim - before) > self._band:
            self.restart()

    @property
    def outside(self) -> bool:
        return max(self.value - self.high, self.low - self.value) > _BACK * self._margin

    @property
    def at_a_limit(self) -> bool:
        return max(self.value - self.high, self.low - self.value) > -self._margin

    def restart(self) -> None:
        """Give control a whole delay from now."""
        self._samples = 0

    def stand_by(self) -> None:
        self.value, self.active = math.nan, False
        self.restart()

    def step(self, y: float, elapsed: int) -> None:
        value = self.value + _SMOOTHING * (y - self.value)
        value = self.value = y if math.isnan(value) else value
        share = _BACK if self.active else 1.0
        beyond = max(value - self.high, self.low - value) - share * self._margin
        excess = max(beyond, abs(value - self._aim) - share * self._band)  # `beyond`, with no aim
        if excess <= 0:
            self._samples, self.active = 0, False
        elif not self.active:
            self._wait(excess, elapsed)

    def _wait(self, excess: float, elapsed: int) -> None:
        if not self._samples:
            self._worst, self._worst_before, self._aim_at_start = 0.0, math.inf, self._aim
        delays = self._samples // self._delay
        self._samples, self._worst = self._samples + elapsed, max(self._worst, excess)
        if self._samples // self._delay > delays:
            # The second gain is what an oscillation lacks.
            gains = self._worst - excess, self._worst_before - self._worst
            self.active = min(gains) < self._progress
            self._worst, self._worst_before = excess, self._worst

    def _aim_of(self, settings: Mapping[str, float]) -> float:
        """Where the controller means to hold it; NaN if it has only limits."""
        tag, spec = self._tag, self._spec
        if spec.config.controller.type == "pid":
            return self.setpoint if tag in spec.config.controller.loops else math.nan
        weights = {other: settings[f"Tuning.{other}_weight"] for other in spec.config.controlled}
        costs = {other: weight * spec.tags[other].span ** 2 for other, weight in weights.items()}
        gives_way = costs[tag] < _GIVES_WAY * max(costs.values()) and not self._entry.alarm_band
        if gives_way or not weights[tag]:
            return math.nan
        cheapest = self.setpoint - settings[f"Tuning.{tag}_linear_weight"] / (2 * weights[tag])
        return min(max(cheapest, self.low), self.high)
