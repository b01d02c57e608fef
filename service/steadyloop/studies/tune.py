"""The outer optimisation: gains, and optionally a setpoint, for control and diagnosis together.

    J = sum of weight * cost, over quality, its variability, operating cost, the input's
        variability, and the overlap of the levels' densities

Each cost is a mean over the levels. Quality is the squared distance from its target, in units of a
given scale; the others are ratios to their value at the start. A tuning that is unstable or too
slow at any level is ruled out. A grid is searched first, so a narrow optimum may be missed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from steadyloop.config.spec import UnitSpec
from steadyloop.config.study_tables import Weights
from steadyloop.diagnosis.levels import LevelDensities
from steadyloop.errors import InputError
from steadyloop.model.arrays import Array
from steadyloop.scan.loop_models import LoopModels
from steadyloop.scan.settings import Settings
from steadyloop.studies.calibrate import calibrate
from steadyloop.studies.level_data import LevelTrials, read_levels, settling_samples
from steadyloop.uncertainty.closed_loop import KP, LOW, SETPOINT, TAU_I

COSTS = tuple(Weights.model_fields)

_GRID = 6
_POLISH = 60  # evaluations for each variable
_BOX = 4.0  # the default bounds are this many times the configured gains, and that many times less
_SLOWEST = 5.0  # the default limit, times the configured tuning's slowest time constant
_TRIAL_RUNS, _TRIAL_HOLDS = 100, 8
_FEWEST_HOLDS = 4
_RULED_OUT = 1e9

Progress = Callable[[str, float], None]
"""Takes what is being done, and the share of it that is done."""


@dataclass(frozen=True)
class Trial:
    """A tuning and how it does. `raw` and `costs` follow the order of `COSTS`."""

    Kp: float
    tau_i_s: float
    setpoint: float
    raw: Array
    costs: Array
    total: float
    slowest_s: float
    densities: LevelDensities

    @property
    def measures(self) -> dict[str, float]:
        """`raw` by name, in engineering units."""
        return dict(zip(COSTS, self.raw.tolist(), strict=True))


class JointTuning:
    def __init__(self, spec: UnitSpec) -> None:
        if spec.config.classifier is None:
            raise spec.error("classifier", "tune needs this table, with the levels to tell apart")
        self._spec, self._config, self.classifier = spec, spec.config.tune, spec.config.classifier
        self._models = models = LoopModels(spec)
        self._number = models.number_of(self._config.loop)
        self.tag = models.tag_of(self._number)
        self._w, self._first = spec.process.w_nominal, models.tuning(Settings(spec).values)
        with spec.blame("classifier"):
            self.model, self.levels = models.levels(self.classifier)
        self._weights = np.array([getattr(self._config.weights, name) for name in COSTS])
        self._units = np.ones(len(COSTS))
        self.trials: list[Trial] = []
        self._rebase()

    def calibrate(self, files: Sequence[Path], seed: int, progress: Progress) -> None:
        """Fit each level's mean and spread to `files`, or with none to simulated data."""
        model, levels, config, dt = (
            self.model,
            self.levels,
            self.classifier,
            self._spec.config.sample_time_s,
        )
        settling_s = dt * settling_samples(math.exp(-dt / self.start.slowest_s))
        spec, looped = self._spec, self._models.loop.inputs
        conditions = {
            tag: slot
            for slot, tag in enumerate((*spec.inputs, *spec.disturbances))
            if slot not in looped
        }
        data = read_levels(files, config, settling_s, [*conditions])
        trials = None if files else LevelTrials(self._spec, model, levels, _TRIAL_RUNS)
        rng, fitted = np.random.default_rng(seed), []
        for i, name in enumerate(levels.names):
            progress("Calibrating", i / len(levels.names))
            w = self._w.copy()
            if trials:
                values = trials.readings(
                    name, config.spread, self._first, _TRIAL_HOLDS * model.hold, rng
                )
                readings = trials.noisy(values, config.relative_noise, rng)
            elif name in data and data[name].seconds >= _FEWEST_HOLDS * config.hold_s:
                readings, _, w[[*conditions.values()]] = data[name]
            else:
                raise InputError(
                    f"--data: the level {name:g} needs {_FEWEST_HOLDS * config.hold_s:g} s of "
                    f"readings, not counting the {settling_s:.3g} s after each change of level"
                )
            fitted.append(calibrate(model, levels, i, readings, w, self._first))
        means, spreads = zip(*fitted, strict=True)
        self.levels = replace(levels, means=means, spreads=spreads)
        self._rebase()

    def optimise(self, free_setpoint: bool, progress: Progress) -> Trial:
        """The best tuning found. The start competes too, if it is within the bounds."""
        start, config = self.start, self._config
        if free_setpoint and config.setpoint is None:
            raise self._spec.error(
                "tune.setpoint", "--free-setpoint needs its bounds: [lowest, highest]"
            )
        low, high = np.array(
            [
                np.log(config.Kp or [start.Kp / _BOX, start.Kp * _BOX]),
                np.log(config.tau_i_s or [start.tau_i_s / _BOX, start.tau_i_s * _BOX]),
                config.setpoint or [start.setpoint, start.setpoint + 1],
            ]
        ).T
        limit_s = config.slowest_s or _SLOWEST * start.slowest_s
        planned, done = _GRID**2 + _POLISH * (2 + 3 * free_setpoint), 0

        def cost(shares: Array) -> float:
            nonlocal done
            progress("Tuning", min((done := done + 1) / planned, 1.0))
            point = low[: len(shares)] + shares * (high - low)[: len(shares)]
            trial = self.evaluate(
                math.exp(point[0]),
                math.exp(point[1]),
                point[2] if len(shares) > 2 else start.setpoint,
            )
            if trial is None or trial.slowest_s > limit_s:
                return _RULED_OUT
            self.trials.append(trial)
            return trial.total

        self.trials = []
        best = min(
            (np.array(shares) for shares in product(np.linspace(0, 1, _GRID), repeat=2)), key=cost
        )
        best = _polish(cost, best)
        if free_setpoint:
            _polish(
                cost, np.append(best, np.clip((start.setpoint - low[2]) / (high - low)[2], 0, 1))
            )
        first = np.array([math.log(start.Kp), math.log(start.tau_i_s), start.setpoint])
        inside = ((low <= first) & (first <= high))[: 2 + free_setpoint].all()
        allowed = self.trials + ([start] if inside and start.slowest_s <= limit_s else [])
        if not allowed:
            raise self._spec.error(
                "tune", "no tuning within these bounds is stable and fast enough at every level"
            )
        return min(allowed, key=lambda trial: trial.total)

    def tuning(self, Kp: float, tau_i_s: float, setpoint: float) -> Array:
        tuning = self._first.copy()
        tuning[self._number, [KP, TAU_I, SETPOINT]] = (
            self._models.sign_of(self.tag) * Kp,
            tau_i_s,
            setpoint,
        )
        return tuning

    def evaluate(self, Kp: float, tau_i_s: float, setpoint: float) -> Trial | None:
        """None if the loop has no stable steady state at some level."""
        tuning, loop, config = self.tuning(Kp, tau_i_s, setpoint), self._models.loop, self._config
        operations = [op for op in self.levels.operations(self.model, self._w, tuning) if op]
        if len(operations) < len(self.levels.names):
            return None
        y, u = loop.signal_of(loop.sensors[self._number]), loop.inputs[self._number]
        means, sds = (
            np.array([op.mean for op in operations]),
            np.sqrt([op.variance for op in operations]),
        )
        target = (
            self._first[self._number, SETPOINT]
            if config.quality_target is None
            else config.quality_target
        )
        densities = self.levels.densities(operations)
        raw = np.array(
            [
                np.sqrt(np.mean((means[:, y] - target) ** 2)),
                sds[:, y].mean(),
                means[:, u].mean() - self._first[self._number, LOW],
                sds[:, u].mean(),
                densities.overlap,
            ]
        )
        costs = raw / self._units
        costs[0] = (raw[0] / (config.quality_scale or self._spec.tags[self.tag].span / 4)) ** 2
        slowest_s = -self._spec.config.sample_time_s / math.log(
            max(op.linear.slowest for op in operations)
        )
        total = float(self._weights @ costs)
        return Trial(
            float(Kp), float(tau_i_s), float(setpoint), raw, costs, total, slowest_s, densities
        )

    def _rebase(self) -> None:
        """Make the configured tuning the yardstick."""
        Kp, tau_i_s, setpoint = (
            np.abs(self._first[self._number, KP]),
            *self._first[self._number, [TAU_I, SETPOINT]],
        )
        if first := self.evaluate(Kp, tau_i_s, setpoint):
            self._units = np.maximum(first.raw, [1e-300] * 4 + [0.01])  # no overlap is no yardstick
        if (start := self.evaluate(Kp, tau_i_s, setpoint)) is None:
            raise self._spec.error(
                f"controller.loops.{self.tag}",
                "tune must start from gains that hold every level within the limits",
            )
        self.start = start


def _polish(cost: Callable[[Array], float], start: Array) -> Array:
    """Nelder-Mead within the unit box."""
    steps = np.diag(np.where(start > 0.5, -0.15, 0.15))
    options = {
        "initial_simplex": np.vstack([start, start + steps]),
        "maxfev": _POLISH * len(start),
        "xatol": 2e-3,
    }
    best: Array = minimize(
        cost, start, method="Nelder-Mead", bounds=[(0, 1)] * len(start), options=options
    ).x
    return best
