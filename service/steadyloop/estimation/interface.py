"""What every state estimator takes and gives.

Estimators keep no state of their own: a belief goes in and a new one comes out. Any past belief
can therefore be run forward again under another hypothesis.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from steadyloop.model.arrays import Array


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

    def zeroed(self, states: int | slice) -> Self:
        """With these states known to be zero."""
        keep = np.ones(len(self.mean))
        keep[states] = 0.0
        cloud = None if self.cloud is None else self.cloud * keep
        covariance = self.covariance * np.outer(keep, keep)
        return replace(self, mean=self.mean * keep, covariance=covariance, cloud=cloud)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.mean.sum() + self.covariance.sum()))


@dataclass(frozen=True, slots=True)
class Innovation:
    """Readings less their prediction. A missing reading has the value 0 and is not `present`.

    `whitened` is `value` divided by the Cholesky factor of `covariance`.
    """

    value: Array
    covariance: Array
    whitened: Array
    present: Array


class Estimator(Protocol):
    """Where the model is not finite, a method raises LinAlgError or its belief is not finite."""

    def predict(self, belief: Belief, w: Array, process_variance: Array) -> Belief:
        """One sample on, with independent noise of the given variance on each state."""

    def update(self, belief: Belief, y: Array, w: Array) -> tuple[Belief, Innovation]:
        """Take in the readings `y`, passing over those that are NaN."""
