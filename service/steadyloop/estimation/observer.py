"""The controller's view of the plant: states, disturbance states and learned parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from steadyloop.estimation.augmented import AugmentedProcess
from steadyloop.estimation.delay_error import ReadingRipple
from steadyloop.estimation.disturbance_states import linearise, walk_sizes
from steadyloop.estimation.interface import Belief, Innovation, Sample
from steadyloop.estimation.learning import Learned
from steadyloop.estimation.tracker import FilterChoice, Tracker
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

_FAR = 0.1  # of a span
_SCANS_ASTRAY = 3


@dataclass(frozen=True, slots=True)
class Estimate:
    """The state, `w` with all the unknowns added in, and the readings that they imply.

    `covariance` is that of the state and the unknowns. There is no `innovation` at a fresh start.
    """

    x: Array
    w: Array
    y: Array
    covariance: Array | None = None
    innovation: Innovation | None = None


class Observer:
    """`belief` is all of its state: set an older one to take samples in again."""

    def __init__(
        self,
        process: Process,
        disturbances: Mapping[str, Array],
        choice: FilterChoice,
        response_scans: float,
        learned: Learned,
        state_noise: Array | None = None,
    ) -> None:
        self._nx, self._learned = len(process.states), learned
        directions = [*disturbances.values(), *map(process.direction, learned.slots)]
        # A delay line's error does lasting harm here only if it is learned as a wrong parameter.
        delay_error = ReadingRipple if learned.slots else None
        self._tracker = Tracker(AugmentedProcess(process, directions), choice, delay_error)
        self._system = self._tracker.system
        self.directions = self._system.directions
        drifts = self._system.directions[:, : len(disturbances)]
        walks = walk_sizes(process, drifts, response_scans, state_noise)
        self._walks = np.append(walks, learned.walks(response_scans))
        self._spread = np.diag(np.append(walks * response_scans, learned.spreads) ** 2)
        self.step_variance = self._tracker.step_variance(self._walks)
        self._start = np.append(0 * walks, learned.starts)
        self._fade = learned.fade(self._system.size, response_scans)
        self.belief: Belief | None = None
        self._far = _FAR * process.y_span + 10 * process.noise
        self._large = _FAR * np.hstack([process.x_scale, np.full(len(process.sensors), np.inf)])
        self._scans_astray = 0

        AB, CD = linearise(process, self._system.directions)
        # The state equations must hold; readings that disagree are weighed by their noise.
        precise = 1e-3 * (process.noise / process.y_span).min() * process.x_scale
        rows = 1 / np.hstack([precise, process.noise])
        steady = np.vstack([AB - np.eye(*AB.shape), CD]) * rows[:, None]
        columns = np.maximum(np.linalg.norm(steady, axis=0), 1e-300)
        if learned.slots:  # many shifts then fit, and each unknown takes a share by its walk
            columns[self._nx :] = 1 / np.maximum(self._walks, 1e-300)
        self._equivalent = np.linalg.pinv(steady / columns) / columns[:, None] * rows

    def step(self, sample: Sample) -> Estimate | None:
        """Take in one sample. None means that the model is not finite at these readings."""
        self.belief, innovation = self._advance(sample)
        if self.belief is None:
            return None
        if self._learned.slots:
            bounded = self._learned.bounded(self.belief, sample.w_now)
            self.belief = self._learned.forgetting(bounded, self._fade)
        z, nx = self.belief.mean, self._nx
        y = self._system.measure(z, sample.w_now)[0]
        self._scans_astray = (
            self._scans_astray + 1 if (np.abs(y - sample.y) > self._far).any() else 0
        )
        w = sample.w_now + self._system.directions @ z[nx:]
        estimate = Estimate(z[:nx], w, y, self.belief.covariance, innovation)
        return estimate if np.isfinite(y.sum()) else None

    def expected(self, w: Array, w_now: Array) -> Array:
        """The readings one sample on; NaN while there is no belief."""
        if self.belief is None:
            return np.full(len(self._far), np.nan)
        return self._system.measure(self._system.step(self.belief.mean, w)[0], w_now)[0]

    def hand_over(self, w: Array, change: Array) -> None:
        """The model is about to explain `change` in `w`; take its effect out of the belief.

        Otherwise the disturbance states, which have absorbed it, would count it a second time.
        After a gross change, such as a mistyped parameter or its correction, the belief is dropped.
        """
        if self.belief is not None:
            system, z = self._system, self.belief.mean
            moved = (system.step(z, w + change)[0] - system.step(z, w)[0])[: self._nx]
            effect = np.hstack([moved, system.measure(z, w + change)[0] - system.measure(z, w)[0]])
            modest = (np.abs(effect) < self._large).all()
            self.belief = self.belief.shifted(-self._equivalent @ effect) if modest else None

    def _advance(self, sample: Sample) -> tuple[Belief | None, Innovation | None]:
        tracker, nx = self._tracker, self._nx
        if self.belief is not None and self._scans_astray < _SCANS_ASTRAY:
            if result := tracker.advance(self.belief, sample, self._walks):
                return result
            z = self.belief.mean
            if sample.elapsed > 1 and (
                again := tracker.start(sample, Belief(z[nx:], self._spread), z[:nx])
            ):
                return again, None
        self._scans_astray = 0
        return tracker.start(sample, Belief(self._start, self._spread)), None
