"""Our UKF against filterpy's: a prediction and an update, on the same compiled model."""

import time
from importlib.metadata import version

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from steadyloop.config.spec import load_unit
from steadyloop.estimation.augmented import AugmentedProcess
from steadyloop.estimation.interface import Belief
from steadyloop.estimation.ukf import Ukf
from steadyloop.model.arrays import Array
from tables import micro, ratio, table

_STEPS = 300


def run(rounds: int) -> None:
    columns = "Unit", "Ours (µs)", "p99", f"filterpy {version('filterpy')} (µs)", "p99"
    rows = (_row(name, rounds) for name in ("quadtank", "cstr-jacketed", "mill"))
    table("UKF step", (*columns, "Against ours", "Estimates differ by (sd)"), rows)


def _row(name: str, rounds: int) -> list[str]:
    process = load_unit(name).process
    system, w, n = AugmentedProcess(process, []), process.w_nominal, len(process.states)
    variance, ukf = (1e-4 * process.x_scale) ** 2, Ukf(system)
    step, measure = system.batches(1)
    noise = np.random.default_rng(0).standard_normal((_STEPS, len(process.sensors)))
    readings = measure(process.x_nominal, w) + process.noise * noise

    def once() -> tuple[Array, Array, float]:
        belief = Belief(process.x_nominal, np.diag(100 * variance))
        points = MerweScaledSigmaPoints(n, alpha=min(1, 3 / n) ** 0.5, beta=2, kappa=0)
        theirs = UnscentedKalmanFilter(
            n, readings.shape[1], 1, lambda x: measure(x, w), lambda x, _: step(x, w), points
        )
        theirs.x, theirs.P = belief.mean.copy(), belief.covariance.copy()
        theirs.Q, theirs.R = np.diag(variance), np.diag(system.noise_variance)
        marks = []
        for y in readings:
            start = time.perf_counter()
            belief, _ = ukf.update(ukf.predict(belief, w, variance), y, w)
            middle = time.perf_counter()
            theirs.predict()
            theirs.update(y)
            marks.append((start, middle, time.perf_counter()))
        apart = np.abs(belief.mean - theirs.x) / np.sqrt(belief.covariance.diagonal())
        return *np.diff(marks).T, apart.max()

    ours, theirs, apart = zip(*(once() for _ in range(rounds)), strict=True)
    return [f"`{name}`", *micro(ours), *micro(theirs), ratio(theirs, ours), f"{apart[0]:.0e}"]
