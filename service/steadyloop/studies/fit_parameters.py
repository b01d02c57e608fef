"""Fits parameters to recorded data, by least squares on the error of a free simulation.

Each unbroken stretch has its own initial state. A model that is unstable or integrates would run
away from the data, so it is held to them by the weakest observer gain that makes it stable.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from steadyloop.config.spec import UnitSpec
from steadyloop.errors import InputError
from steadyloop.estimation.augmented import AugmentedProcess
from steadyloop.estimation.disturbance_states import linearise
from steadyloop.estimation.interface import Belief, Sample
from steadyloop.estimation.tracker import FilterChoice, Tracker
from steadyloop.model.arrays import Array
from steadyloop.model.known_past import KnownPast
from steadyloop.model.process import Process
from steadyloop.records.samples import Samples

_SHORTEST = 20  # samples in a stretch
_MOST_SAMPLES = 500_000
_STEP = 1e-6
_SPIKE = 8.0  # robust standard deviations from its neighbours
_OUTLIER = 3.0  # times a sensor's usual error
_START_SPREAD = 0.5  # of a state's scale
_UNSEEN = 1e-4  # of a parameter's effect: the part that no other can mimic
_LOOSEST = 2.0  # a standard error of its logarithm
_WORST = 1e6
_PARTS = (
    4  # of a sample, over each of which a delayed input is averaged; the error falls as 1 / n^2
)


@dataclass(frozen=True)
class Stretch:
    """A row a sample: the readings, and the inputs and disturbances from that sample on."""

    name: str
    times_s: Array
    y: Array
    drives: Array


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float


def stretches_of(spec: UnitSpec, files: Sequence[Samples]) -> list[Stretch]:
    """The parts with no gap and no long run of bad inputs, less spikes."""
    found = []
    for file in files:
        columns = [file.values[tag] for tag in (*spec.inputs, *spec.disturbances)]
        drives = np.reshape(columns, (len(columns), len(file.ticks))).T
        y = np.column_stack([_screened(spec, tag, file.values[tag]) for tag in spec.measurements])
        last_good = np.where(np.isfinite(drives), np.arange(len(y))[:, None], -len(y) - 99)
        last_good = np.maximum.accumulate(last_good)
        age = np.arange(len(y)) - last_good.min(axis=1, initial=len(y))
        drives = np.take_along_axis(drives, last_good.clip(0), axis=0)
        usable = np.flatnonzero(age <= spec.config.estimator.substitute_scans)
        for rows in np.split(usable, np.flatnonzero(np.diff(file.ticks[usable]) > 1) + 1):
            if len(rows) >= _SHORTEST and np.isfinite(y[rows]).any():
                times_s = spec.config.sample_time_s * file.ticks[rows]
                found.append(Stretch(file.name, times_s, y[rows], drives[rows]))
    if not found:
        raise InputError(f"the data have no stretch of {_SHORTEST} samples with good inputs")
    for i, tag in enumerate(spec.measurements):
        if not any(np.isfinite(stretch.y[:, i]).any() for stretch in found):
            raise InputError(f"{tag} has no reading while the inputs are good")
    if sum(len(stretch.y) for stretch in found) > _MOST_SAMPLES:
        raise InputError(f"fit takes at most {_MOST_SAMPLES:,} samples; export the livelier days")
    return found


def _screened(spec: UnitSpec, tag: str, values: Array) -> Array:
    entry, values = spec.measurements[tag], values.copy()
    if lab := entry.laboratory:
        values[1:][np.diff(values) == 0] = np.nan
        delay = min(round(lab.delay_s / spec.config.sample_time_s), len(values))
        return np.append(values[delay:], [np.nan] * delay)
    read = np.flatnonzero(np.isfinite(values))
    if len(read) > _SHORTEST:
        off = np.abs(values[read] - median_filter(values[read], 5, mode="nearest"))
        values[read[off > _SPIKE * max(np.quantile(off, 0.9), entry.noise)]] = np.nan
    return values


class ParameterFit:
    """After `run`: `estimates` by name, and `errors`, the readings less the model, by stretch."""

    def __init__(self, spec: UnitSpec, stretches: Sequence[Stretch], names: Sequence[str]) -> None:
        self._past = KnownPast(spec.model)  # a delay line's error would bias its dead time
        self._parts, fine = _PARTS if self._past.count else 1, spec
        if self._past.count:
            config = spec.config.model_copy(
                update={"sample_time_s": spec.config.sample_time_s / _PARTS}
            )
            fine = replace(spec, config=config, model=self._past.model)
        self._process, self.stretches, self._names = fine.process, stretches, names
        process = fine.process
        self._slots = [process.slot[name] for name in names]
        self._first = process.w_nominal[self._slots]
        # What was under way in a dead time is taken to be the first input, or it could mimic much.
        own = len(process.states) - sum(line.order for line in fine.model.lines)
        self._freedom = process.x_scale[:own]
        self._starts = np.array([self._start(spec.process, s)[:own] for s in stretches])
        self.gain = _gain(spec.process)
        self._step = self._observer()
        self._runs = [self._runner(stretch) for stretch in stretches]
        self._weights = 1 / process.noise
        self.estimates: dict[str, Estimate] = {}
        self.errors: list[Array] = []

    @property
    def rms_errors(self) -> Array:
        rms: Array = np.sqrt(np.nanmean(np.vstack(self.errors) ** 2, axis=0))
        return rms

    def run(self) -> None:
        point = np.zeros(len(self._names) + self._starts.size)
        for _ in range(2):  # the second weighs each sensor by how well the first could follow it
            self.errors = self._errors(point)
            self._weights = 1 / np.fmax(self.rms_errors, self._process.noise / 100)
            fit = least_squares(
                self._residuals,
                point,
                self._jacobian,
                loss="soft_l1",
                f_scale=_OUTLIER,
                ftol=1e-5,
                max_nfev=40,
            )
            point = fit.x
        self.errors = self._errors(point)
        if not (self.rms_errors < self._process.y_span).all():
            raise InputError("the model runs away on these data; check its units and first guesses")
        half = 1.96 * self._spreads(self._jacobian(point))
        middle = point[: len(half)]
        ends = self._values(middle - half), self._values(middle + half)
        table = np.array([self._values(middle), np.minimum(*ends), np.maximum(*ends)])
        self.estimates = {
            n: Estimate(*row) for n, row in zip(self._names, table.T.tolist(), strict=True)
        }

    def _values(self, moves: Array) -> Array:
        """A parameter keeps its sign, unless it starts at zero."""
        return np.where(self._first, self._first * np.exp(moves.clip(-50, 50)), moves)

    def _observer(self) -> ca.Function:
        """One sample. `past` has the delayed values at its start, and then over each part of it."""
        process, known = self._process, self._past.count
        x = ca.MX.sym("x", len(process.states))
        w = ca.MX.sym("w", process.parameters.stop - known)
        y, read = (ca.MX.sym(name, len(process.sensors)) for name in ("y", "read"))
        past = ca.MX.sym("past", known * (1 + self._parts))
        nothing = ca.DM(len(process.w_nominal) - process.parameters.stop, 1)
        parts = ca.vertsplit(past, known) if known else [past, past]
        first, *rest = (ca.vertcat(w, part, nothing) for part in parts)
        error, ahead = read * (y - process.measure(x, first)), x
        for acting in rest:
            ahead = process.step(ahead, acting)
        ahead += ca.sparsify(ca.DM(_gain(process, self._parts))) @ error
        return ca.Function("fit", [x, w, past, y, read], [ahead, error]).expand()

    def _runner(self, stretch: Stretch) -> ca.Function:
        """(x, parameters, the known delayed values) -> the errors, a column a sample."""
        process, count = self._process, len(stretch.y)
        x = ca.MX.sym("x", len(process.states))
        p = ca.MX.sym("p", len(process.model.parameters) - self._past.count)
        past = ca.MX.sym("past", self._step.size1_in(2), count)
        w = ca.vertcat(ca.DM(stretch.drives.T), ca.repmat(p, 1, count))
        given = ca.DM(np.nan_to_num(stretch.y).T), ca.DM(np.isfinite(stretch.y).T * 1.0)
        errors = self._step.mapaccum(count)(x, w, past, *given)[1]
        return ca.Function("run", [x, p, past], [errors])

    def _errors(self, point: Array) -> list[Array]:
        process, n = self._process, len(self._names)
        w = process.w_nominal.copy()
        w[self._slots] = self._values(point[:n])
        p = w[process.parameters.start : process.parameters.stop - self._past.count]
        starts = self._starts + point[n:].reshape(self._starts.shape) * self._freedom
        errors = []
        for run, stretch, x in zip(self._runs, self.stretches, starts, strict=True):
            x = process.filled(x, np.append(stretch.drives[0], p))
            past = self._past.by_sample(stretch.drives, p, self._parts, process.sample_time_s)
            raw = np.array(run(x, p, past).nonzeros()).reshape(stretch.y.shape)
            raw = np.nan_to_num(raw, nan=_WORST).clip(
                -_WORST * process.y_span, _WORST * process.y_span
            )
            errors.append(np.where(np.isfinite(stretch.y), raw, np.nan))
        return errors

    def _residuals(self, point: Array) -> Array:
        errors = np.nan_to_num(np.vstack(self._errors(point)) * self._weights)
        return np.append(errors, point[len(self._names) :] / _START_SPREAD)

    def _jacobian(self, point: Array) -> Array:
        """The stretches do not affect each other, so one run serves a state in all of them."""
        n, (count, nx), here = len(self._names), self._starts.shape, self._residuals(point)
        owners = np.repeat(np.arange(count), [stretch.y.size for stretch in self.stretches])
        owners = np.append(owners, np.repeat(np.arange(count), nx))
        jacobian = np.zeros((len(here), len(point)))
        for i in range(n + nx):
            moved = point.copy()
            moved[slice(i, i + 1) if i < n else slice(i, None, nx)] += _STEP
            columns = i if i < n else i + nx * owners
            jacobian[np.arange(len(here)), columns] = (self._residuals(moved) - here) / _STEP
        return jacobian

    def _spreads(self, jacobian: Array) -> Array:
        """Standard errors. Residuals that wander hold fewer independent samples than rows."""
        sizes = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
        _, singular, axes = np.linalg.svd(jacobian / sizes, full_matrices=False)
        inflation = ((axes.T / np.maximum(singular, 1e-12)) ** 2).sum(axis=1)[: len(self._names)]
        scaled = np.vstack(self.errors) * self._weights
        variance = max(_long_run_variance(column[np.isfinite(column)]) for column in scaled.T)
        spreads: Array = np.sqrt(variance * inflation) / sizes[: len(self._names)]
        loose = (inflation > _UNSEEN**-2) | ((spreads > _LOOSEST) & (self._first != 0))
        if hidden := [name for name, flag in zip(self._names, loose, strict=True) if flag]:
            raise InputError(
                f"these data cannot fix {', '.join(map(repr, hidden))}: other values fit as well. "
                "Choose fewer with --parameter, or use data in which each input moves"
            )
        return spreads

    @staticmethod
    def _start(process: Process, stretch: Stretch) -> Array:
        w = np.append(stretch.drives[0], process.w_nominal[process.parameters.start :])
        sample = Sample(stretch.y[0], w, 0 * w, w)
        tracker = Tracker(AugmentedProcess(process, []), FilterChoice())
        belief = tracker.start(sample, Belief(np.empty(0), np.empty((0, 0))))
        return belief.mean if belief else process.x_nominal


def _gain(process: Process, steps: int = 1) -> Array:
    """For a correction after so many of the process's `steps`."""
    A, C = linearise(process, np.zeros((len(process.w_nominal), 0)))
    A = np.linalg.matrix_power(A, steps)
    if np.abs(np.linalg.eigvals(A)).max() < 1 - 1e-6:
        return np.zeros(C.T.shape)
    R = np.diag(process.y_span**2)
    try:
        P = solve_discrete_are(A.T, C.T, np.diag((0.01 * process.x_scale) ** 2), R)
    except (np.linalg.LinAlgError, ValueError):
        raise InputError("the model has an unstable part that no sensor sees") from None
    gain: Array = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    return gain


def _long_run_variance(values: Array) -> float:
    """The sum of the autocovariances, as far as they are positive."""
    if len(values) < 2:
        return 0.0
    spectrum = np.abs(np.fft.rfft(values, 2 * len(values))) ** 2
    covariances = np.fft.irfft(spectrum)[: len(values)] / len(values)
    end = int(np.argmax(np.append(covariances, -math.inf) <= 0))
    return float(2 * covariances[: max(end, 1)].sum() - covariances[0])
