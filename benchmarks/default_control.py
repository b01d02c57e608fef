"""Runs plants with no tuning and wrong models, beside the fixed defaults of a stated horizon.

Each run has noise, a setpoint step and then a load step. Every parameter of the plant is 10% above
or below the model's, at random, and less where the equations amplify it.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from steadyloop import logs
from steadyloop.config.spec import UnitSpec, load_unit
from steadyloop.errors import RunError
from steadyloop.scan.checkpoint import Checkpoints
from steadyloop.scan.types import Mode
from steadyloop.scan.unit import Unit
from steadyloop.studies.simulate import Simulation
from steadyloop_sim.scenario import load_scenario
from tables import short, table

ROOT = Path(__file__).parents[1]
PLANTS = sorted(path.parents[1] for path in ROOT.glob("*/plants/*/scenarios/steps.toml"))
FIXED = ["controller.prediction_horizon=20"]
ERROR = 0.1
SETTLED = 0.005  # of a span, as the RMS error over the last fifth of the time after each step


def errors(spec: UnitSpec, seeds: range) -> Iterator[float]:
    """Each run's mean distance from the setpoints, in spans; infinite if it does not settle."""
    unit, scenario = Unit(spec), load_scenario(spec, "steps")
    checkpoints = Checkpoints(unit)
    fresh = checkpoints.take() or b""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        mismatch = {p: ERROR * rng.choice([-1, 1]) / k for p, k in spec.steepness.items()}
        simulator = spec.config.simulator.model_copy(update={"mismatch": mismatch})
        true = replace(spec, config=spec.config.model_copy(update={"simulator": simulator}))
        checkpoints.restore(fresh)
        try:
            steps = [*Simulation(true, scenario, seed, unit)]
        except RunError:
            yield math.inf
            continue
        away = np.array(
            [
                [(s.truth[t] - s.outputs.setpoint(t)) / spec.tags[t].span for t in spec.setpoints]
                for s in steps
            ]
        )
        ends = [part[-len(part) // 5 :] for part in np.array_split(away, 3)[1:]]
        settled = max(np.sqrt((end**2).mean(axis=0)).max() for end in ends) < SETTLED
        in_auto = all(step.outputs.mode is Mode.AUTO for step in steps)
        yield float(np.abs(away).mean()) if settled and in_auto else math.inf


def row(plant: Path, seeds: range) -> list[str]:
    cells = [f"`{plant.name}`"]
    for overrides in ([], FIXED):
        good = [e for e in errors(load_unit(plant, overrides), seeds) if math.isfinite(e)]
        cells += [str(len(good)), f"{short(100 * float(np.median(good)))}%" if good else ""]
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", type=Path, default=PLANTS, help="folders of units")
    parser.add_argument("--runs", type=int, default=10, help="for each plant and tuning")
    parser.add_argument("--seed", type=int, default=0, help="the first run's")
    options = parser.parse_args()
    logs.configure()
    seeds = range(options.seed, options.seed + options.runs)
    table(
        f"Runs that settle, of {options.runs}, and their median error",
        ["Plant", "Settled", "Error", "Settled, fixed defaults", "Error, fixed defaults"],
        (row(plant, seeds) for plant in options.plants),
    )


if __name__ == "__main__":
    main()
