"""Times our NMPC step against do-mpc's on the quadruple tank, in one run.

Each round runs both controllers through the same 200 closed-loop steps, one after the other, so
that a machine whose speed drifts affects both alike. Run it while nothing else does.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import platform
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version

import casadi as ca
import numpy as np
from rich.console import Console
from rich.table import Table

from steadyloop import logs
from steadyloop.config.spec import UnitSpec, load_unit
from steadyloop.estimation.observer import Estimate
from steadyloop.model.adaptive import AdaptiveIntegrator
from steadyloop.model.arrays import Array
from steadyloop.scan.accommodation import Picture
from steadyloop.scan.ladder import Ladder
from steadyloop.scan.settings import Settings

with warnings.catch_warnings(action="ignore"):  # it warns of each optional feature it lacks
    import do_mpc

START = np.array([12.3, 12.8, 1.6, 1.4])
SETPOINTS = np.repeat([(12.3, 12.8), (15, 11), (10, 14), (13, 13)], 50, axis=0)
NOISE = 0.02
MOVE_WEIGHT = 0.1

Step = Callable[[Array, Array], Array]
Controller = Callable[[Array], Step]
"""Takes the setpoints, and gives the timed function: (state, inputs in force) -> inputs."""


def steadyloop_controller(spec: UnitSpec) -> Controller:
    """The controller as a scan calls it, with the shipped unit's settings."""
    settings = Settings(spec)
    ladder = Ladder(spec, settings.values)
    w = spec.process.w_nominal.copy()

    def step(x: Array, now: Array) -> Array:
        w[:2] = now
        return ladder.propose(Picture(Estimate(x, w, x), x, {}), now).inputs

    def aim(setpoint: Array) -> Step:
        wanted = {"CV.H1.Setpoint": setpoint[0], "CV.H2.Setpoint": setpoint[1]}
        if not wanted.items() <= settings.values.items():
            settings.update(wanted)
            ladder.configure(settings.values)
        return step

    return aim


def do_mpc_controller(spec: UnitSpec) -> Controller:
    """do-mpc with its defaults (collocation, IPOPT, warm start), and its printing off."""
    process = spec.process
    model = do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x", (4, 1))
    u = model.set_variable("_u", "u", (2, 1))
    target = model.set_variable("_tvp", "target", (2, 1))
    model.set_rhs("x", process.rates(x, ca.vertcat(u, process.w_nominal[2:])))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon = spec.config.controller.prediction_horizon
    mpc.settings.t_step = process.sample_time_s
    mpc.settings.supress_ipopt_output()
    error = ca.sumsqr(x[:2] - target)
    mpc.set_objective(lterm=error, mterm=error)
    mpc.set_rterm(u=MOVE_WEIGHT)
    mpc.bounds["lower", "_u", "u"] = process.input_low
    mpc.bounds["upper", "_u", "u"] = process.input_high
    targets = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _time: targets)
    mpc.setup()
    mpc.x0, mpc.u0 = START, process.w_nominal[:2]
    mpc.set_initial_guess()

    def aim(setpoint: Array) -> Step:
        targets["_tvp", :, "target"] = ca.DM(setpoint)
        return lambda state, _now: mpc.make_step(state).ravel()

    return aim


def closed_loop(spec: UnitSpec, controller: Controller) -> tuple[Array, float]:
    """Each step's time, and the cost that the true plant ran up."""
    process = spec.process
    plant = AdaptiveIntegrator(process.rates, process.x_scale)
    rng = np.random.default_rng(0)
    x, w, cost, seconds = START, process.w_nominal.copy(), 0.0, []
    for setpoint in SETPOINTS:
        step, seen, now = controller(setpoint), x + NOISE * rng.standard_normal(4), w[:2].copy()
        started = time.perf_counter()
        inputs = step(seen, now)
        seconds.append(time.perf_counter() - started)
        w[:2] = inputs
        x = plant.advance(x, w, process.sample_time_s)
        cost += np.sum((x[:2] - setpoint) ** 2) + MOVE_WEIGHT * np.sum((inputs - now) ** 2)
    return np.array(seconds), cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    logs.configure()
    warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about do-mpc's use of NumPy
    spec = load_unit("quadtank")
    builders = {"steadyloop": steadyloop_controller, "do-mpc": do_mpc_controller}
    results = [
        [closed_loop(spec, build(spec)) for build in builders.values()] for _ in range(rounds)
    ]

    table = Table("Controller", "Median (µs)", "p99 (µs)", "Closed-loop cost")
    for name, runs in zip(builders, zip(*results, strict=True), strict=True):
        median, p99 = 1e6 * np.percentile([seconds for seconds, _ in runs], [50, 99])
        table.add_row(f"{name} {version(name)}", f"{median:.0f}", f"{p99:.0f}", f"{runs[0][1]:.3f}")
    ratios = [np.median(theirs[0]) / np.median(ours[0]) for ours, theirs in results]
    (_, our_cost), (_, their_cost) = results[0]
    console = Console(highlight=False)
    console.print(table)
    console.print(
        f"Median step: {np.median(ratios):.0f} times faster "
        f"({min(ratios):.0f} to {max(ratios):.0f} over {rounds} rounds). "
        f"Cost: {our_cost / their_cost - 1:+.3%}."
    )
    console.print(f"Python {platform.python_version()}, {platform.machine()}, one thread.")


if __name__ == "__main__":
    main()
