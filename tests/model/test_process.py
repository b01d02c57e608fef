import numpy as np
import pytest
from scipy.integrate import solve_ivp

from support.units import unit

PLANTS = ["quadtank", "evaporator", "reactor", "pendulum", "stiff"]


def test_the_cheapest_integrator_that_will_do_is_chosen():
    assert unit("quadtank").process.scheme.method == "rk4"
    assert unit("quadtank").process.scheme.substeps == 1
    assert unit("stiff").process.scheme.method == "rosenbrock"
    assert unit("quadtank", "sample_time_s=30").process.scheme.substeps > 1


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


@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("rosenbrock", 3)])
def test_each_integrator_has_its_order(method, order):
    def end(substeps):
        process = unit(
            "pendulum", f"integrator.method={method}", f"integrator.substeps={substeps}"
        ).process
        return process.step([0, 1, 0.8, 2], process.w_nominal + 3 * process.direction(0)).full()

    coarse, fine = (np.abs(end(n) - end(128)).max() for n in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)
