"""The inner optimisation: the input's mean and spread that give a signal's observed ones.

    min over (mean, spread) of (model's mean - data's)^2 + (model's sd - data's)^2

with the model's moments from polynomial chaos, plus the reading's noise.
"""

import math

import numpy as np
from scipy.optimize import least_squares

from steadyloop.diagnosis.classifier import Levels
from steadyloop.errors import InputError
from steadyloop.model.arrays import Array
from steadyloop.uncertainty.stationary import Redrawn

_WIDEST = math.log(100)  # the spread may be this many times the guess, or that many times less
_WORST_MEAN, _WORST_SD = 0.1, 0.25  # of the data's standard deviation


def calibrate(
    model: Redrawn, levels: Levels, index: int, readings: Array, w: Array, tuning: Array
) -> tuple[float, float]:
    """The mean and spread of the level at `index`, from its settled `readings`."""
    guess, scale, name = levels.means[index], levels.spreads[index], levels.names[index]
    seen_mean, seen_sd = float(readings.mean()), float(readings.std())
    if seen_sd <= 1e-12 * abs(seen_mean):
        raise InputError(f"the readings at the level {name:g} never change")

    def misfit(point: Array) -> list[float]:
        operation = model.operation(w, tuning, guess + scale * point[0], scale * math.exp(point[1]))
        if operation is None:
            return [1e6, 1e6]
        mean = operation.mean[levels.signal]
        noise = levels.noise**2 + (levels.relative_noise * mean) ** 2
        return [
            (mean - seen_mean) / seen_sd,
            math.sqrt(operation.variance[levels.signal] + noise) / seen_sd - 1,
        ]

    bounds = ([-np.inf, -_WIDEST], [np.inf, _WIDEST])
    fit = least_squares(misfit, [0.0, 0.0], bounds=bounds, diff_step=1e-4, xtol=1e-4, max_nfev=40)
    if _WORST_SD < abs(fit.fun[1]) > abs(fit.fun[0]):
        raise InputError(
            f"no spread of the input gives the standard deviation of {seen_sd:g} that was read at "
            f"the level {name:g}; check the signal's noise, classifier.relative_noise and spread"
        )
    if abs(fit.fun[0]) > _WORST_MEAN:
        raise InputError(
            f"no value of the input gives the mean of {seen_mean:g} that was read at the "
            f"level {name:g}; check the units, the setpoint and the model"
        )
    return float(guess + scale * fit.x[0]), scale * math.exp(fit.x[1])
