"""The steady-state target, against linear programmes and closed forms."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from pytest import approx

from steadyloop import Model
from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc import Objective
from steadyloop.control.ranked_qp import UNRANKED, RankedRows, solve_ranked
from steadyloop.control.ranks import GENTLE, STEEP, attainable, ranked_weights
from steadyloop.control.target import NoTarget, TargetFinder, has_steady_state
from steadyloop.model.process import Process, Sensor
from support.ranks import least_violations


@pytest.mark.parametrize("seed", range(30))
def test_each_rank_gives_way_entirely_whatever_the_weights(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5), rng.integers(2, 9)
    G = rng.normal(size=(m, n)) * 10 ** rng.uniform(-2, 1, (m, 1))
    reach = np.abs(G).sum(axis=1)
    middle, width = rng.normal(size=m) * reach / 2, rng.uniform(0, 0.3, m) * reach
    low, high, ranks, ones = middle - width, middle + width, rng.permutation(m) + 1.0, np.ones(n)
    rows = RankedRows(G, low, high, 10 ** rng.uniform(-6, 9, m), ranks)
    y = G @ solve_ranked(1e6 * np.eye(n), 1e6 * rng.normal(size=n), -ones, ones, rows, 0 * ones).d
    expected = least_violations(G, low, high, ranks, (-1, 1))
    assert np.abs(y - y.clip(low, high)) / reach == approx(expected / reach, abs=2e-3)


class Plant:
    """Inputs from 0 to 10, and a sensor from -100 to 100 on each state in `controlled`."""

    def __init__(self, states, inputs, equations, controlled, ranks=None):
        model = Model(time_unit="s", states=states, inputs=inputs, equations=equations)
        sensors = [Sensor(name, name, (-100, 100), 0.1) for name in controlled]
        self.process = Process(model, 1.0, sensors, dict.fromkeys(inputs, (0, 10)), {}, "rk4", 1)
        self.sensors = [*range(len(controlled))]
        ranks = np.array(ranks or [UNRANKED] * len(controlled), float)
        self.finder = TargetFinder(self.process, self.sensors, ranks)

    def find(self, u_low=0.0, u_high=10.0, drift=0.0, steps=60, **cost):
        process, y, u = self.process, np.zeros(len(self.sensors)), 0 * self.process.input_low
        plain = Objective(y, y + 1, y, y - 100, y + 100, y + 1000, u, u, u, u)
        cost = {key: 0 * getattr(plain, key) + value for key, value in cost.items()}
        w = process.w_nominal.copy()
        w[process.drifts] = drift
        limits = InputLimits(u + u_low, u + u_high, u + 10)
        now = w[process.inputs].copy()
        return self.finder.find(process.x_nominal, w, now, replace(plain, **cost), limits, steps)


def two_lags(ranks, gain=2):
    """At rest a = u, and b = gain u."""
    return Plant(
        {"a": 0.0, "b": 0.0},
        {"u": 0.0},
        lambda v: {"da/dt": (v.u - v.a) / 5, "db/dt": (gain * v.u - v.b) / 9},
        "ab",
        ranks,
    )


def test_equal_ranks_share_by_weight_and_a_setpoint_has_no_say():
    target = two_lags([1, 1]).find(
        low=[6, -100], high=[100, 4], limit_weight=[3, 1], weight=1e9, setpoint=0
    )
    assert target.u == approx([(3 * 6 + 2 * 4) / (3 + 4)], abs=1e-3)


def test_a_limit_gives_way_only_while_its_sensor_can_follow():
    target = two_lags([1, 2], gain=20).find(low=[9, -100], high=[100, 4])
    assert target.y == approx([5.5, 110], abs=1e-3)


def test_a_price_is_what_easing_the_limit_saves():
    def cost(target):
        return ((target.y - 30) ** 2).sum()

    plant = two_lags([1, UNRANKED])
    at, eased = (plant.find(setpoint=30, high=[high, 100]) for high in (4, 4.01))
    assert at.prices == approx([0, (cost(at) - cost(eased)) / 0.01, 0], rel=1e-3)
    at, eased = (plant.find(setpoint=30, u_high=high) for high in (4, 4.01))
    assert at.prices == approx([(cost(at) - cost(eased)) / 0.01, 0, 0], rel=1e-3)


def test_in_a_conflict_a_price_is_the_cost_of_the_limit_that_gives_way():
    target = two_lags([1, 2]).find(low=[6, -100], high=[100, 4], limit_weight=5)
    given_up = 2 * 6 - 4
    assert target.prices == approx([0, 2 * 5 * given_up * 2, 2 * 5 * given_up], rel=1e-3)


def test_an_economic_term_goes_to_a_limit_and_a_spare_input_stays_put():
    plant = Plant(
        {"y": 3.0},
        {"dear": 1.0, "cheap": 2.0, "idle": 7.0},
        lambda v: {"dy/dt": v.dear + v.cheap - v.y},
        "y",
        [1],
    )
    target = plant.find(weight=0, low=12, input_linear_weight=[2, 1, 0])
    assert target.u == approx([2, 10, 7], abs=1e-4)
    assert target.prices == approx([0, 1, 0, 2], abs=1e-3)


def test_an_unstable_steady_state_is_found():
    plant = Plant({"x": 2.0}, {"u": 4.0}, lambda v: {"dx/dt": v.x**2 - v.u}, "x")
    assert plant.find(setpoint=3).u == approx([9], abs=1e-3)
    assert plant.find(setpoint=3, u_high=6.25).y == approx([2.5], abs=1e-2)


def tank():
    """It has a totaliser, and a valve that wears. Neither ever rests."""
    return Plant(
        {"level": 20.0, "total": 0.0, "wear": 1.0},
        {"feed": 1.0},
        lambda v: {"dlevel/dt": v.feed - 3 * v.wear, "dtotal/dt": v.feed, "dwear/dt": 1e-4},
        ["level"],
    )


def test_an_integrator_is_balanced_with_its_disturbance_at_any_level():
    target = tank().find(setpoint=35, drift=[-2, 0, 0])
    assert [*target.u, *target.x] == approx([5, 35, 0, 1], abs=1e-3)
    assert tank().find(weight=0).y == approx([20], abs=1e-3)
    assert tank().find(u_high=2) is NoTarget.UNBALANCED
    assert has_steady_state(tank().process, [0])


def test_a_fed_batch_has_no_steady_state():
    plant = Plant(
        {"T": 50.0, "mass": 10.0},
        {"feed": 0.0, "heat": 5.0},
        lambda v: {"dT/dt": (10 * v.heat - v.T - v.feed) / v.mass, "dmass/dt": v.feed},
        "T",
    )
    assert not has_steady_state(plant.process, [0])


@pytest.mark.parametrize("flow", [0, 0.01])
def test_a_closed_reactor_is_a_batch_and_one_with_a_flow_is_not(flow):
    def equations(v):
        reacting = 0.01 * v.T * v.A
        return {
            "dA/dt": flow * (1 - v.A) - reacting,
            "dB/dt": reacting - (0.001 * v.T + flow) * v.B,
            "dT/dt": 10 * v.heat - v.T + reacting,
        }

    plant = Plant({"A": 1.0, "B": 0.0, "T": 50.0}, {"heat": 5.0}, equations, "B")
    assert has_steady_state(plant.process, [0]) == bool(flow)


def test_a_state_that_only_ages_is_taken_as_it_is_but_a_slow_one_that_is_needed_rests():
    def equations(v):
        return {"dy/dt": v.u * v.charge - v.y, "dcharge/dt": 1e-5 * (v.u - v.charge)}

    states, drift = {"y": 4.0, "charge": 2.0}, [0, -1e-3]
    assert Plant(states, {"u": 2.0}, equations, "y").find(setpoint=8, drift=drift).u == approx([4])
    slow = Plant(states, {"u": 2.0}, equations, ["charge"])
    assert slow.find(setpoint=8).u == approx([8], abs=1e-3)


def test_a_search_can_be_spread_over_several_calls():
    plant = Plant({"x": 1.0}, {"u": 1.0}, lambda v: {"dx/dt": v.u**4 - v.x**2}, "x")
    found = [plant.find(setpoint=81, steps=2) for _ in range(12)]
    assert found[0] is NoTarget.UNFINISHED
    assert found[-1].u == approx([9], abs=1e-3)


def test_a_pump_at_rest_is_started():
    plant = Plant({"y": 0.0}, {"u": 0.0}, lambda v: {"dy/dt": v.u**2 - v.y}, "y")
    assert plant.find(setpoint=0).u == approx([0], abs=1e-3)
    assert plant.find(setpoint=49).u == approx([7], abs=1e-3)


def test_a_setpoint_above_a_peak_gives_the_peak():
    plant = Plant(
        {"y": 0.0}, {"u": 0.5}, lambda v: {"dy/dt": 50 * v.u * ca.exp(-v.u / 3) - v.y}, "y"
    )
    for _ in range(5):
        target = plant.find(setpoint=90)
        assert target.u == approx([3], abs=0.1)
        assert target.y == approx([150 / np.e], abs=0.05)
    assert plant.find(setpoint=30).y == approx([30], abs=0.01)


def test_with_no_steady_state_there_is_no_target():
    plant = Plant({"x": 1.0}, {"u": 1.0}, lambda v: {"dx/dt": v.x**2 + v.u + 1}, "x")
    assert isinstance(plant.find(setpoint=1), NoTarget)


@pytest.mark.parametrize(
    ("stairs", "costs"), [(GENTLE, [500, 50, 12.5, 5]), (STEEP, [5e6, 5e4, 1.25e4, 500])]
)
def test_a_higher_rank_outweighs_a_lower_one_span_for_span(stairs, costs):
    ranks, spans = np.array([1, 2, 2, UNRANKED]), np.array([1.0, 100, 100, 10])
    y, u, limit_weight = 0 * spans, np.zeros(1), np.array([1e-3, 4, 1, 1e6])
    cost = Objective(y, 5 / spans**2, y, y, spans / 2, limit_weight, u, u, u, u)
    scaled = ranked_weights(cost, ranks, np.array([y, spans]), u + 1, stairs)
    assert scaled.limit_weight * spans**2 == approx(costs)


def test_a_ramp_is_cut_short_only_where_it_passes_the_target():
    rising = np.array([[1.0], [2], [3], [4]])
    assert attainable(rising, np.array([2.5])).ravel() == approx([1, 2, 2.5, 2.5])
    assert attainable(rising[::-1], np.array([1 - 1e-9])) == approx(rising[::-1])
