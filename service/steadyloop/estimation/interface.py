"""What every state estimator takes and gives.

Estimators keep no state of their own: a belief goes in and a new one comes out. Any past belief
can therefore be run forward again under another hypothesis.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

Batch = Callable[[Array, Array], Array]
"""(states, a row each; w) -> results, a row each."""


@dataclass(frozen=True, slots=True)
class Sample:
    """One scan's validated data.

    Attributes:
        y: The sensors' readings; NaN where there is none to trust.
        w: What acted on the plant since the last sample, laid out as in `Process`.
        w_spread: The uncertainty (one sd) of `w`'s average over that time.
        w_now: As `w`, but with the measured disturbances as they are now.
        elapsed: Sample times since the last sample.
        delay: How late the reading was taken, as a fraction of the sample time.
    """

    y: Array
    w: Array
    w_spread: Array
    w_now: Array
    elapsed: int = 1
    delay: float = 0.0


@dataclass(frozen=True, slots=True)
class Belief:
    """The distribution of the augmented state. A state with no variance is a known constant.

    A particle filter also keeps its `cloud`, each particle's distance from the mean, and counts its
    random `draws`. The part of `covariance` that the cloud lacks is a Gaussian about each particle.
    """

    mean: Array
    covariance: Array
    cloud: Array | None = None
    draws: int = 0

    def shifted(self, change: Array) -> Self:
        return replace(self, mean=self.mean + change)

    def widened(self, covariance: Array) -> Self:
        return replace(self, covariance=self.covariance + covariance)

    def mapped(self, matrix: Array) -> Self:
        """The belief about `matrix` times the state."""
        return replace(
            self,
            mean=matrix @ self.mean,
            covariance=matrix @ self.covariance @ matrix.T,
            cloud=None if self.cloud is None else self.cloud @ matrix.T,
        )

    def is_finite(self) -> bool:
        return math.isfinite(self.mean.dot(self.covariance.dot(self.mean)))


@dataclass(frozen=True, slots=True)
class Innovation:
    """Readings less their prediction. A missing reading has the value 0 and is not `present`.

    `whitened` is `value` divided by the Cholesky factor of `covariance`.
    """

    value: Array
    covariance: Array
    whitened: Array
    present: Array


class System(Protocol):
    """A process whose state z is extended by unknowns, each of which moves w along a direction."""

    process: Process
    directions: Array
    size: int
    noise_variance: Array

    def step(self, z: Array, w: Array) -> tuple[Array, Array]:
        """The next state and its Jacobian."""

    def measure(self, z: Array, w: Array) -> tuple[Array, Array]:
        """The expected readings and their Jacobian."""

    def batches(self, count: int) -> tuple[Batch, Batch]:
        """Functions that step, and that measure, `count` states at once."""

    def confine(self, z: Array) -> Array:
        """`z`, or each of its rows, moved inside the model's bounds."""


class Estimator(Protocol):
    """Where the model is not finite, a method raises LinAlgError or its belief is not finite."""

    def predict(self, belief: Belief, w: Array, process_variance: Array) -> Belief:
        """One sample on, with independent noise of the given variance on each state."""

    def update(
        self, belief: Belief, y: Array, w: Array, more_noise: Array | float = 0.0
    ) -> tuple[Belief, Innovation]:
        """Take in the readings `y`, passing over those that are NaN. `more_noise` is a variance."""
