import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

from steadyloop.estimation.augmented import AugmentedProcess
from steadyloop.estimation.ekf import Ekf
from steadyloop.estimation.interface import Belief
from support.units import unit


def jacobian(function, z):
    return np.column_stack(
        [(function(z + h) - function(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))]
    )


def test_it_agrees_with_filterpy_through_missing_readings():
    process = unit("pendulum").process
    direction, w = process.direction(0), process.w_nominal
    ours = Ekf(AugmentedProcess(process, direction[:, None]))

    def step(z):
        return np.append(process.step(z[:4], w + z[4] * direction).full(), z[4])

    oracle = ExtendedKalmanFilter(5, 2)
    oracle.x, oracle.P, oracle.Q = np.array([0, 0, 0.1, 0, 0.0]), 0.01 * np.eye(5), 1e-5 * np.eye(5)
    belief = Belief(oracle.x.copy(), oracle.P.copy())
    rng = np.random.default_rng(0)
    for k in range(30):
        belief = ours.predict(belief, w, np.diag(oracle.Q))
        oracle.F, ahead = jacobian(step, oracle.x), step(oracle.x)
        oracle.predict()
        oracle.x = ahead

        y, kept = 0.1 + 0.01 * rng.standard_normal(2), [0, 1] if k % 3 else [1]

        def measure(z, kept=kept):
            return process.measure(z[:4], w).full().ravel()[kept]

        belief, innovation = ours.update(belief, np.where(np.isin([0, 1], kept), y, np.nan), w)
        oracle.update(
            y[kept], lambda z: jacobian(measure, z), measure, np.diag(process.noise[kept] ** 2)
        )
        assert belief.mean == pytest.approx(oracle.x, abs=1e-6)
        assert belief.covariance == pytest.approx(oracle.P, abs=1e-8)
        assert innovation.value[kept] == pytest.approx(oracle.y, abs=1e-6)
        assert innovation.covariance[np.ix_(kept, kept)] == pytest.approx(oracle.S, abs=1e-8)
