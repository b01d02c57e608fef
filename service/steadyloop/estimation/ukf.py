"""The unscented Kalman filter.

The mean and covariance are carried through the model on 2n + 1 sigma points, with the scaled
weights alpha^2 = min(1, 3/n), beta = 2 and kappa = 0, and all in one compiled call. Several sensors
on one quantity are just more rows of y, so their fusion is centralised. It fails where the
distribution is far from Gaussian, as when it has two peaks.
"""

import numpy as np

from steadyloop.estimation.gaussian import condition, square_root
from steadyloop.estimation.interface import Belief, Innovation, System
from steadyloop.model.arrays import Array

_BETA = 2.0


class Ukf:
    def __init__(self, system: System) -> None:
        n = system.size
        self._system = system
        self._step, self._measure = system.batches(2 * n + 1)
        reach = min(n, 3.0)  # alpha^2 n: the sigma points' squared distance, in standard deviations
        self._pattern = np.sqrt(reach) * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
        self._weights = np.full(2 * n + 1, 1 / (2 * reach))
        self._centre_weight = _BETA - reach / n

    def predict(self, belief: Belief, w: Array, process_variance: Array) -> Belief:
        offsets = self._pattern @ square_root(belief.covariance).T
        mean, covariance, _ = self._moments(self._step(belief.mean + offsets, w))
        return Belief(self._system.confine(mean), covariance + np.diag(process_variance))

    def update(
        self, belief: Belief, y: Array, w: Array, more_noise: Array | float = 0.0
    ) -> tuple[Belief, Innovation]:
        offsets = self._pattern @ square_root(belief.covariance).T
        expected, spread, weighted = self._moments(self._measure(belief.mean + offsets, w))
        innovation, M = condition(
            y - expected, weighted @ offsets, spread, self._system.noise_variance + more_noise
        )
        mean = self._system.confine(belief.mean + innovation.whitened @ M)
        return Belief(mean, belief.covariance - M.T @ M), innovation

    def _moments(self, points: Array) -> tuple[Array, Array, Array]:
        """Taken about the centre point, which keeps the covariance positive and constants exact."""
        distances = points - points[0]
        shift = self._weights @ distances
        weighted = distances.T * self._weights
        covariance = weighted @ distances + self._centre_weight * shift * shift[:, None]
        return points[0] + shift, covariance, weighted
