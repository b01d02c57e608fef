"""Control with no tuning: the terminal cost, the choice of settings, and learned parameters."""

import json

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from steadyloop.control.exploring import ExploringFinder
from steadyloop.control.limits import InputLimits
from steadyloop.control.ranked_qp import UNRANKED
from steadyloop.control.target import TargetFinder
from steadyloop.control.terminal_cost import cost_to_go
from steadyloop.errors import InputError
from steadyloop.estimation.interface import Belief
from steadyloop.estimation.learning import Learned
from steadyloop.estimation.observer import Estimate
from steadyloop.scan.accommodation import Picture
from steadyloop.scan.ladder import Ladder
from steadyloop.scan.operating_point import controlled_sensors, stated_objective
from steadyloop.scan.settings import Settings
from steadyloop.scan.tuning import tuning_of
from steadyloop.studies.check_loop import chosen_settings
from support.units import Run, event, scenario, unit


def test_the_cost_to_go_is_scipys_for_an_unstable_plant():
    rng = np.random.default_rng(0)
    F, G, H = rng.normal(size=(5, 5)), rng.normal(size=(5, 2)), rng.normal(size=(2, 5))
    expected = solve_discrete_are(F, G, H.T @ H, np.eye(2))
    assert cost_to_go(F, G @ G.T, H.T @ H) == pytest.approx(expected, rel=1e-6)


def test_a_wrong_way_plant_settles_with_a_wrong_model():
    wrong = "simulator.mismatch={wide = 0.1, narrow = -0.1, left_pump = 0.1, right_share = -0.1}"
    run = Run(unit("crossed", wrong), "steps")
    ends = [run.true(tag)[-50:].mean() for tag in ("H1", "H2")]
    assert ends == pytest.approx([12.4, 14.5], abs=0.03)


@pytest.mark.parametrize(
    "pair",
    [
        "gain = 0.02, integrating = true, dead_time = 100",
        "gain = 0.005, integrating = true, dead_time = 300, lag = 50",
        "gain = 3, lag = 400, dead_time = 300",
    ],
)
def test_a_long_dead_time_does_not_keep_the_loop_swinging(pair):
    wrong = "simulator.mismatch={y_u_gain = 0.1, y_u_dead_time = 0.1}"
    spec = unit("delayed", f"model.pairs.y.u={{{pair}}}", wrong)
    run = Run(spec, scenario(4000, event("setpoint", "y", 60, 100)))
    assert run.true("y")[-80:] == pytest.approx(60, abs=0.3)
    assert run.true("u")[-80:].std() < 0.5


def test_a_plan_that_had_to_ignite_is_dropped_once_the_reactor_proves_cool():
    plain = "inputs.Tc={range = [250, 350]}", "controlled.T={setpoint = 350, high = 400}"
    sensors = "measurements.T={range = [300, 450], noise = 0.1}", "measurements.Ca.noise=0.005"
    spec = unit("reactor", *plain, *sensors)
    ladder, peaks = Ladder(spec, Settings(spec).values), []
    for T, Tc, Tf in [(350, 300, 361), (365, 290, 400), (349, 250, 361)]:
        x, w = np.array([0.5, T]), spec.process.w_nominal.copy()
        w[:2] = Tc, Tf
        peaks.append(ladder.propose(Picture(Estimate(x, w, x), x, {}), w[:1]).plan.outputs.max())
    assert peaks[1] > 400
    assert peaks[2] < 355


def test_the_settings_that_check_reports_give_the_same_run():
    spec, story = unit("crossed"), scenario(150, event("setpoint", "H1", 14, 20))
    stated = [f"{key}={json.dumps(value)}" for key, value in chosen_settings(spec).items()]
    pasted = unit("crossed", *stated)
    assert tuning_of(pasted).choice is None
    assert Run(pasted, story).value("left").tolist() == Run(spec, story).value("left").tolist()


@pytest.mark.parametrize("key", ["prediction_horizon=20", "move_interval=1", "control_horizon=20"])
def test_a_stated_horizon_keeps_the_fixed_defaults(key):
    tuning = tuning_of(unit("crossed", f"controller.{key}"))
    assert (tuning.horizon.steps, tuning.horizon.moves, tuning.horizon.terminal) == (20, 20, False)
    assert (tuning.learned, tuning.response_scans) == ((), 5)
    assert tuning.move_weights["left"] == pytest.approx(0.1 * (100 / 8) ** 2)


def test_what_is_stated_is_kept_while_the_rest_is_chosen():
    stated = "inputs.left.move_weight=3", "estimator.response_scans=7"
    tuning = tuning_of(unit("crossed", *stated, 'estimator.disturbance_states=["left", "right"]'))
    assert (tuning.move_weights["left"], tuning.response_scans, tuning.learned) == (3, 7, ())
    assert tuning.horizon.terminal


def test_the_quickest_tuning_is_passed_over_if_a_wrong_plant_would_be_unstable():
    hasty = [f"inputs.{tag}.move_weight=15.6" for tag in ("left", "right")]
    quickest = tuning_of(unit("crossed", *hasty, "estimator.response_scans=5")).choice
    chosen = tuning_of(unit("crossed")).choice
    assert quickest.stood < chosen.stood == chosen.tried


def test_a_noisier_sensor_gets_a_gentler_tuning():
    quiet, noisy = (
        tuning_of(unit("pump", f"measurements.level.noise={noise}")) for noise in (0.01, 0.5)
    )
    assert noisy.choice.jitter <= 0.01
    assert noisy.response_scans * noisy.move_weights["speed"] > (
        quiet.response_scans * quiet.move_weights["speed"]
    )


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("controller={move_blocks = [1, 2], move_interval = 2}", "replaces control_horizon"),
        ("controller={move_blocks = [1, 9], prediction_horizon = 5}", "add up to 10"),
        ('estimator.learned_parameters=["lek"]', "leak"),
        ('estimator.learned_parameters=["leak"]', "model_error.parameters.leak"),
    ],
)
def test_bad_settings_are_refused_with_their_mend(key, text):
    with pytest.raises(InputError, match=text):
        tuning_of(unit("crossed", key))


@pytest.mark.parametrize("learns", [True, False])
def test_a_limit_is_kept_with_a_wrong_reaction_rate_only_if_that_is_learned(learns):
    keys = ["simulator.mismatch.E_side=-0.05", *["estimator.learned_parameters=[]"] * (not learns)]
    run = Run(unit("vandevusse", *keys), scenario(1500))
    assert (run.true("T")[-20:].max() < 140.3) == learns


def test_a_parameter_stops_at_its_bound_and_the_drift_explains_the_rest():
    spec = unit("crossed")
    learned, w = Learned.of(spec, ["left_pump"]), spec.process.w_nominal
    sum_is_known = np.array([[1.0, -1.0], [-1.0, 1.0]])
    belief = learned.bounded(Belief(np.array([0.0, -3.0]), sum_is_known), w)
    assert belief.mean[1] == pytest.approx(-3.14 / 2)
    assert belief.mean.sum() == pytest.approx(-3.0)


@pytest.mark.parametrize(("kind", "reached"), [(TargetFinder, False), (ExploringFinder, True)])
def test_a_setpoint_behind_a_ridge_is_found_by_exploring(kind, reached):
    spec = unit("vandevusse", "parameters={k_side = 2.7e10}", "controlled.B.setpoint=0.85")
    process, objective = spec.process, stated_objective(spec)
    finder = kind(process, controlled_sensors(spec), np.full(2, UNRANKED, float))
    limits = InputLimits(process.input_low, process.input_high, process.input_high)
    x, w = np.array([1.1, 0.8, 140, 130]), process.w_nominal.copy()
    w[process.inputs] = 28, 8500
    for _ in range(25):
        target = finder.find(x, w, w[process.inputs], objective, limits)
    assert (abs(target.y[0] - 0.85) < 0.005) == reached


def test_a_gain_that_cannot_be_a_load_stays_within_three_uncertainties():
    spec = unit("woodberry")
    learned = Learned.of(spec, ["xD_R_gain", "F"])
    belief = learned.bounded(Belief(np.array([9.0, 1.0]), np.eye(2)), spec.process.w_nominal)
    assert belief.mean == pytest.approx([0.15 * 12.8, 1.0])


def test_only_what_the_data_leave_open_returns_to_the_models_values():
    learned = Learned.of(unit("crossed", "parameters.right_pump=3.14"), ["left_pump", "right_pump"])
    sum_is_known = learned.spreads[0] ** 2 / 2 * np.array([[1.0, -1.0], [-1.0, 1.0]])
    after = learned.forgetting(Belief(np.array([0.5, -0.1]), sum_is_known), learned.fade(2, 5))
    assert after.mean.sum() == pytest.approx(0.4)
    assert 0.599 < after.mean[0] - after.mean[1] < 0.6


def test_large_process_noise_does_not_explain_a_load_away():
    """The excess of caustic is nominally zero and not measured, so its scale is far too large."""
    run = Run(unit("buffered", "simulator.mismatch.acid=-0.1"), "steps")
    assert run.true("pH")[-50:].mean() == pytest.approx(8.3, abs=0.01)
