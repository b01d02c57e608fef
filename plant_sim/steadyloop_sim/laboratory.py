"""A laboratory that takes samples at uneven times, and reports each after its delay."""

from collections import deque

import numpy as np

from steadyloop.config import schema


class Laboratory:
    def __init__(self, config: schema.Laboratory, rng: np.random.Generator) -> None:
        self._config, self._rng = config, rng
        self._waiting: deque[tuple[float, float]] = deque()
        self._next_sample_s, self._result = 0.0, np.nan

    def result(self, time_s: float, value: float) -> float:
        """The result that stands at `time_s`, when a sample would give `value`."""
        if time_s >= self._next_sample_s:
            delay_s = (
                self._config.delay_s if self._next_sample_s else 0.0
            )  # one stands at the start
            self._waiting.append((time_s + delay_s, value))
            self._next_sample_s = time_s + self._config.interval_s * self._rng.uniform(0.5, 1.5)
        while self._waiting and self._waiting[0][0] <= time_s:
            self._result = self._waiting.popleft()[1]
        return self._result
