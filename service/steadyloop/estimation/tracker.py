"""Takes an estimator from one sample to the next: starts, gaps, and uncertain timing."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from steadyloop.estimation.delay_error import DelayError
from steadyloop.estimation.ekf import Ekf
from steadyloop.estimation.first_guess import first_guess
from steadyloop.estimation.interface import Belief, Estimator, Innovation, Sample, System
from steadyloop.estimation.particle import ParticleFilter
from steadyloop.estimation.ukf import Ukf
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

LONGEST_GAP = 10
"""Samples. After a longer gap the inputs in between are anyone's guess, and a filter restarts."""

INITIAL_SPREAD = 0.1  # of a state's scale

_DEFAULT_PROCESS_NOISE = 1e-4  # of a state's scale, per sample
_START_ITERATIONS = 5


@dataclass(frozen=True)
class FilterChoice:
    """`kind` is "ekf", "ukf" or "particle". `process_noise` is one sd a sample, by state."""

    kind: str = "ekf"
    particles: int = 200
    process_noise: Mapping[str, float] = field(default_factory=dict)


def state_noise(process: Process, stated: Mapping[str, float]) -> Array:
    """Each state's process noise, as one sd a sample."""
    defaults = zip(process.states, _DEFAULT_PROCESS_NOISE * process.x_scale, strict=True)
    return np.array([stated.get(*pair) for pair in defaults])


class Tracker:
    """Estimates the states, and the unknowns of `system`."""

    def __init__(
        self,
        system: System,
        choice: FilterChoice,
        delay_error: type[DelayError] | None = DelayError,
    ) -> None:
        self.system, process = system, system.process
        self._process, self._nx = process, len(process.states)
        self._own = np.diag_indices(self._nx)
        self._delay_error = delay_error(process) if delay_error and process.model.lines else None
        self._ekf = Ekf(system)
        self.filter: Estimator = self._ekf
        if choice.kind == "ukf":
            self.filter = Ukf(system)
        elif choice.kind == "particle":
            self.filter = ParticleFilter(system, max(choice.particles, 4 * system.size))
        self._process_noise = state_noise(process, choice.process_noise)

    def start(
        self,
        sample: Sample,
        unknown: Belief,
        x: Array | None = None,
        x_spread: Array | None = None,
    ) -> Belief | None:
        """A first belief, from `sample` and a guess. None if the model is not finite there."""
        process, unknowns = self._process, unknown.mean
        mean = np.hstack([first_guess(process, sample.w_now) if x is None else x, unknowns])
        offsets = (self.system.directions @ unknowns)[process.offsets]
        for sensor, reading in zip(process.sensors, sample.y - offsets, strict=True):
            if sensor.quantity in process.states and np.isfinite(reading):
                mean[process.states.index(sensor.quantity)] = reading
        x_spread = INITIAL_SPREAD * process.x_scale if x_spread is None else x_spread
        covariance = block_diag(np.diag(x_spread**2), unknown.covariance)
        belief = Belief(self.system.confine(mean), covariance)
        try:
            # The guess may be far off, so the first update is linearised again where it ends.
            for _ in range(_START_ITERATIONS):
                again = Belief(np.hstack([belief.mean[: self._nx], unknowns]), covariance)
                belief, _ = self._ekf.update(again, sample.y, sample.w_now)
        except np.linalg.LinAlgError:
            return None
        return belief if belief.is_finite() else None

    def advance(
        self, belief: Belief, sample: Sample, walks: Array, slip: float | None = None
    ) -> tuple[Belief, Innovation] | None:
        """The belief after `sample`, and its innovation; None if a restart is due.

        Each unknown takes steps of sd `walks`. With a `slip`, the sample's timing is not taken to
        be exact, and each state's predicted move may be off by that share of itself.
        """
        if sample.elapsed > LONGEST_GAP:
            return None
        variance = self.step_variance(walks)
        ripple: Array | float = 0.0
        try:
            if slip is not None and np.count_nonzero(sample.w_spread):
                variance += self._input_variance(belief.mean, sample)
            for _ in range(sample.elapsed):
                before, belief = belief.mean, self.filter.predict(belief, sample.w, variance)
                if slip is not None:
                    move = (belief.mean - before)[: self._nx]
                    belief.covariance[self._own] += (slip**2 + sample.delay**2) * move * move
                if self._delay_error:
                    ripple = self._delay_error.allow(belief.covariance, before, belief.mean)
            belief, innovation = self.filter.update(belief, sample.y, sample.w_now, ripple)
        except np.linalg.LinAlgError:
            return None
        return (belief, innovation) if belief.is_finite() else None

    def step_variance(self, walks: Array) -> Array:
        """What a sample adds to the variance of each state and unknown."""
        variance: Array = np.concatenate([self._process_noise, walks]) ** 2
        return variance

    def _input_variance(self, z: Array, sample: Sample) -> Array:
        """What inputs that are noisy, or changed at an uncertain time, leave open."""
        ahead, variance = self.system.step(z, sample.w)[0], np.zeros(len(z))
        for i in np.flatnonzero(sample.w_spread):
            w = sample.w.copy()
            w[i] += sample.w_spread[i]
            variance += np.nan_to_num(self.system.step(z, w)[0] - ahead) ** 2
        return variance
