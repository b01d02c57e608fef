"""Takes an estimator from one sample to the next: starts, gaps, and uncertain timing."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from steadyloop.estimation.augmented import AugmentedProcess
from steadyloop.estimation.ekf import Ekf
from steadyloop.estimation.interface import Belief, Estimator, Innovation, Sample
from steadyloop.estimation.particle import ParticleFilter
from steadyloop.estimation.ukf import Ukf
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

LONGEST_GAP = 10
"""Samples. After a longer gap the inputs in between are anyone's guess, and a filter restarts."""

_DEFAULT_PROCESS_NOISE = 1e-4  # of a state's scale, per sample
_INITIAL_SPREAD = 0.1  # of a state's scale
_START_ITERATIONS = 5


@dataclass(frozen=True)
class FilterChoice:
    """`kind` is "ekf", "ukf" or "particle". `process_noise` is one sd a sample, by state."""

    kind: str = "ekf"
    particles: int = 200
    process_noise: Mapping[str, float] = field(default_factory=dict)


class Tracker:
    """Estimates the states, and one unknown along each of `directions`."""

    def __init__(self, process: Process, directions: Iterable[Array], choice: FilterChoice) -> None:
        self.system = system = AugmentedProcess(process, directions)
        self._process, self._nx = process, len(process.states)
        self._ekf = Ekf(system)
        self.filter: Estimator = self._ekf
        if choice.kind == "ukf":
            self.filter = Ukf(system)
        elif choice.kind == "particle":
            self.filter = ParticleFilter(system, max(choice.particles, 4 * system.size))
        defaults = zip(process.states, _DEFAULT_PROCESS_NOISE * process.x_scale, strict=True)
        self._process_noise = np.array([choice.process_noise.get(*pair) for pair in defaults])

    def start(
        self, sample: Sample, unknowns: Array, spread: Array, x: Array | None = None
    ) -> Belief | None:
        """A first belief, from `sample` and a guess. None if the model is not finite there."""
        process = self._process
        mean = np.hstack([process.x_nominal if x is None else x, unknowns])
        offsets = (self.system.directions @ unknowns)[process.offsets]
        for sensor, reading in zip(process.sensors, sample.y - offsets, strict=True):
            if sensor.quantity in process.states and np.isfinite(reading):
                mean[process.states.index(sensor.quantity)] = reading
        covariance = np.diag(np.hstack([_INITIAL_SPREAD * process.x_scale, spread]) ** 2)
        belief = Belief(self.system.confine(mean), covariance)
        try:
            # The guess may be far off, so the first update is linearised again where it ends.
            for _ in range(_START_ITERATIONS):
                again = Belief(np.hstack([belief.mean[: self._nx], unknowns]), covariance)
                belief, _ = self._ekf.update(again, sample.y, sample.w_now)
        except np.linalg.LinAlgError:
            return None
        return belief if belief.is_finite() else None

    def predict(
        self, belief: Belief, sample: Sample, walks: Array, exact_timing: bool = True
    ) -> Belief:
        """On to `sample`, with each unknown taking steps of sd `walks`. May raise LinAlgError."""
        variance = np.concatenate([self._process_noise, walks]) ** 2
        if not exact_timing and (sample.delay or sample.w_spread.any()):
            variance += self._timing_variance(belief.mean, sample)
        for _ in range(sample.elapsed):
            belief = self.filter.predict(belief, sample.w, variance)
        return belief

    def advance(
        self, belief: Belief, sample: Sample, walks: Array, exact_timing: bool = True
    ) -> tuple[Belief, Belief, Innovation] | None:
        """The beliefs before and after `sample`, and its innovation; None if a restart is due."""
        if sample.elapsed > LONGEST_GAP:
            return None
        try:
            prior = self.predict(belief, sample, walks, exact_timing)
            belief, innovation = self.filter.update(prior, sample.y, sample.w_now)
        except np.linalg.LinAlgError:
            return None
        return (prior, belief, innovation) if belief.is_finite() else None

    def _timing_variance(self, z: Array, sample: Sample) -> Array:
        """What a late reading, and inputs that changed at an uncertain time, leave open."""
        ahead = self.system.step(z, sample.w)[0]
        variance: Array = (sample.delay * (ahead - z)) ** 2
        for i in np.flatnonzero(sample.w_spread):
            w = sample.w.copy()
            w[i] += sample.w_spread[i]
            variance += np.nan_to_num(self.system.step(z, w)[0] - ahead) ** 2
        return variance
