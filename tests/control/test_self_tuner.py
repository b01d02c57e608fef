import numpy as np
import pytest

from steadyloop.control.markov import Axis, Grid
from steadyloop.control.self_tuner import SelfTuner, TunerState
from steadyloop.errors import InputError
from steadyloop.scan.adaptation import Adaptation
from steadyloop.scan.settings import Settings
from steadyloop.scan.types import Mode
from support.loop import Loop
from support.units import Run, event, scenario, unit

STEPS = scenario(
    480, *(event("parameter", "CA0", v, 120 * i) for i, v in enumerate([1.12, 0.93, 1.05, 0.84]))
)


def reactor(*overrides):
    return unit("cstr-endothermic", "self_tuning=true", *overrides)


def gains(outputs):
    return {(scan.settings["Tuning.CA_Kp"], scan.settings["Tuning.CA_tau_i"]) for scan in outputs}


def test_transitions_are_probabilities_that_keep_the_mean():
    grid = Grid(Axis(1.0, 11), Axis(5.0, 7), 1.0, 1.0)
    errors, efforts = np.random.default_rng(0).uniform(-1, 1, (2, 4, 30))
    transitions = grid.transitions(errors, efforts).toarray()
    assert transitions.sum(axis=1) == pytest.approx(1)
    assert transitions @ grid.centroids == pytest.approx(
        np.column_stack([errors.mean(1), efforts.mean(1)])
    )


@pytest.mark.parametrize(("fixed", "miss"), [(None, 0.9), ((0.5, 0.5), 0.5)])
def test_the_loss_is_the_papers(fixed, miss):
    grid = Grid(Axis(1.0, 3), Axis(2.0, 3), alpha=3.0, beta=7.0, fixed=fixed)
    outcomes = np.array([[0.0] + [1.0] * 9])
    assert grid.loss(outcomes, -2 * outcomes) == pytest.approx([3 * miss * 1 + 7 * miss * 4])


@pytest.mark.parametrize(
    "variant", ["probabilities=adaptive", "probabilities=fixed", "horizon=500"]
)
def test_it_lowers_the_error_and_shortens_the_decay_without_a_bump(variant):
    def scores(run):
        errors = np.abs(run.true("CA") - 0.25).reshape(4, -1)
        return np.sum(errors**2), np.mean([np.flatnonzero(e > 0.0025)[-1] for e in errors])

    run = Run(reactor(f"self_tuner.{variant}"), STEPS)
    (ise, decay), (fixed_ise, fixed_decay) = (
        scores(run),
        scores(Run(unit("cstr-endothermic"), STEPS)),
    )
    assert ise < 0.71 * fixed_ise
    assert decay < fixed_decay
    assert len(gains(step.outputs for step in run.steps)) > 3
    Kp, tau_i = (
        np.array([s.outputs.settings[f"Tuning.CA_{g}"] for s in run.steps]) for g in ("Kp", "tau_i")
    )
    error = run.value("CA") - 0.25
    assert np.diff(run.value("Q")) == pytest.approx(
        Kp[1:] * (np.diff(error) + 0.1 / tau_i[1:] * error[1:]), abs=1e-3
    )


def test_unstable_gains_are_screened_out():
    spec = reactor("self_tuner.Kp=[75000]", "self_tuner.tau_i_s=[0.005, 0.5]")
    assert Adaptation(spec, Settings(spec).values).stable_gains.tolist() == [[75000, 0.5]]
    with pytest.raises(InputError, match="self_tuner: no gains in the table"):
        Loop(reactor("self_tuner.tau_i_s=[0.001]"))


def busy_loop():
    loop = Loop(reactor(), event("parameter", "CA0", 1.2, 1))
    loop.run(50)
    return loop


def test_the_operator_can_freeze_the_gains():
    loop = busy_loop()
    loop.scan({"SelfTuning.Frozen": 1})
    outputs = loop.run(400)
    assert (len(gains(outputs)), outputs[-1].tuner) == (1, TunerState.FROZEN)
    loop.scan({"SelfTuning.Frozen": 0})
    assert len(gains(loop.run(400))) > 1


def test_a_tuner_that_fails_leaves_the_last_gains(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    loop = busy_loop()
    monkeypatch.setattr(SelfTuner, "choose", fail)
    outputs = loop.run(400)
    assert (len(gains(outputs)), outputs[-1].tuner, outputs[-1].mode) == (
        1,
        TunerState.FAILED,
        Mode.AUTO,
    )


def test_a_tuner_that_is_late_leaves_the_last_gains_and_catches_up():
    loop = busy_loop()
    outputs = [*loop.run(30, read_delay=0.9), loop.scan({"CV.CA.Setpoint": 0.3}), *loop.run(30)]
    assert (len(gains(outputs)), {scan.tuner for scan in outputs}) == (1, {TunerState.LATE})
    assert loop.run(300)[-1].tuner is TunerState.TUNING


def test_it_tunes_one_loop_of_another_plant():
    overrides = [
        "controller.type=pid",
        "diagnosis={}",
        "uncertain.a1.spread=0.005",
        "self_tuner={interval = 2, horizon = 20, input_weight = 0.01}",
    ]
    story = scenario(
        1500, event("parameter", "a1", 0.08, 100), event("parameter", "a1", 0.065, 800)
    )
    fixed, tuned = (
        Run(unit("quadtank", *overrides, f"self_tuning={on}"), story) for on in ("false", "true")
    )
    assert tuned.result["rms_error"]["H1"] < 0.8 * fixed.result["rms_error"]["H1"]
