"""Our NMPC step, and our whole scan, against the peers' steps on the same problems.

Each round runs every solver through the same closed loop, one after the other, so that a machine
whose speed drifts affects all alike.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from importlib.metadata import version

import numpy as np

import problems
from peer_acados import acados_for
from peer_do_mpc import do_mpc_controller
from problems import Controller, Problem, closed_loop, steadyloop_controller
from steadyloop.model.arrays import Array
from steadyloop.studies.simulate import Simulation
from steadyloop_sim.scenario import load_scenario
from tables import micro, ratio, ratios, table

Timed = tuple[Array, float | None]
"""Each step's time, and the closed-loop cost."""

_WHOLE_SCAN = "steadyloop, whole scan"
_TUNED, _DEFAULTS = (f"do-mpc {version('do-mpc')}, {how}" for how in ("tuned", "its defaults"))


def run(rounds: int) -> None:
    warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about do-mpc's use of NumPy
    columns = (
        "Problem",
        "Solver",
        "Median (µs)",
        "p99 (µs)",
        "Median against ours",
        "p99 against ours",
        "Cost",
    )
    scans = []

    def rows() -> Iterator[list[str]]:
        for name, problem, shipped in _cases():
            results = _rounds(problem, rounds, shipped)
            ours = [seconds for seconds, _ in results["steadyloop"]]
            for solver, runs in results.items():
                times, cost, our_cost = (
                    [t for t, _ in runs],
                    runs[0][1],
                    results["steadyloop"][0][1],
                )
                if solver == _WHOLE_SCAN:
                    theirs = [t for t, _ in results[_TUNED]]
                    scans.append([name, *micro(times), ratio(theirs, times)])
                elif solver == "steadyloop":
                    yield [name, solver, *micro(times), "", "", f"{cost:.5g}"]
                else:
                    beside = f"{cost:.5g} (ours {our_cost / cost - 1:+.2%})"
                    yield ["", solver, *micro(times), *ratios(times, ours), beside]

    table("NMPC step", columns, rows())
    table(
        "Whole scan", ("Unit", "Median (µs)", "p99 (µs)", "Tuned do-mpc's step against it"), scans
    )


def _cases() -> Iterator[tuple[str, Problem, bool]]:
    yield "`quadtank`", problems.quadtank(), True
    yield "`quadtank`, a pump at its limit", problems.saturated_quadtank(), False
    for name, make in (("`cstr-jacketed`", problems.reactor), ("`mill`", problems.mill)):
        yield name, (problem := make()), True
        steps = problem.spec.config.controller.prediction_horizon
        free = make("controller.move_interval=1", f"controller.control_horizon={steps}")
        yield f"{name}, every move free", free, False


def _rounds(problem: Problem, rounds: int, shipped: bool) -> dict[str, list[Timed]]:
    def loop(build: Callable[[Problem], Controller]) -> Timed:
        return closed_loop(problem, build(problem))

    solvers: dict[str, Callable[[], Timed]] = {
        "steadyloop": partial(loop, steadyloop_controller),
        **({_WHOLE_SCAN: partial(_whole_scans, problem)} if shipped else {}),
        _TUNED: partial(loop, partial(do_mpc_controller, tuned=True)),
        **({_DEFAULTS: partial(loop, partial(do_mpc_controller, tuned=False))} if shipped else {}),
    }
    tank = problem.spec.config.name == "quadtank"
    with acados_for(problem) if tank else nullcontext() as acados:
        if acados:
            solvers[f"acados {acados.version}"] = partial(acados.closed_loop, problem)
        results = [[solve() for solve in solvers.values()] for _ in range(rounds)]
    return {name: [*runs] for name, runs in zip(solvers, zip(*results, strict=True), strict=True)}


def _whole_scans(problem: Problem) -> Timed:
    """The unit's `healthy` scenario: validation, diagnosis, estimation and control."""
    steps = Simulation(problem.spec, load_scenario(problem.spec, "healthy"))
    return np.array([step.scan_seconds for step in steps]), None
