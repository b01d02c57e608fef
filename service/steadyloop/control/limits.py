"""Hard limits on the inputs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from steadyloop.model.arrays import Array


@dataclass(frozen=True)
class InputLimits:
    """Each input's lowest and highest value, and its largest change in one scan."""

    low: Array
    high: Array
    max_move: Array

    def pinned(self, positions: Mapping[int, float]) -> "InputLimits":
        """With the inputs of these numbers held at these positions."""
        low, high = self.low.copy(), self.high.copy()
        for i, position in positions.items():
            low[i] = high[i] = position
        return InputLimits(low, high, self.max_move)

    def reachable(self, now: Array) -> tuple[Array, Array]:
        """The next command's bounds. An input outside its limits returns at its move limit."""
        down, up = now - self.max_move, now + self.max_move
        return np.minimum(np.maximum(self.low, down), up), np.maximum(
            np.minimum(self.high, up), down
        )
