import math

import numpy as np
import pytest

from steadyloop.control.pid import Gains, Pid
from support.units import Run, event, scenario, unit


def test_it_follows_the_textbook_formula():
    pid = Pid(Gains(2.0, 10.0, 0.5), 0.01)
    pid.track(0.0, 0.0, 0.0)
    for k in range(1, 301):
        output = pid.step(0.0, 0.01 * k, -math.inf, math.inf)  # y = t, up to 3 s
    assert output == pytest.approx(-2 * (3 + 4.5 / 10 + 0.5), rel=1e-3)


def test_taking_over_adds_only_one_step_of_integral_action():
    pid = Pid(Gains(5.0, 100.0, 3.0), 1.0)
    pid.track(10.0, 4.0, 42.0)
    assert pid.step(10.0, 4.0, 0, 100) == pytest.approx(42 + 5 * 6 / 100)


def test_a_new_gain_does_not_move_the_output():
    pid = Pid(Gains(1.0, 0.0), 1.0)
    pid.track(0.0, 0.0, 20.0)
    before = pid.step(3.0, 0.0, 0, 100)
    pid.retune(Gains(9.0, 0.0))
    assert pid.step(3.0, 0.0, 0, 100) == pytest.approx(before)


def test_the_output_leaves_its_limit_as_soon_as_the_error_turns():
    pid = Pid(Gains(1.0, 5.0), 1.0)
    pid.track(0.0, 0.0, 0.0)
    assert max(pid.step(50.0, 0.0, 0, 10) for _ in range(1000)) == 10
    assert pid.step(-0.1, 0.0, 0, 10) < 10


def test_as_the_controller_it_reaches_the_setpoint_within_the_move_limit():
    spec = unit(
        "quadtank", "controller.type=pid", "inputs.v1.max_move=0.2", "simulator.mismatch.k1=0.1"
    )
    run = Run(spec, scenario(2000, event("setpoint", "H1", 15, 50)))
    assert run.true("H1")[-100:].mean() == pytest.approx(15, abs=0.01)
    assert np.abs(np.diff(run.value("v1"))).max() == pytest.approx(0.2)


def test_direct_action_raises_the_output_with_the_measurement():
    spec = unit("evaporator", "controller.loops.W.action=direct")
    run = Run(spec, scenario(300, event("setpoint", "W", 29, 60)))
    assert run.value("F")[-1] > run.value("F")[0] + 0.2
