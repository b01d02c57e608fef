"""A closed loop's long-run statistics while one parameter is redrawn at fixed intervals.

The state at a redraw remembers the earlier draws. Its covariance follows from the linearised loop;
its two main directions and the new draw are the three variables of a polynomial chaos expansion,
which carries the nonlinear loop through the interval. Sensor noise, and the effect of averaging
over a window, come from the linearised loop.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from steadyloop.model.arrays import Array
from steadyloop.uncertainty.basis import Basis, Distribution
from steadyloop.uncertainty.closed_loop import ClosedLoop, Linearisation
from steadyloop.uncertainty.galerkin import Galerkin, moments

_MEMORY = 2
_PHASES = 10
_LONGEST_STRIDE = 50
_POINTS = 400
_DOUBLINGS = 40
_FREQUENCIES = np.geomspace(1e-6, np.pi, 400)  # radians a sample
_BANDS = np.gradient(_FREQUENCIES) / np.pi


@dataclass(frozen=True)
class Operation:
    """The loop's signals about one mean of the parameter.

    Attributes:
        coefficients: The expansion at each phase of the interval: [phase, term, signal].
        points: Equally likely values of the terms, a row each.
    """

    linear: Linearisation
    coefficients: Array
    points: Array
    slot: int
    hold: int
    loop_noise: Array

    @cached_property
    def mean(self) -> Array:
        mean: Array = moments(self.coefficients)[0].mean(axis=0)
        return mean

    @cached_property
    def variance(self) -> Array:
        """Of each signal's true value."""
        return self._drawn_variance + self._noise_spectrum.T @ _BANDS

    def samples(self, signal: int, window: int) -> tuple[Array, float]:
        """Equally likely means of a signal over `window` samples, and the variance of each."""
        averaging = _fejer(window) / window * _BANDS
        spectrum = self._drawn_spectrum[:, signal]
        share = spectrum @ averaging / (spectrum @ _BANDS) if spectrum.any() else 1.0
        values = (self.coefficients[:, :, signal] @ self.points.T).ravel() - self.mean[signal]
        return self.mean[signal] + np.sqrt(share) * values, float(
            self._noise_spectrum[:, signal] @ averaging
        )

    @property
    def _drawn_variance(self) -> Array:
        means, variances = moments(self.coefficients)
        total: Array = variances.mean(axis=0) + means.var(axis=0)
        return total

    @cached_property
    def _responses(self) -> Array:
        """[frequency, signal, the parameter or a loop's sensor noise]."""
        line = self.linear
        shift = np.exp(1j * _FREQUENCIES)[:, None, None] * np.eye(len(line.A))
        drives = np.column_stack([line.B[:, self.slot], line.N * self.loop_noise])
        response = line.C @ np.linalg.solve(shift - line.A, drives[None])
        response[:, :, 0] += line.D[:, self.slot]
        power: Array = np.abs(response) ** 2
        return power

    @property
    def _drawn_spectrum(self) -> Array:
        return self._responses[:, :, 0] * _fejer(self.hold)[:, None]

    @property
    def _noise_spectrum(self) -> Array:
        spectrum: Array = self._responses[:, :, 1:].sum(axis=2)
        return spectrum


class Redrawn:
    """The parameter in `slot` takes a new value every `hold` samples."""

    def __init__(
        self, loop: ClosedLoop, slot: int, hold: int, distribution: Distribution, order: int
    ) -> None:
        self.loop, self.slot, self.hold, self.distribution = loop, slot, hold, distribution
        self.basis = Basis([distribution, "normal", "normal"], order)
        stride = min(max(hold // _PHASES, 1), _LONGEST_STRIDE)
        self._calls = round(hold / stride)
        self._galerkin = Galerkin(loop, self.basis, stride)
        self._points = self.basis.spread_points(_POINTS)

    def operation(self, w: Array, tuning: Array, mean: float, spread: float) -> Operation | None:
        """None if the loop has no stable steady state at `mean`."""
        loop, w = self.loop, w.copy()
        w[self.slot] = mean
        line = loop.settle(w, tuning)
        if line is None or line.slowest >= 1:
            return None
        covariance = held_covariance(line, spread * line.B[:, self.slot], self.hold)
        values, vectors = np.linalg.eigh(covariance / np.outer(loop.scale, loop.scale))
        start = self._galerkin.certain(line.z)
        memory = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, -_MEMORY:].T * loop.scale
        start[self.basis.linear_terms[1:]] = memory
        spreads = np.zeros((1 + _MEMORY, len(w)))
        spreads[0, self.slot] = spread
        path = self._galerkin.run(start, w, spreads, tuning, self._calls)[:, 0]
        if not np.isfinite(path).all():
            return None
        phases = path[:: max(len(path) // _PHASES, 1)]
        return Operation(
            line, phases, self._points, self.slot, self.hold, loop.process.noise[loop.sensors]
        )


def held_covariance(line: Linearisation, push: Array, hold: int) -> Array:
    """The state's covariance at each redraw, where a draw of one sd adds `push` every sample."""
    passes = np.linalg.matrix_power(line.A, hold)
    identity = np.eye(len(passes))
    moved = (identity - passes) @ np.linalg.solve(identity - line.A, push)
    covariance = np.outer(moved, moved)
    for _ in range(_DOUBLINGS):
        if np.abs(passes).max() < 1e-30:
            break
        covariance, passes = covariance + passes @ covariance @ passes.T, passes @ passes
    return covariance


def density(samples: Array, variance: float, grid: Array) -> Array:
    """The density on an even `grid` of equally likely `samples`, each blurred by `variance`."""
    step = grid[1] - grid[0]
    # A kernel of at least Silverman's width, with the samples drawn in to keep the variance.
    own = float(samples.var())
    extra = max(own * len(samples) ** -0.4 * 4 - variance, 0.0)
    samples = samples.mean() + (samples - samples.mean()) * np.sqrt(1 - extra / own if own else 1.0)
    place = np.clip((samples - grid[0]) / step, 0, len(grid) - 1.000001)
    left = place.astype(int)
    mass = np.bincount(left, 1 - (place - left), len(grid)) + np.bincount(
        left + 1, place - left, len(grid)
    )
    width = max(np.sqrt(variance + extra) / step, 0.5)
    smooth: Array = gaussian_filter1d(
        mass / (len(samples) * step), width, mode="constant", truncate=6
    )
    return smooth


def _fejer(length: int) -> Array:
    """The spectrum of white noise of variance 1 that is held for `length` samples."""
    exact = (np.sin(length * _FREQUENCIES / 2) / np.sin(_FREQUENCIES / 2)) ** 2 / length
    # Where the grid is too coarse for its ripples, their average serves.
    coarse = length * _BANDS * np.pi > 1.5
    spectrum: Array = np.where(coarse, 0.5 / np.sin(_FREQUENCIES / 2) ** 2 / length, exact)
    return spectrum
