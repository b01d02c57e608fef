"""The simulator's dead times against closed forms, and the controller's against the simulator."""

from math import factorial

import numpy as np
import pytest

from steadyloop import Model
from steadyloop.errors import InputError
from steadyloop.journal.codec import model_id
from support.responses import predicted, simulated
from support.units import event, unit

TIMES = np.arange(1.0, 16.0)


def lag(t, delay, tau=2.0):
    return 1 - np.exp(-np.maximum(t - delay, 0) / tau)


def tank(equations=lambda v: {"dx/dt": (v.u + v.d + v.p - v.x) / v.tau, "y": 2 * v.x}, **more):
    keys = {
        "states": {"x": 0.0},
        "inputs": {"u": 0.0},
        "disturbances": {"d": 0.0},
        "parameters": {"p": 0.0, "tau": 2.0, "theta": 2.7},
        "outputs": ["y"],
    }
    return Model(time_unit="s", equations=equations, **keys | more)


@pytest.mark.parametrize("delayed", ["u", "d", "p", "x", "y"])
def test_any_named_signal_is_delayed_exactly_by_the_plants_own_dead_time(delayed):
    model, seen = tank(dead_times={delayed: "theta"}), "x" if delayed == "x" else "y"
    events = [event("parameter", delayed, 1.0)] if delayed in "dp" else []
    commands = {} if events else {"u": 1.0}
    values = simulated(model, seen, TIMES, commands, events, mismatch={"theta": 0.3})
    assert values / (1 + (seen == "y")) == pytest.approx(lag(TIMES, 2.7 * 1.3), abs=1e-7)


def test_several_delays_of_one_signal_share_a_line_and_a_bare_delay_has_no_ripple():
    def equations(v):
        early, late = v.delayed(v.u, 0.4), v.delayed(v.u, v.theta)
        return {"dx/dt": (early - 3 * late - v.x) / v.tau, "y": v.delayed(v.u, 5)}

    model = tank(equations)
    assert [line.name for line in model.lines] == ["u"]
    exact = lag(TIMES, 0.4) - 3 * lag(TIMES, 2.7)
    assert simulated(model, "x", TIMES, {"u": 1.0}) == pytest.approx(exact, abs=1e-8)
    assert simulated(model, "y", TIMES, {"u": 1.0}).tolist() == (TIMES > 5).tolist()


@pytest.mark.parametrize("delay", [0.3, 1.0, 2.7])
def test_a_state_that_feeds_back_late_follows_the_series_solution(delay):
    model = tank(lambda v: {"dx/dt": -0.4 * v.delayed(v.x, delay), "y": v.x}, states={"x": 1.0})
    exact = [
        sum((-0.4 * max(t - (k - 1) * delay, 0)) ** k / factorial(k) for k in range(60))
        for t in TIMES
    ]
    assert simulated(model, "x", TIMES) == pytest.approx(exact, abs=1e-7)
    assert predicted(model, "x", TIMES, {}) == pytest.approx(exact, abs=0.05)


def test_a_delayed_expression_of_a_delayed_input_behind_a_slow_valve():
    def equations(v):
        return {"dx/dt": (v.u - v.x) / v.tau, "y": v.delayed(v.x**2 + v.u, 1.6)}

    model, slow = tank(equations, dead_times={"u": 0.7}), event("slow", "u", 0.5)
    x = (2 * lag(TIMES, 2.3) - 0.5 * lag(TIMES, 2.3, 0.5)) / 1.5
    exact = x**2 + lag(TIMES, 2.3, 0.5)
    assert simulated(model, "y", TIMES, {"u": 1.0}, [slow]) == pytest.approx(exact, abs=1e-7)


def test_a_delay_that_depends_on_a_flow_is_a_pipe():
    def equations(v):
        return {"dx/dt": (v.delayed(v.u, 6 / v.d) - v.x) / v.tau, "y": v.x}

    model, faster = tank(equations, disturbances={"d": 1.0}), event("parameter", "d", 2.0, 1.0)
    values = simulated(model, "x", TIMES, {"u": 1.0}, [faster])
    assert values == pytest.approx(lag(TIMES, 1 + 5 / 2), abs=1e-8)


def test_the_states_of_a_line_say_what_is_in_it_at_the_start():
    start = {f"u_delay{i}": 1.0 for i in (1, 2, 3, 4)}
    values = simulated(tank(dead_times={"u": 1.5}), "x", TIMES, start=start)
    assert values == pytest.approx(lag(TIMES, 0) - lag(TIMES, 1.5), abs=1e-8)


@pytest.mark.parametrize("delay", [0.2, 2.0, 6.0])
def test_a_longer_dead_time_gets_the_states_that_it_needs(delay):
    model, times = tank(dead_times={"u": delay}), np.linspace(0.1, 12, 120)
    assert predicted(model, "x", times, {"u": 1.0}) == pytest.approx(lag(times, delay), abs=0.055)
    assert (len(model.states) == 5) == (delay <= 2.0)
    assert len(tank(dead_times={"u": delay}, delay_order=7).states) == 8


def test_a_released_model_keeps_the_identity_by_which_its_journals_know_it():
    assert model_id(unit("pipe").model) == "c7d04f85ddcbf3ad"


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (lambda v: 1 + v.x, "not on a state"),
        (lambda v: -v.tau, "-2 at the nominal values"),
        (lambda v: "theta", "not one number"),
    ],
)
def test_a_time_that_cannot_be_a_delay_is_refused(time, message):
    with pytest.raises(InputError, match=message):
        tank(lambda v: {"dx/dt": v.delayed(v.u, time(v)), "y": v.x})
