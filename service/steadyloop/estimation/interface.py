"""What every state estimator takes and gives.

Estimators keep no state of their own: a belief goes in and a new one comes out. Any past belief
can therefore be run forward again under another hypothesis.
"""

from dataclasses import dataclass
from typing import Protocol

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
    """The distribution of the augmented state."""

    mean: Array
    covariance: Array


@dataclass(frozen=True, slots=True)
class Innovation:
    """Readings less their prediction. A missing reading has the value 0 and is not `present`."""

    value: Array
    covariance: Array
    whitened: Array
    present: Array


class Estimator(Protocol):
    def predict(self, belief: Belief, w: Array, process_variance: Array) -> Belief:
        """One sample on, with independent noise of the given variance on each state."""

    def update(self, belief: Belief, y: Array, w: Array) -> tuple[Belief, Innovation]:
        """Take in the readings `y`, passing over those that are NaN."""


def condition(
    residual: Array, cross: Array, spread: Array, noise_variance: Array
) -> tuple[Innovation, Array]:
    """The Gaussian update that all the filters share.

    `cross` is cov(y, state) and `spread` is cov(y), both before sensor noise. Returns the
    innovation and a matrix M: the mean gains M' whitened, and the covariance loses M'M.
    """
    present = np.isfinite(residual).astype(float)
    if not present.all():
        residual = np.where(present, residual, 0.0)
        cross, spread = cross * present[:, None], spread * np.outer(present, present)
    covariance = spread + np.diag(noise_variance)
    solved = np.linalg.solve(np.linalg.cholesky(covariance), np.column_stack([residual, cross]))
    return Innovation(residual, covariance, solved[:, 0], present), solved[:, 1:]
