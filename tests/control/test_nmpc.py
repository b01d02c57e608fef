from dataclasses import fields, replace

import numpy as np
import pytest

from steadyloop.control.horizon import Horizon
from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc import Nmpc, Objective
from steadyloop.control.qp import RiccatiQp
from steadyloop.estimation.observer import Estimate
from steadyloop.scan.accommodation import Picture
from steadyloop.scan.ladder import Ladder
from steadyloop.scan.settings import Settings
from support.ipopt import solve_with_ipopt
from support.units import Run, event, scenario, unit


class Problem:
    def __init__(self, name, controlled, horizon, x, max_move=1e3, **terms):
        self.process = process = unit(name).process
        self.controlled, self.horizon, self.x = controlled, horizon, np.array(x, dtype=float)
        self.now = process.w_nominal[process.inputs]
        terms = {
            "weight": 1,
            "move_weight": 0.1,
            "low": -1e3,
            "high": 1e3,
            "limit_weight": 1e3,
        } | terms
        per_input = {"move_weight", "target", "target_weight", "input_linear_weight"}
        self.objective = Objective(
            **{
                f.name: np.full(len(self.now if f.name in per_input else controlled), 0.0)
                + terms.get(f.name, 0)
                for f in fields(Objective)
            }
        )
        self.limits = InputLimits(process.input_low, process.input_high, 0 * self.now + max_move)

    def controller(self, **options):
        return Nmpc(
            self.process, self.controlled, self.horizon, self.objective, self.limits, **options
        )

    def solve(self, controller):
        return controller.solve(self.x, self.process.w_nominal, self.now)

    def error_of(self, plan, end=None):
        best = solve_with_ipopt(
            self.process,
            self.controlled,
            self.horizon,
            self.objective,
            self.limits,
            self.x,
            self.process.w_nominal,
            self.now,
            end,
        )
        return np.abs(
            (plan.inputs - best) / (self.process.input_high - self.process.input_low)
        ).max()


def tank(horizon=(20, 20), **terms):
    terms = {"setpoint": [15, 11]} | terms
    return Problem("quadtank", [0, 1], Horizon(*horizon), [12.3, 12.8, 1.6, 1.4], **terms)


PROBLEMS = {
    "input limits": tank,
    "a pump that stays at its limit": lambda: tank(setpoint=[18, 7]),
    "move limits": lambda: tank(max_move=0.2),
    "soft output limits": lambda: tank(high=[14, 20], low=[0, 12]),
    "an output limit that cannot be met": lambda: tank(high=[8, 20], max_move=0.5),
    "short control horizon": lambda: tank((20, 3)),
    "one step": lambda: tank((1, 1)),
    "long horizon": lambda: tank((90, 85), max_move=0.5),
    "blocked moves": lambda: tank((18, 3, 3)),
    "first costed step": lambda: tank((20, 20, 1, 6)),
    "economic term": lambda: tank(weight=[1, 0], linear_weight=[0, -0.5], high=[20, 14]),
    "input costs": lambda: tank(target=[2, 4], target_weight=[0.3, 0], input_linear_weight=[0, 1]),
    "unstable reactor": lambda: Problem("reactor", [1], Horizon(20, 20), [0.5, 350], setpoint=375),
    "reactor near ignition": lambda: Problem(
        "reactor", [1], Horizon(20, 20), [0.5, 362], setpoint=350
    ),
    "cold reactor": lambda: Problem("reactor", [1], Horizon(20, 20), [0.88, 324], setpoint=350),
    "falling pendulum": lambda: Problem(
        "pendulum", [0, 1], Horizon(40, 40), [0, 0, 0.7, 0], move_weight=0.001
    ),
    "stiff": lambda: Problem("stiff", [1], Horizon(20, 20), [1, 1], setpoint=2),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_cold_start_finds_the_plan_that_ipopt_finds(name):
    problem = PROBLEMS[name]()
    plan = problem.solve(problem.controller(tolerance=1e-6, max_iterations=200))
    assert plan.converged
    assert problem.error_of(plan) < 1e-4


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_tolerance_and_cap_come_close(name):
    problem = PROBLEMS[name]()
    assert problem.error_of(problem.solve(problem.controller())) < 5e-3


@pytest.mark.parametrize("horizon", [(12, 4, 1, 1, (0, 1, 3, 7), True), (90, 85, 1, 1, (), True)])
def test_a_terminal_cost_uneven_blocks_and_paths_give_the_plan_that_ipopt_finds(horizon):
    problem = tank(horizon, target_weight=0.2)
    controller = problem.controller(tolerance=1e-6, max_iterations=200)
    root = np.random.default_rng(1).standard_normal((6, 6))
    end = root @ root.T, np.array([14, 12, 2, 1.5, 3.5, 2.5])
    rise = np.linspace(0, 1, horizon[0])[:, None]
    paths = {
        "setpoint": [12, 13] + rise * [3, -2],
        "low": [0, 12.5] - rise,
        "high": 13 + [1, 1] * rise,
    }
    problem.objective = replace(problem.objective, target=np.array([2.0, 4]), **paths)
    controller.follow(paths["setpoint"])
    controller.bound(paths["low"], paths["high"])
    controller.aim(problem.objective.target)
    controller.weigh_end(end[0])
    controller.end_at(end[1])
    plan = problem.solve(controller)
    assert problem.error_of(plan, end) < 1e-4
    assert plan.states[:, :2] == pytest.approx(plan.outputs, abs=1e-4)


def test_new_settings_apply_without_a_rebuild():
    problem = tank()
    controller = problem.controller(tolerance=1e-6)
    problem.solve(controller)
    problem.objective = replace(
        problem.objective, setpoint=np.array([10.0, 14]), weight=np.array([5.0, 1])
    )
    problem.limits = InputLimits(np.array([2.0, 2]), np.array([4.0, 3.5]), np.array([0.3, 0.3]))
    problem.process.w_nominal[problem.process.slot["a1"]] *= 1.2
    controller.configure(problem.objective, problem.limits)
    assert problem.error_of(problem.solve(controller)) < 1e-4


@pytest.mark.parametrize(
    "name",
    [
        "input limits",
        "a pump that stays at its limit",
        "blocked moves",
        "unstable reactor",
        "soft output limits",
    ],
)
def test_scans_that_reuse_a_factorisation_stay_on_the_plan_that_ipopt_finds(name):
    problem, rng, iterations = PROBLEMS[name](), np.random.default_rng(0), []
    process, controller = problem.process, problem.controller()
    for k in range(120):
        kick = (
            0.1 if k == 90 else 2e-4
        )  # the large one leaves the old Hessian and the limits behind
        problem.x = problem.x + kick * process.x_scale * np.abs(
            rng.standard_normal(len(problem.x))
        ) * (process.x_scale < 100)
        plan = problem.solve(controller)
        iterations.append(plan.iterations)
        if k in (70, 89, 90, 91, 119):
            assert problem.error_of(plan) < 5e-3
        problem.now[:] = plan.inputs[0]  # a view of w
        problem.x = process.step(problem.x, process.w_nominal).full().ravel()
    assert max(iterations[60:90]) <= 2


def test_a_pump_leaves_its_limit_as_soon_as_the_cost_lets_go_of_it():
    problem = tank((20, 1), setpoint=[15, 11])
    problem.limits = replace(problem.limits, high=np.array([3.5, 6]))
    controller, pumps = problem.controller(), []
    for level in np.linspace(12.3, 20, 60):  # slowly, so that each scan starts near its answer
        problem.x[0] = level
        plan = problem.solve(controller)
        pumps.append(plan.inputs[0, 0])
        if len(pumps) % 4 == 0:
            assert problem.error_of(plan) < 2e-3
    assert pumps[1] == pytest.approx(3.5) and pumps[-1] < 3.4


def test_an_unstable_mode_may_grow_beyond_all_precision_over_the_horizon():
    problem = Problem("pendulum", [0, 1], Horizon(160, 160), [0, 0, 0.3, 0], move_weight=0.001)
    controller = problem.controller()
    if not isinstance(controller._qp, RiccatiQp):
        pytest.skip("there is no C compiler")
    assert problem.error_of(problem.solve(controller)) < 5e-3  # the growth is 2e15


@pytest.mark.parametrize("more", [{}, {"MV.v1.High": 3.5}, {"Tuning.H2_weight": 9.0}])
def test_a_new_setpoint_counts_alone_or_with_another_setting(more):
    spec = unit("quadtank")
    settings, x, w = Settings(spec).values, spec.process.x_nominal, spec.process.w_nominal
    changed = {**settings, "CV.H1.Setpoint": 12.9, **more}
    running, new = Ladder(spec, settings), Ladder(spec, changed)
    running.configure(changed)
    ours, expected = (
        ladder.propose(Picture(Estimate(x, w, x), x, {}), w[:2]).plan for ladder in (running, new)
    )
    assert np.array_equal(ours.inputs, expected.inputs)


def test_the_iteration_cap_holds():
    problem = tank()
    plan = problem.solve(problem.controller(max_iterations=2, tolerance=1e-9))
    assert (plan.iterations, plan.converged) == (2, False)


def test_an_input_outside_its_limits_returns_at_its_move_limit():
    problem = tank(max_move=0.25)
    problem.limits = replace(problem.limits, high=np.array([2.0, 6]))
    plan = problem.solve(problem.controller())
    assert plan.inputs[:5, 0] == pytest.approx([2.75, 2.5, 2.25, 2, 2])


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e300])
def test_a_state_that_is_not_finite_gives_no_plan_and_does_no_lasting_harm(poison):
    problem = tank()
    controller = problem.controller()
    problem.solve(controller)
    with np.errstate(all="ignore"):
        assert controller.solve(problem.x * poison, problem.process.w_nominal, problem.now) is None
    assert problem.error_of(problem.solve(controller)) < 5e-3


@pytest.mark.parametrize(
    ("name", "mismatch", "upset", "tag", "setpoint", "seconds", "within"),
    [
        (
            "quadtank",
            "{k1 = 0.1, g2 = -0.1, a3 = 0.2}",
            ("offset", "v2", -0.5),
            "H1",
            14,
            1500,
            0.01,
        ),
        ("reactor", "{UA = -0.1, k0 = 0.2}", ("parameter", "Tf", 345), "T", 370, 900, 0.03),
        ("pendulum", "{length = 0.1}", ("offset", "push", 0.5), "tip", 1, 20, 0.002),
        ("stiff", "{gain = -0.2}", ("parameter", "loss", 1.2), "slow", 1.4, 600, 0.001),
    ],
)
def test_no_offset_remains_under_mismatch_and_disturbances(
    name, mismatch, upset, tag, setpoint, seconds, within
):
    story = scenario(
        seconds, event("setpoint", tag, setpoint, seconds / 10), event(*upset, seconds / 4)
    )
    run = Run(unit(name, f"simulator.mismatch={mismatch}"), story)
    assert run.result["failed_solves"] == 0
    assert run.true(tag)[-100:].mean() == pytest.approx(setpoint, abs=within)


def test_an_output_limit_outranks_the_setpoint():
    run = Run(unit("quadtank", "controlled.H1.high=13"), scenario(600, event("setpoint", "H1", 15)))
    assert run.true("H1").max() < 13.1
    assert run.true("H1")[-40:].mean() == pytest.approx(13, abs=0.03)


def test_a_pump_with_no_slope_at_rest_is_started_each_time():
    run = Run(unit("pump"), scenario(900, event("setpoint", "level", 0, 300, until_s=600)))
    assert run.true("level")[[149, 299, 449]] == pytest.approx([5, 0, 5], abs=0.05)
