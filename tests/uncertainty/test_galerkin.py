import numpy as np
import pytest

from steadyloop.scan.loop_models import LoopModels
from steadyloop.scan.settings import Settings
from steadyloop.studies.level_data import LevelTrials
from steadyloop.studies.propagate import Propagation
from steadyloop.uncertainty.monte_carlo import MonteCarlo
from support.units import Run, event, scenario, unit


def test_the_closed_loop_model_is_the_loop_that_runs():
    overrides = [
        "controller.type=pid",
        "controller.loops.H1.tau_d_s=8",
        "inputs.v1.max_move=0.2",
        "inputs.v2.high=3.3",
    ]
    spec = unit("quadtank", *overrides, "simulator.noise={H1 = 0, H2 = 0}")
    run = Run(spec, scenario(400, event("setpoint", "H1", 14, 5), event("setpoint", "H2", 15, 5)))
    models, process = LoopModels(spec), spec.process
    runs = MonteCarlo(models.loop, 1)
    tunings = [models.tuning(step.outputs.settings) for step in run.steps]
    runs.z[:] = models.loop.taking_over(
        process.x_nominal, np.array([3.0, 3]), process.x_nominal[:2], tunings[0]
    )
    runs.w[:] = process.w_nominal
    inputs = np.array([runs.advance(tuning, 1)[0, :2] for tuning in tunings])
    assert inputs == pytest.approx(np.column_stack([run.value("v1"), run.value("v2")]), abs=1e-3)


def test_its_poles_are_the_known_ones():
    spec = unit("cstr-endothermic")
    models = LoopModels(spec)
    line = models.loop.settle(spec.process.w_nominal, models.tuning(Settings(spec).values))
    assert np.log(line.slowest) / 0.1 == pytest.approx(-0.0503, abs=3e-4)
    assert line.signals[0] == pytest.approx(699927, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "overrides", "seconds"),
    [
        ("cstr-endothermic", ["uncertain.CA0={mean = 1.0, spread = 0.1}"], 35),
        (
            "evaporator",
            ['uncertain={UA = {spread = 3}, xF = {spread = 0.004, distribution = "uniform"}}'],
            1200,
        ),
    ],
)
def test_mean_and_spread_agree_with_monte_carlo(name, overrides, seconds):
    study = Propagation(unit(name, *overrides), order=3, duration_s=seconds, runs=10_000)
    ours, runs = study.chaos(), study.monte_carlo(seed=0)
    assert ours.mean == pytest.approx(runs.mean, rel=0.01)
    assert ours.sd == pytest.approx(runs.sd, rel=0.03, abs=1e-9)


def test_a_density_has_unit_area_and_the_expansions_moments():
    study = Propagation(unit("cstr-endothermic"), order=3, duration_s=20)
    grid, densities = study.densities(1)
    shares = densities[-1] * (grid[1] - grid[0])
    assert shares.sum() == pytest.approx(1, abs=1e-3)
    assert shares @ grid == pytest.approx(study.chaos().mean[-1, 1], rel=2e-3)
    assert np.sqrt(shares @ (grid - shares @ grid) ** 2) == pytest.approx(
        study.chaos().sd[-1, 1], rel=0.02
    )


@pytest.mark.parametrize(
    ("Kp", "tau_i", "hold_s"), [(75508, 0.507, 50), (41375, 1.304, 50), (75508, 0.507, 10)]
)
def test_long_run_statistics_agree_with_monte_carlo(Kp, tau_i, hold_s):
    gains = f"controller.loops.CA.Kp={Kp}", f"controller.loops.CA.tau_i_s={tau_i}"
    spec = unit("cstr-endothermic", *gains, f"classifier.hold_s={hold_s}")
    models = LoopModels(spec)
    (model, levels), tuning = (
        models.levels(spec.config.classifier),
        models.tuning(Settings(spec).values),
    )
    operation = model.operation(spec.process.w_nominal, tuning, 1.25, 0.1)
    heat = LevelTrials(spec, model, levels, 5000).readings(
        1.25, 0.1, tuning, 1500, np.random.default_rng(0)
    )
    assert operation.mean[0] == pytest.approx(heat.mean(), rel=0.01)
    assert np.sqrt(operation.variance[0]) == pytest.approx(heat.std(), rel=0.03)
    samples, blur = operation.samples(0, window=1500)
    assert np.sqrt(samples.var() + blur) == pytest.approx(heat.mean(axis=1).std(), rel=0.06)
