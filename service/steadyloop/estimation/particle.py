"""A regularised particle filter, whose particles all move in one compiled call.

A plain bootstrap filter collapses when the process noise is small or a fault pushes the readings
out of its cloud. Here each particle carries a Gaussian kernel. A reading reweights the particles by
their likelihood and moves each by its kernel's Kalman gain; systematic resampling and a draw from
the kernel follow. Where few particles explain a reading at all, the cloud is updated as one
Gaussian. The cloud needs many more particles than states, and the same data give the same result.
"""

import numpy as np

from steadyloop.estimation.gaussian import cholesky, condition, square_root, whiten
from steadyloop.estimation.interface import Belief, Innovation, System
from steadyloop.model.arrays import Array

_FEWEST_EFFECTIVE = 0.1  # of the particles
_STOCK = 16  # random numbers are drawn once, for this many clouds, and read from a moving start


class ParticleFilter:
    def __init__(self, system: System, count: int = 200) -> None:
        self._system, self._count = system, count
        self._step, self._measure = system.batches(count)
        n = len(system.process.states)
        bandwidth = (4 / (count * (n + 2))) ** (1 / (n + 4))  # Silverman's rule
        self._shrink = np.sqrt(1 - bandwidth**2)
        self._normals = np.random.default_rng(0).standard_normal(
            ((_STOCK + 1) * count, system.size)
        )
        self._mean = np.full(count, 1 / count)

    def predict(self, belief: Belief, w: Array, process_variance: Array) -> Belief:
        particles = self._step(belief.mean + self._draw(belief), w)
        cloud = particles - particles[0]  # exactly zero for a constant
        shift = self._mean @ cloud
        cloud -= shift
        covariance = cloud.T @ cloud / self._count + np.diag(process_variance)
        mean = self._system.confine(particles[0] + shift)
        return Belief(mean, covariance, self._shrink * cloud, belief.draws + 1)

    def update(
        self, belief: Belief, y: Array, w: Array, more_noise: Array | float = 0.0
    ) -> tuple[Belief, Innovation]:
        count, noise = self._count, self._system.noise_variance + more_noise
        cloud = self._shrink * self._draw(belief) if belief.cloud is None else belief.cloud
        kernel = belief.covariance - cloud.T @ cloud / count
        readings = self._measure(belief.mean + cloud, w)
        expected = self._mean @ readings
        scatter = readings - expected
        C = self._system.measure(belief.mean, w)[1]
        cross = C @ kernel
        blur = cross @ C.T
        innovation, M = condition(
            y - expected,
            cross + scatter.T @ cloud / count,
            blur + scatter.T @ scatter / count,
            noise,
        )

        local, gain = condition(y - expected, cross, blur, noise)
        misses = whiten(cholesky(local.covariance), ((local.value - scatter) * local.present).T)
        surprise = (misses**2).sum(axis=0)
        weights = np.exp((surprise.min() - surprise) / 2)
        weights /= weights.sum()
        if not 1 / (weights @ weights) >= _FEWEST_EFFECTIVE * count:
            mean = self._system.confine(belief.mean + innovation.whitened @ M)
            return Belief(mean, belief.covariance - M.T @ M, None, belief.draws), innovation

        cloud = cloud + misses.T @ gain
        shift = weights @ cloud
        cloud -= shift
        covariance = (cloud.T * weights) @ cloud + kernel - gain.T @ gain
        teeth = (np.arange(count) + belief.draws * 0.618034 % 1) / count
        survivors = np.minimum(np.searchsorted(np.cumsum(weights), teeth), count - 1)
        mean = self._system.confine(belief.mean + shift)
        return Belief(mean, covariance, cloud[survivors], belief.draws), innovation

    def _draw(self, belief: Belief) -> Array:
        """A particle from each kernel, as distances with exactly the belief's covariance."""
        count = self._count
        start = belief.draws * 7919 % (_STOCK * count)
        cloud = np.zeros((count, len(belief.mean))) if belief.cloud is None else belief.cloud
        kernel = belief.covariance - cloud.T @ cloud / count
        cloud = cloud + self._normals[start : start + count] @ square_root(kernel).T
        cloud -= self._mean @ cloud
        # Sampling error would otherwise pile up in the slow modes, and pass for a fault.
        drawn = cloud.T @ cloud / count
        drawn += np.diag(1e-12 * drawn.diagonal() + (drawn.diagonal() <= 0))
        matched: Array = (square_root(belief.covariance) @ whiten(cholesky(drawn), cloud.T)).T
        return matched
