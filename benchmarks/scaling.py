"""How the NMPC step grows with the horizon and with the number of states."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import problems
from problems import Problem, closed_loop, steadyloop_controller
from steadyloop.config.spec import load_unit
from tables import micro, ratios, table

_MODEL = """
import casadi as ca
from steadyloop import Model

N = {states}

def equations(v):
    h = [getattr(v, f"h{{i}}") for i in range(N)]
    rates = {{"left": sum(h[: N // 2]) / (N // 2), "right": sum(h[N // 2 :]) / (N // 2)}}
    for i in range(N):
        exchange = ca.tanh(h[i - 1] - h[i]) + ca.tanh(h[(i + 1) % N] - h[i])
        pump = v.u1 if i < N // 2 else v.u2
        outflow = ca.sqrt(ca.fmax(h[i], 1e-3))
        rates[f"dh{{i}}/dt"] = (pump - outflow + exchange / 4) / (4 + 4 * i / N)
    return rates

model = Model(
    time_unit="s",
    states={{f"h{{i}}": 1.0 for i in range(N)}},
    inputs={{"u1": 1.0, "u2": 1.0}},
    outputs=["left", "right"],
    equations=equations,
)
"""
_UNIT = """
name = "ring"
sample_time_s = 1
controller.prediction_horizon = 20
measurements.left = { range = [0, 4], noise = 0.002 }
measurements.right = { range = [0, 4], noise = 0.002 }
inputs.u1 = { range = [0.3, 2], move_weight = 0.1 }
inputs.u2 = { range = [0.3, 2], move_weight = 0.1 }
controlled.left = { setpoint = 1, weight = 1 }
controlled.right = { setpoint = 1, weight = 1 }
"""


def run(rounds: int) -> None:
    columns = "Median (µs)", "p99 (µs)", "Median against the first", "p99 against the first"
    tanks = {
        n: problems.quadtank(f"controller.prediction_horizon={n}") for n in (10, 20, 40, 70, 100)
    }
    table("Step against horizon", ("Horizon", *columns), _rows(tanks, rounds))
    rings = {n: _ring(n) for n in (4, 10, 20, 30, 40)}
    table("Step against states", ("States", *columns), _rows(rings, rounds))


def _rows(sizes: dict[int, Problem], rounds: int) -> Iterator[list[str]]:
    times: dict[int, list] = {size: [] for size in sizes}
    for _ in range(rounds):
        for size, problem in sizes.items():
            times[size].append(closed_loop(problem, steadyloop_controller(problem))[0])
    for size, seconds in times.items():
        yield [str(size), *micro(seconds), *ratios(seconds, times[min(sizes)])]


def _ring(states: int) -> Problem:
    """A ring of connected tanks. Each of two pumps holds the mean level of one half."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.py").write_text(_MODEL.format(states=states))
        Path(folder, "unit.toml").write_text(_UNIT)
        spec = load_unit(folder)
    setpoints = np.repeat([(1, 1), (1.5, 0.7), (0.8, 1.3), (1.1, 1.1)], 50, axis=0)
    return Problem(spec, np.ones(states), setpoints, np.full(states, 0.002))
