"""The controller's view of the plant: states and disturbance states, scan by scan."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from steadyloop.estimation.augmented import AugmentedProcess
from steadyloop.estimation.disturbance_states import walk_sizes
from steadyloop.estimation.ekf import Ekf
from steadyloop.estimation.interface import Belief, Sample
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

_DEFAULT_PROCESS_NOISE = 1e-4  # of a state's scale, per sample
_INITIAL_SPREAD = 0.1  # of a state's scale
_LONGEST_GAP = 10  # samples; after more, the inputs in between are anyone's guess


@dataclass(frozen=True, slots=True)
class Estimate:
    """The state, `w` with the disturbance states added in, and the readings that they imply."""

    x: Array
    w: Array
    y: Array


class Observer:
    def __init__(
        self,
        process: Process,
        disturbances: Mapping[str, Array],
        process_noise: Mapping[str, float],
        response_scans: float,
    ) -> None:
        self._process, self._nx = process, len(process.states)
        self._directions = np.reshape([*disturbances.values()], (-1, len(process.w_nominal))).T
        self._system = AugmentedProcess(process, self._directions)
        self._filter = Ekf(self._system)
        walks = walk_sizes(process, self._directions, response_scans)
        defaults = zip(process.states, _DEFAULT_PROCESS_NOISE * process.x_scale, strict=True)
        self._variance = np.hstack([[process_noise.get(*pair) for pair in defaults], walks]) ** 2
        spread = np.hstack([_INITIAL_SPREAD * process.x_scale, walks * response_scans])
        self._prior = Belief(np.hstack([process.x_nominal, 0 * walks]), np.diag(spread**2))
        self._belief: Belief | None = None

    def step(self, sample: Sample) -> Estimate | None:
        """Take in one sample. None means that the model is not finite at these readings."""
        estimate = None if self._belief is None else self._advance(self._belief, sample)
        return estimate or self._correct(self._start(self._prior.mean, sample), sample)

    def _advance(self, belief: Belief, sample: Sample) -> Estimate | None:
        if sample.elapsed > _LONGEST_GAP:
            return self._correct(self._start(belief.mean, sample), sample)
        for _ in range(sample.elapsed):
            belief = self._filter.predict(belief, sample.w, self._variance)
        return self._correct(belief, sample)

    def _start(self, guess: Array, sample: Sample) -> Belief:
        mean = guess.copy()
        for sensor, reading in zip(self._process.sensors, sample.y, strict=True):
            if sensor.quantity in self._process.states and np.isfinite(reading):
                mean[self._process.states.index(sensor.quantity)] = reading
        return Belief(self._system.confine(mean), self._prior.covariance)

    def _correct(self, belief: Belief, sample: Sample) -> Estimate | None:
        self._belief = None
        try:
            belief, _ = self._filter.update(belief, sample.y, sample.w_now)
        except np.linalg.LinAlgError:
            return None
        y = self._system.measure(belief.mean, sample.w_now)[0].copy()
        if not np.isfinite(belief.mean.sum() + belief.covariance.sum() + y.sum()):
            return None
        self._belief = belief
        x, e = belief.mean[: self._nx], belief.mean[self._nx :]
        return Estimate(x, sample.w_now + self._directions @ e, y)
