"""The figures of docs/robust.md: limits under uncertainty, beside nominal NMPC and do-mpc.

`batch` runs the batch reactor to its end, which takes do-mpc about 15 minutes. `timing` times the
first scans alone. `others` runs plants that ride a limit. Times are CPU times.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from steadyloop import logs
from steadyloop.config.spec import UnitSpec, load_unit
from steadyloop.model.arrays import Array
from steadyloop.scan.types import ScanInputs
from steadyloop.scan.unit import Unit
from steadyloop.studies.simulate import Simulation
from steadyloop_sim.plant import Plant
from steadyloop_sim.scenario import Event, Scenario
from tables import short, table

PLANTS = Path(__file__).parents[1] / "tests" / "plants"

_FINISHED_KG = 20_680.0  # of polymer, as in the paper
_LONGEST = 300  # scans
_TIMED = 25  # scans
_CORNERS = [*product([0.3, -0.3], repeat=2)]
_INSIDE = [(0.0, 0.0), (0.15, -0.1), (-0.2, 0.15)]
_ROBUST, _NOMINAL, _PEER = "robust", "nominal", "do-mpc"

Control = Callable[[dict[str, float], dict[str, float]], dict[str, float]]
"""(the readings, the true values) -> commands."""


def _control(spec: UnitSpec, who: str) -> Control:
    if who == _PEER:
        from peer_multi_stage import multi_stage

        step = multi_stage(spec)
        return lambda _readings, truth: step(truth)
    unit = Unit(spec)
    return lambda readings, _truth: {
        tag: demand.value for tag, demand in unit.scan(ScanInputs(readings)).write.items()
    }


def _batch(who: str, errors: tuple[float, float], seed: int, scans: int) -> dict[str, Array]:
    """Each tag's true values, and the `seconds` of each scan, until the batch is finished."""
    mismatch = "simulator.mismatch={{ dH = {}, k0 = {} }}".format(*errors)
    spec = load_unit(PLANTS / "polymer", [mismatch, f"controller.robust={who == _ROBUST}".lower()])
    control, plant = _control(spec, who), Plant(spec, Scenario(duration_s=1), seed)
    truths, seconds = [plant.truth()], list[float]()
    while len(seconds) < scans and truths[-1]["mP"] < _FINISHED_KG:
        readings, started = plant.read(), time.process_time()
        plant.commands |= control(readings, truths[-1])
        seconds.append(time.process_time() - started)
        plant.advance_to(plant.time_s + spec.config.sample_time_s)
        truths.append(plant.truth())
    # With dH 30% high the batch starts above Tad's limit, which no controller can help.
    run = {tag: np.array([truth[tag] for truth in truths[1:]]) for tag in spec.measurements}
    return run | {"seconds": np.array(seconds)}


def batch(seeds: int, peer: bool) -> None:
    def rows() -> Iterator[list[str]]:
        for errors, who in product(_CORNERS + _INSIDE, (_ROBUST, _NOMINAL, _PEER)):
            if who == _PEER and not (peer and errors in _CORNERS):
                continue
            runs = [_batch(who, errors, s, _LONGEST) for s in range(1 if who == _PEER else seeds)]
            lengths = sorted({len(run["mP"]) for run in runs})
            every = {key: np.concatenate([run[key] for run in runs]) for key in runs[0]}
            yield [
                "{:+.0%}, {:+.0%}".format(*errors) if who == _ROBUST else "",
                who,
                f"{lengths[0]} to {lengths[-1]}" if lengths[1:] else str(lengths[0]),
                f"{np.abs(every['TR'] - 363.15).max() - 2:+.3f}",
                f"{every['Tad'].max() - 382.15:+.3f}",
                f"{every['fed'].max() - 30_000:+.0f}",
                short(1e3 * np.median(every["seconds"])),
            ]

    columns = "dH, k0", "Controller", "Scans", "TR (K)", "Tad (K)", "Feed (kg)", "Step (ms)"
    table("The batch reactor; + is beyond a limit", columns, rows())


def timing() -> None:
    def rows() -> Iterator[list[str]]:
        for errors in _CORNERS:
            ours, theirs = (_batch(who, errors, 0, _TIMED)["seconds"] for who in (_ROBUST, _PEER))
            ours, theirs = 1e3 * np.median(ours), 1e3 * np.median(theirs)
            yield ["{:+.0%}, {:+.0%}".format(*errors), *map(short, (ours, theirs, theirs / ours))]

    columns = "dH, k0", "Our whole scan (ms)", "do-mpc's step (ms)", "Ratio"
    table(f"Medians of the first {_TIMED} scans", columns, rows())


class Case(NamedTuple):
    """A plant whose setpoint `steps` (at_s, tag, value) take `tag` to its `high` limit.

    `errors` are the shares by which parameters may be off. Each corner of them is run.
    """

    unit: str | Path
    tag: str
    high: float
    errors: dict[str, float]
    duration_s: float
    steps: list[tuple[float, str, float]]


_OTHERS = [
    Case(
        PLANTS / "vandevusse",
        *("T", 140, {"E_side": 0.05, "k_main": 0.1}),
        *(4500, [(600, "B", 1.3), (2700, "B", 0.6)]),
    ),
    Case("cstr-jacketed", "T", 603, {"UA": 0.15, "k0": 0.15}, 2700, [(450, "T", 603)]),
    Case(
        PLANTS / "woodberry",
        *("xD", 96.5, {"xD_R_gain": 0.2, "xD_S_gain": 0.2}),
        *(15_000, [(1200, "xD", 96.5), (8400, "xB", 4)]),
    ),
]


def _ride(case: Case, who: str, signs: tuple[int, ...], seed: int) -> tuple[Array, float]:
    """The distances beyond the limit, and the mean square of the setpoints' errors over span."""
    settings = [f"controller.robust={who == _ROBUST}".lower()]
    settings += [f"controlled.{case.tag}.high={case.high}"]
    nominal = load_unit(case.unit).parameters
    for (name, share), sign in zip(case.errors.items(), signs, strict=True):
        settings.append(f"uncertain.{name}.spread={abs(nominal[name]) * share / 3**0.5}")
        settings.append(f"simulator.mismatch.{name}={sign * share}")
    spec = load_unit(case.unit, settings)
    events = [Event(at_s=t, kind="setpoint", target=tag, value=v) for t, tag, v in case.steps]
    steps = list(Simulation(spec, Scenario(duration_s=case.duration_s, event=events), seed))
    errors = [
        (step.truth[tag] - step.outputs.setpoint(tag)) / spec.tags[tag].span
        for step, tag in product(steps, spec.setpoints)
    ]
    beyond = np.array([step.truth[case.tag] for step in steps]) - case.high
    return beyond, float(np.mean(np.square(errors)))


def others(seeds: int) -> None:
    def rows() -> Iterator[list[str]]:
        for case, who in product(_OTHERS, (_NOMINAL, _ROBUST)):
            corners = product([1, -1], repeat=len(case.errors))
            runs = [_ride(case, who, *each) for each in product(corners, range(seeds))]
            beyond = np.concatenate([distances for distances, _ in runs])
            yield [
                Path(case.unit).name if who == _NOMINAL else "",
                who,
                f"{np.count_nonzero(beyond > 0)} of {len(beyond)}",
                f"{beyond.max():+.2f}",
                short(100 * np.mean([cost for _, cost in runs]) ** 0.5),
            ]

    columns = "Plant", "Controller", "Scans beyond", "Furthest", "RMS error (% of span)"
    table("Plants that ride a limit, at all corners", columns, rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["batch", "timing", "others"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-peer", action="store_true", help="leave do-mpc out of `batch`")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    logs.configure()
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about do-mpc's use of NumPy
    if options.part == "batch":
        batch(options.seeds, not options.no_peer)
    elif options.part == "timing":
        timing()
    else:
        others(options.seeds)


if __name__ == "__main__":
    main()
