import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from steadyloop import Lookup
from steadyloop.model import slopes
from steadyloop.model.definition import Model, equations_of
from steadyloop.model.discretise import Scheme
from support.units import unit

PLANTS = ["quadtank", "evaporator", "reactor", "pendulum", "stiff"]


def test_the_cheapest_integrator_that_will_do_is_chosen():
    assert unit("quadtank").process.scheme.method == "rk4"
    assert unit("quadtank").process.scheme.substeps == 1
    assert unit("stiff").process.scheme.method == "rosenbrock"
    assert unit("quadtank", "sample_time_s=30").process.scheme.substeps > 1


def test_many_explicit_steps_are_taken_only_where_the_stiffness_is_steady():
    delayed = unit("pipe", "sample_time_s=80").process.scheme
    assert delayed.method == "rk4"
    assert delayed.substeps > 4
    assert unit("reactor").process.scheme.method == "rosenbrock"


@pytest.mark.parametrize("name", PLANTS)
def test_a_step_agrees_with_scipy(name):
    process = unit(name).process
    w = process.w_nominal.copy()
    w[process.inputs] += 0.1 * (process.input_high - process.input_low)
    exact = solve_ivp(
        lambda _, x: process.rates(x, w).full().ravel(),
        (0, process.sample_time_s),
        process.x_nominal,
        method="Radau",
        rtol=1e-9,
        atol=1e-11,
    ).y[:, -1]
    error = (process.step(process.x_nominal, w).full().ravel() - exact) / process.x_scale
    assert np.abs(error).max() < 2e-4


@pytest.mark.parametrize("name", PLANTS)
def test_slopes_agree_with_finite_differences(name):
    process = unit(name).process
    x, w = process.x_nominal + 0.01, process.w_nominal
    nx, direction = len(x), process.direction(0)
    _, slopes = process.step_with_slopes(direction[:, None])(x, w)
    for column, (dx, dw) in enumerate([*((row, 0) for row in np.eye(nx)), (0, direction)]):
        up, down = (process.step(x + h * dx, w + h * dw).full().ravel() for h in (1e-5, -1e-5))
        assert slopes.full()[:, column] == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-7)


def chain(length, groups=1):
    """Separate chains of tanks, each fed by an input of its own."""
    x, w = ca.SX.sym("x", length, groups), ca.SX.sym("w", groups + 1)
    out = w[-1] * ca.sqrt(x)
    return ca.Function("rates", [ca.vec(x), w], [ca.vec(ca.vertcat(w[:-1].T, out[:-1, :]) - out)])


@pytest.mark.parametrize("method", ["rk4", "rosenbrock"])
@pytest.mark.parametrize("columns", [0, 3])
def test_slopes_by_columns_are_those_written_out(method, columns, monkeypatch):
    step = Scheme(method, 3).substep(chain(6, 2), 2.0)
    directions = np.array([[1, 0, 1], [0, 2, 0], [0, 0, -1]])[:, :columns]
    point = np.linspace(1, 3, 12), [1, 1.5, 0.8]
    written = slopes.repeated_with_slopes(step, 3, directions)(*point)
    monkeypatch.setattr(slopes, "_MOST_WRITTEN_OUT", 0)
    looped = slopes.repeated_with_slopes(step, 3, directions)(*point)
    for ours, theirs in zip(looped, written, strict=True):
        assert ours.full() == pytest.approx(theirs.full(), abs=1e-13)


def test_slopes_by_columns_pass_through_an_algebraic_equation(monkeypatch):
    valve = Lookup([0, 40, 60, 100], [0, 0.8, 1.6, 4.5])

    def equations(v):
        rate, cooling = v.C * ca.exp(v.T / 15), v.ua * (v.T - v.Tj)
        return {
            "dC/dt": 2 - v.C - rate,
            "dT/dt": 13 * rate - cooling,
            "residual Tj": cooling - valve(v.opening) * (v.Tj + 60) - 1e-4 * v.Tj**2,
        }

    model = Model(
        time_unit="min",
        states={"C": 1.0, "T": 0.0},
        inputs={"opening": 50.0},
        parameters={"ua": 0.3},
        algebraic={"Tj": -30.0},
        bounds={"Tj": (-80, 120)},
        dead_times={"opening": 0.15},
        equations=equations,
    )
    x, w = ca.SX.sym("x", len(model.states)), ca.SX.sym("w", 2)
    step = Scheme("rk4", 2).substep(ca.Function("f", [x, w], [equations_of(model)(x, w)[0]]), 1.0)
    point = [*model.states.values()], [55, 0.3]
    monkeypatch.setattr(slopes, "_MOST_WRITTEN_OUT", 1e9)
    written = slopes.repeated_with_slopes(step, 2, np.eye(2))(*point)[1]
    monkeypatch.setattr(slopes, "_MOST_WRITTEN_OUT", 0)
    looped = slopes.repeated_with_slopes(step, 2, np.eye(2))(*point)[1]
    assert looped.full() == pytest.approx(written.full())


def test_the_code_of_a_large_model_grows_only_in_step_with_its_states():
    def code_size(states):
        x, u = ca.SX.sym("x", states), ca.SX.sym("u")
        flow = ca.diff(ca.vertcat(u, x, 0) ** 2)
        step = Scheme("rosenbrock", 2).substep(ca.Function("f", [x, u], [ca.diff(flow)]), 1.0)
        generator = ca.CodeGenerator("code")
        generator.add(slopes.repeated_with_slopes(step, 2, np.ones((1, 1))))
        return generator.dump().count(";")

    assert code_size(60) < 2.2 * code_size(30)


def test_the_integrator_follows_an_ignition_that_goes_beyond_the_sensors_range():
    process = unit("reactor", "measurements.T.range=[300, 420]").process
    w, x = process.w_nominal, [0.45, 380.0]
    exact = solve_ivp(
        lambda _, x: process.rates(x, w).full().ravel(), (0, 3), x, method="Radau", rtol=1e-8
    ).y[:, -1]
    assert exact[1] > 420
    assert process.step(x, w).full()[1, 0] == pytest.approx(exact[1], abs=5)


@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("rosenbrock", 3)])
def test_each_integrator_has_its_order(method, order):
    def end(substeps):
        process = unit(
            "pendulum", f"integrator.method={method}", f"integrator.substeps={substeps}"
        ).process
        return process.step([0, 1, 0.8, 2], process.w_nominal + 3 * process.direction(0)).full()

    coarse, fine = (np.abs(end(n) - end(128)).max() for n in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)
