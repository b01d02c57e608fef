"""The closed loop's spread on an unstable plant, against a closed form and against filterpy."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from steadyloop.control.spread import Spread
from support.units import unit

STEPS, GROWTH = 12, np.exp(0.5)  # in a sample
A = np.array([[GROWTH, 1 - GROWTH], [0, 1]])  # of T and the inlet's error
START = np.array([[0.01, 0.005], [0.005, 0.25]])


@pytest.fixture(scope="module")
def variances():
    process = unit("heater", "parameters.loss=-1", "integrator.substeps=4").process
    spread = Spread(process, [0], process.direction(process.slot["inlet"])[:, None], STEPS)
    x, w = (np.tile(point, (STEPS, 1)) for point in (process.x_nominal, process.w_nominal))

    def along(max_move, heard):
        masks = np.array([heard]), np.array([True])
        return spread.along(x, w, START, np.array([max_move]), *masks)[0].ravel()

    return along


@pytest.mark.parametrize(("max_move", "heard"), [(0.0, True), (100.0, False)])
def test_with_no_input_or_no_sensor_it_is_the_open_loops(variances, max_move, heard):
    powers = [np.linalg.matrix_power(A, k + 1) for k in range(STEPS)]
    expected = [(power @ START @ power.T)[0, 0] for power in powers]
    assert variances(max_move, heard) == pytest.approx(expected, rel=1e-3)


def test_with_ample_feedback_only_the_kalman_filters_prediction_error_is_left(variances):
    kalman, expected = KalmanFilter(2, 1), []
    kalman.F, kalman.H, kalman.P, kalman.Q = A, np.eye(1, 2), START.copy(), np.zeros((2, 2))
    for _ in range(STEPS):
        kalman.predict()
        expected.append(kalman.P[0, 0])
        kalman.update(0.0, R=0.1**2)
    assert variances(1000.0, True) == pytest.approx(expected, rel=1e-3)


def test_a_tight_move_limit_widens_it(variances):
    assert variances(0.5, True).max() > 2 * variances(100.0, True).max()
