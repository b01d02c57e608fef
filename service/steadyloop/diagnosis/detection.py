"""Tests on a window of N whitened innovations e, which are white N(0, I) on a healthy plant.

    energy = sum e'e             ~ chi-square(N m)
    mean   = |sum e|^2 / N       ~ chi-square(m)

for m sensors. The first sees any change; the second sees a small lasting one much sooner, and is
taken over a longer span too. Both assume that the filter's noise levels cover the plant's noise
and the model's error.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from steadyloop.model.arrays import Array

_SECONDS_PER_DAY = 86400.0
_GUARD_RISK = 1e-3  # of rejecting the right fault, at each look


class Thresholds(NamedTuple):
    """For a full window: the two that detect, and the energy that an explanation may leave."""

    energy: float
    mean: float
    guard: float


def risk_per_scan(false_alarms_per_day: float, sample_time_s: float) -> float:
    """Windows overlap, so alarms come in runs and the true rate is lower than the stated one."""
    return min(false_alarms_per_day * sample_time_s / _SECONDS_PER_DAY, 0.1)


def thresholds_for(risk: float, sensors: int, window: int) -> Thresholds:
    return Thresholds(
        float(chdtri(sensors * window, risk / 2)),
        float(chdtri(sensors, risk / 4)),
        float(chdtri(sensors * window, max(_GUARD_RISK, risk))),
    )


def significance_for(risk: float, candidates: int) -> float:
    """The gain in energy that the best of so many one-parameter fits reaches with this `risk`."""
    return float(chdtri(1, risk / candidates))


def statistics(whitened: Array, present: Array) -> tuple[float, float]:
    """Energy and mean, for a row a sample. A missing reading counts at its expected energy."""
    counts = present.sum(axis=0)
    energy = np.vdot(whitened, whitened) + present.size - counts.sum()
    return float(energy), float((whitened.sum(axis=0) ** 2 / np.maximum(counts, 1)).sum())


def misfit(whitened: Array, present: Array, guard: float, window: int) -> float:
    """The worse statistic over any number of samples, as a multiple of what the guard allows."""
    sensors = whitened.shape[1]
    risk = min(max(chdtrc(sensors * window, guard), 1e-300), 0.5)
    energy, mean = statistics(whitened, present)
    return float(max(energy / chdtri(whitened.size, risk), mean / chdtri(sensors, risk)))
