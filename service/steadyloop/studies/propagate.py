"""How the [uncertain] inputs spread into each signal of the closed loop, over time.

The loop starts at its nominal steady state, and each input then takes one value for the whole run.
"""

import math
from dataclasses import dataclass

import numpy as np

from steadyloop.config.checks import pid_problems
from steadyloop.config.spec import UnitSpec
from steadyloop.errors import InputError, RunError
from steadyloop.model.arrays import Array
from steadyloop.scan.loop_models import LoopModels
from steadyloop.scan.settings import Settings
from steadyloop.uncertainty.galerkin import Galerkin, moments
from steadyloop.uncertainty.monte_carlo import MonteCarlo
from steadyloop.uncertainty.stationary import density

_LONGEST_STRIDE = 20
_MOST_SAMPLES = 200_000
_ROWS = 100
_POINTS = 4000
_SETTLING = 5  # time constants


@dataclass(frozen=True)
class Spread:
    """Each signal's mean and standard deviation: a row a time, a column a signal."""

    mean: Array
    sd: Array


class Propagation:
    """Building it compiles; `chaos` and `monte_carlo` then only compute."""

    def __init__(
        self, spec: UnitSpec, order: int, duration_s: float | None = None, runs: int = 0
    ) -> None:
        if problems := list(pid_problems(spec.config, "propagate")):
            raise spec.source.error(problems)
        if not spec.config.uncertain:
            raise spec.error("uncertain", "list at least one uncertain parameter, with its spread")
        models, dt = LoopModels(spec), spec.config.sample_time_s
        self.tags, self._tuning = models.tags, models.tuning(Settings(spec).values)
        self._basis, slots, means, self._spreads = models.uncertain(order)
        steady = models.loop.settle(spec.process.w_nominal, self._tuning)
        if steady is None or steady.slowest >= 1:
            raise spec.error(
                "controller.loops", "the loops have no stable steady state within their limits"
            )
        self._start, self._w = steady.z, spec.process.w_nominal.copy()
        self._w[slots] = means

        samples = duration_s / dt if duration_s else _SETTLING / (1 - steady.slowest)
        if not samples <= _MOST_SAMPLES:
            raise InputError(f"--duration: give one of at most {_MOST_SAMPLES * dt:g} s")
        self._stride = min(max(int(samples // _ROWS), 1), _LONGEST_STRIDE)
        self.times_s = (
            dt * self._stride * np.arange(1, math.ceil(samples / self._stride - 1e-9) + 1)
        )
        self._galerkin = Galerkin(models.loop, self._basis, self._stride)
        self._runs = MonteCarlo(models.loop, max(runs, 2)) if runs else None

    def coefficients(self) -> Array:
        """The expansion: [time, term, signal]."""
        start = self._galerkin.certain(self._start)
        path = self._galerkin.run(start, self._w, self._spreads, self._tuning, len(self.times_s))[
            :, 0
        ]
        if not np.isfinite(path).all():
            raise RunError("the expansion is not finite; lower the spread or the order")
        return path

    def chaos(self) -> Spread:
        mean, variance = moments(self.coefficients())
        return Spread(mean, np.sqrt(variance))

    def samples(self, signal: int) -> Array:
        """Equally likely values of a signal, a row a time."""
        values: Array = self.coefficients()[:, :, signal] @ self._basis.spread_points(_POINTS).T
        return values

    def densities(self, signal: int, points: int = 200) -> tuple[Array, Array]:
        """A grid of a signal's values, and the density on it, a row a time."""
        samples = self.samples(signal)
        margin = 0.05 * np.ptp(samples) or 1.0
        grid = np.linspace(samples.min() - margin, samples.max() + margin, points)
        return grid, np.array([density(row, 0.0, grid) for row in samples])

    def columns(self, seed: int) -> dict[str, list[float]]:
        """Every statistic over time, by the name of its CSV column."""
        chaos, runs = self.chaos(), self.monte_carlo(seed)
        columns = {"time_s": self.times_s.round(9)}
        for i, tag in enumerate(self.tags):
            low, high = np.quantile(self.samples(i), [0.05, 0.95], axis=1)
            columns |= {f"{tag}.mean": chaos.mean[:, i], f"{tag}.sd": chaos.sd[:, i]}
            columns |= {f"{tag}.p05": low, f"{tag}.p95": high}
            if runs:
                columns |= {f"{tag}.runs_mean": runs.mean[:, i], f"{tag}.runs_sd": runs.sd[:, i]}
        return {name: values.tolist() for name, values in columns.items()}

    def monte_carlo(self, seed: int) -> Spread | None:
        """The same from independent runs of the nonlinear loop, if any were asked for."""
        if (runs := self._runs) is None:
            return None
        shares = np.random.default_rng(seed).random((len(runs.z), len(self._spreads)))
        runs.z[:], runs.w[:] = (
            self._start,
            self._w + self._basis.from_uniform(shares) @ self._spreads,
        )
        rows = []
        for _ in self.times_s:
            signals = runs.advance(self._tuning, self._stride)
            rows.append((signals.mean(axis=0), signals.std(axis=0, ddof=1)))
        return Spread(*np.array(rows).transpose(1, 0, 2))
