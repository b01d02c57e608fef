"""The extended Kalman filter.

    P = A P A' + Q        S = C P C' + R        K = P C' S^-1

with A and C the model's Jacobians at the estimate. It fails where the model bends sharply within
the estimate's own spread.
"""

from steadyloop.estimation.gaussian import condition
from steadyloop.estimation.interface import Belief, Innovation, System
from steadyloop.model.arrays import Array


class Ekf:
    def __init__(self, system: System) -> None:
        self._system = system

    def predict(self, belief: Belief, w: Array, process_variance: Array) -> Belief:
        z, A = self._system.step(belief.mean, w)
        P = A.dot(belief.covariance).dot(A.T)
        P = P + P.T
        P *= 0.5
        P.ravel()[:: len(P) + 1] += process_variance
        return Belief(self._system.confine(z), P)

    def update(
        self, belief: Belief, y: Array, w: Array, more_noise: Array | float = 0.0
    ) -> tuple[Belief, Innovation]:
        expected, C = self._system.measure(belief.mean, w)
        cross = C.dot(belief.covariance)
        noise = self._system.noise_variance + more_noise
        innovation, M = condition(y - expected, cross, cross.dot(C.T), noise)
        mean = self._system.confine(belief.mean + innovation.whitened.dot(M))
        return Belief(mean, belief.covariance - M.T.dot(M)), innovation
