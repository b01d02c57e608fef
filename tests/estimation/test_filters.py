"""What the three estimators share, and the UKF against filterpy."""

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from steadyloop.estimation.augmented import AugmentedProcess
from steadyloop.estimation.ekf import Ekf
from steadyloop.estimation.interface import Belief
from steadyloop.estimation.particle import ParticleFilter
from steadyloop.estimation.ukf import Ukf
from support.units import Run, event, scenario, unit

FILTERS = [Ekf, Ukf, ParticleFilter]


def test_the_ukf_agrees_with_filterpy():
    process = unit("pendulum").process
    w = process.w_nominal
    ours = Ukf(AugmentedProcess(process, []))
    oracle = UnscentedKalmanFilter(
        4,
        2,
        process.sample_time_s,
        hx=lambda x: process.measure(x, w).full().ravel(),
        fx=lambda x, _dt: process.step(x, w).full().ravel(),
        points=MerweScaledSigmaPoints(4, alpha=np.sqrt(3 / 4), beta=2, kappa=0),
    )
    oracle.x, oracle.P = np.array([0, 0, 0.5, 0.0]), 0.1 * np.eye(4)
    oracle.Q, oracle.R = 1e-3 * np.eye(4), np.diag(process.noise**2)
    belief = Belief(oracle.x.copy(), oracle.P.copy())
    for y in 0.5 + 0.05 * np.random.default_rng(0).standard_normal((20, 2)):
        belief, innovation = ours.update(ours.predict(belief, w, np.diag(oracle.Q)), y, w)
        oracle.predict()
        oracle.update(y)
        assert belief.mean == pytest.approx(oracle.x, abs=1e-8)
        assert belief.covariance == pytest.approx(oracle.P, abs=1e-10)
        assert innovation.value == pytest.approx(oracle.y, abs=1e-8)
        assert innovation.covariance == pytest.approx(oracle.S, abs=1e-10)


def follow_the_mill(kind, samples, spoil=lambda k, y: y):
    """Each sample's state error in standard deviations, and its innovation."""
    process = unit("mill").process
    estimator, w = kind(AugmentedProcess(process, [])), process.w_nominal
    rng, x, spread = np.random.default_rng(1), process.x_nominal, 1e-3 * process.x_nominal
    belief = Belief(x * 1.01, np.diag((0.01 * x) ** 2))
    for k in range(samples):
        x = process.step(x, w).full().ravel() + spread * rng.standard_normal(8)
        y = process.measure(x, w).full().ravel() + process.noise * rng.standard_normal(6)
        belief, innovation = estimator.update(
            estimator.predict(belief, w, spread**2), spoil(k, y), w
        )
        yield (belief.mean - x) / np.sqrt(belief.covariance.diagonal()), innovation


@pytest.mark.parametrize("kind", FILTERS)
def test_innovations_are_white_with_the_stated_covariance_through_missing_readings(kind):
    def spoil(k, y):
        return np.where((np.arange(6) == k % 7) | (k % 50 == 0), np.nan, y)

    errors, innovations = zip(*follow_the_mill(kind, 1500, spoil), strict=True)
    whitened = np.array([innovation.whitened for innovation in innovations])
    present = np.array([innovation.present for innovation in innovations])
    assert (whitened**2).sum() / present.sum() == pytest.approx(1, abs=0.05)
    assert np.abs((whitened[1:] * whitened[:-1]).mean(axis=0)).max() < 0.09
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("kind", FILTERS)
def test_a_gross_outlier_is_survived(kind):
    results = list(follow_the_mill(kind, 200, lambda k, y: y * (1.3 if k == 20 else 1)))
    assert np.abs(results[20][1].whitened).max() > 20
    assert np.abs(results[-1][0]).max() < 4


def test_the_particle_filter_keeps_two_peaks_where_a_gaussian_has_one(tmp_path):
    (tmp_path / "model.py").write_text(
        "from steadyloop import Model\n"
        "model = Model(time_unit='s', states={'x': 0.0}, inputs={'u': 0.0}, outputs=['y'],\n"
        "    equations=lambda v: {'dx/dt': v.u, 'y': v.x**2})"
    )
    (tmp_path / "unit.toml").write_text(
        "name = 'square'\nsample_time_s = 1\ninputs.u.range = [-1, 1]\n"
        "measurements.y = {range = [0, 9], noise = 0.3}\ncontrolled.y.setpoint = 1"
    )
    process = unit(str(tmp_path)).process
    estimator, w = ParticleFilter(AugmentedProcess(process, []), 2000), process.w_nominal
    belief, _ = estimator.update(Belief(np.zeros(1), np.array([[2.0]])), np.array([2.0]), w)
    particles = belief.mean + belief.cloud.ravel()
    assert np.mean(np.abs(particles) < 0.7) < 0.02
    assert 0.35 < np.mean(particles > 0) < 0.65


@pytest.mark.parametrize("kind", ["ukf", "particle"])
def test_each_leaves_no_offset_in_closed_loop(kind):
    spec = unit("quadtank", f"estimator.type={kind}", "simulator.mismatch.k1=0.1")
    run = Run(spec, scenario(1500, event("setpoint", "H1", 14, 100), event("bad", "H4", at_s=300)))
    assert run.true("H1")[-100:].mean() == pytest.approx(14, abs=0.01)
