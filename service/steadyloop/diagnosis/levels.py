"""What one signal looks like at each level of an unmeasured input."""

from collections.abc import Sequence

import numpy as np

from steadyloop.model.arrays import Array
from steadyloop.uncertainty.stationary import Operation, density

_GRID_POINTS = 1200
_REACH = 6.0  # standard deviations
_TAIL_SHARE = 1e-3


class LevelDensities:
    """The densities of the mean of `window` readings of `signal`.

    A reading's noise is `noise` (one sd) and `relative_noise` times its level's mean, together.
    """

    def __init__(
        self,
        operations: Sequence[Operation],
        signal: int,
        noise: float,
        relative_noise: float,
        window: int = 1,
    ) -> None:
        self._means = np.array([operation.mean[signal] for operation in operations])
        draws = [operation.samples(signal, window) for operation in operations]
        blur = np.array([variance for _, variance in draws])
        blur += (noise**2 + (relative_noise * self._means) ** 2) / window
        spreads = np.sqrt(blur + [samples.var() for samples, _ in draws])
        self._spreads = np.maximum(spreads, 1e-9 * (np.abs(self._means).max() or 1.0))
        reach = _REACH * self._spreads
        self.grid = np.linspace(
            (self._means - reach).min(), (self._means + reach).max(), _GRID_POINTS
        )
        self.densities = np.array(
            [
                density(samples, variance, self.grid)
                for (samples, _), variance in zip(draws, blur, strict=True)
            ]
        )

    def probabilities(self, readings: Array | float) -> Array:
        """Each level's probability, as the last axis, with all levels equally likely beforehand."""
        readings = np.asarray(readings)
        table = np.stack([np.interp(readings, self.grid, d, 0.0, 0.0) for d in self.densities], -1)
        # Samples say nothing of the far tails; there a Gaussian picks the nearest level.
        z = (readings[..., None] - self._means) / self._spreads
        tail = -(z**2) / 2 + np.log(_TAIL_SHARE / self._spreads)
        logs = np.logaddexp(np.log(np.maximum(table, 1e-300)) - 1e300 * (table <= 0), tail)
        weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
        probabilities: Array = weights / weights.sum(axis=-1, keepdims=True)
        return probabilities

    @property
    def overlap(self) -> float:
        """The area that each pair of neighbouring levels shares, summed."""
        ordered = self.densities[np.argsort(self._means)]
        return float(np.minimum(ordered[1:], ordered[:-1]).sum() * (self.grid[1] - self.grid[0]))

    @property
    def best_rate(self) -> float:
        """The highest share of readings that any rule could name rightly."""
        return float(
            self.densities.max(axis=0).sum() * (self.grid[1] - self.grid[0]) / len(self._means)
        )
