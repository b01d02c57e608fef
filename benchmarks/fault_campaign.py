"""Runs the shipped plants through faults of varied time and size, and prints the manual's table.

Each seed draws its own noise, fault time and fault size.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from steadyloop import logs
from steadyloop.config.spec import load_unit, shipped_units
from steadyloop.studies.simulate import Simulation
from steadyloop.studies.summary import Summary
from steadyloop_sim.scenario import Event, Scenario, load_scenario

Figures = dict[str, float]
"""One run's results. A bool is counted over the runs; a number is given as its range."""

SINGLE = ["measurements.V_2.enabled=false", "measurements.Ca_2.enabled=false"]
RAISED_PSE = 0.7687


class Run:
    def __init__(self, unit: str, story: Scenario | str, seed: int, *overrides: str) -> None:
        spec = load_unit(unit, overrides)
        story = load_scenario(spec, story) if isinstance(story, str) else story
        summary, self._steps = Summary(spec), list(Simulation(spec, story, seed))
        for step in self._steps:
            summary.add(step)
        self.events = summary.events
        self.faults = sorted(event.fault for event in self.events)

    def error(self, tag: str, since_s: float) -> float:
        """The RMS distance of the true value from its setpoint."""
        steps = [step for step in self._steps if step.time_s >= since_s]
        errors = [s.truth[tag] - s.outputs.settings[f"CV.{tag}.Setpoint"] for s in steps]
        return float(np.sqrt(np.mean(np.square(errors))))


def mill_stuck(tag: str, seed: int) -> Figures:
    rng = np.random.default_rng([1, seed])
    at_s = rng.uniform(1200, 5400)
    if tag == "MIW":
        value = rng.uniform(0, 2.3) if seed % 4 else rng.uniform(7, 10)
    else:
        value = 370 * (1 + (-1) ** seed * rng.uniform(0.03, 0.12))
    events = [
        Event(at_s=at_s, kind="stuck", target=tag, value=value),
        Event(at_s=at_s + 720, kind="setpoint", target="PSE", value=RAISED_PSE),
    ]
    run = Run("mill", Scenario(duration_s=at_s + 7200, event=events), seed)
    named = [event for event in run.events if event.fault == f"{tag}_stuck"]
    delay = (named[0].start_s - at_s) / 60 if named else np.nan
    return {
        "named within 10 min, and nothing else": len(run.events) == 1 and bool(0 < delay <= 10),
        "delay, min": delay,
        "size error, m³/h": abs(named[0].magnitude - value) if named else np.nan,
        "PSE error in the last hour, %": 100 * run.error("PSE", at_s + 3600) / RAISED_PSE,
    }


def mill_softer_ore(seed: int) -> Figures:
    rng = np.random.default_rng([2, seed])
    at_s, drop = rng.uniform(1200, 5400), 0.2 if seed % 2 else rng.uniform(0.15, 0.25)
    change = Event(at_s=at_s, kind="parameter", target="phi_f", value=29.57 * (1 - drop))
    story = Scenario(duration_s=at_s + 5400, event=[change])
    run, forced = Run("mill", story, seed), Run("mill", story, seed, "diagnosis.glr.guard=false")
    return {
        "`unanticipated`, and nothing else": run.faults == ["unanticipated"],
        "delay, min": (run.events[0].start_s - at_s) / 60 if run.events else np.nan,
        "PSE error, %": 100 * run.error("PSE", at_s) / 0.6684,
        "with no guard, an actuator is blamed": any("stuck" in fault for fault in forced.faults),
        "PSE error then, %": 100 * forced.error("PSE", at_s) / 0.6684,
    }


def reactor_biases(ramp_s: float, overrides: list[str], seed: int) -> Figures:
    rng = np.random.default_rng([3, seed])
    at_s = rng.uniform(1800, 5400)
    factors = (1.0, 1.0) if seed % 2 else rng.uniform(0.7, 1.3, 2) * rng.choice([-1, 1], 2)
    sizes = {"V": 6 * factors[0], "Ca": 0.05 * factors[1]}
    starts = {"V": at_s, "Ca": at_s + (rng.uniform(0, 3600) if seed % 3 else 0)}
    events = [
        Event(at_s=starts[t], ramp_s=ramp_s, kind="bias", target=t, value=sizes[t]) for t in sizes
    ]
    story = Scenario(duration_s=starts["Ca"] + ramp_s + 3600, event=events)
    run = Run("cstr-jacketed", story, seed, *overrides)
    naive = Run("cstr-jacketed", story, seed, *overrides, "fault_tolerance=false")
    found = {event.fault: event.magnitude for event in run.events}
    errors = [abs(found.get(f"{tag}_bias", 0) / sizes[tag] - 1) for tag in sizes]
    return {
        "both named, and nothing else": run.faults == ["Ca_bias", "V_bias"],
        "worse size error, %": 100 * max(errors),
        **{
            f"{t} error against no tolerance": run.error(t, at_s) / naive.error(t, at_s)
            for t in sizes
        },
    }


def reactor_kinetics(overrides: list[str], seed: int) -> Figures:
    mismatch = f"simulator.mismatch.k0={0.05 * (-1) ** seed}"
    run = Run("cstr-jacketed", "healthy", seed, mismatch, *overrides)
    return {
        "no sensor blamed": not any(fault.endswith("_bias") for fault in run.faults),
        "`k0_change`, and nothing else": run.faults == ["k0_change"],
    }


def healthy(unit: str, seed: int) -> Figures:
    return {"no fault raised": not Run(unit, "healthy", seed).events}


CASES: dict[str, Callable[[int], Figures]] = {
    "`mill`, MIW stuck": partial(mill_stuck, "MIW"),
    "`mill`, CFF stuck": partial(mill_stuck, "CFF"),
    "`mill`, phi_f drops": mill_softer_ore,
    "`cstr-jacketed`, steps": partial(reactor_biases, 0.0, []),
    "`cstr-jacketed`, ramps": partial(reactor_biases, 7200.0, []),
    "`cstr-jacketed`, k0 off by 5%": partial(reactor_kinetics, []),
    "`cstr-jacketed`, single sensors, steps": partial(reactor_biases, 0.0, SINGLE),
    "`cstr-jacketed`, single sensors, ramps": partial(reactor_biases, 7200.0, SINGLE),
    "`cstr-jacketed`, single sensors, k0 off by 5%": partial(reactor_kinetics, SINGLE),
    **{f"`{unit}`, healthy": partial(healthy, unit) for unit in shipped_units()},
}


def cell(values: list[float], seeds: range) -> str:
    if isinstance(values[0], bool):
        missed = ", ".join(str(seed) for seed, hit in zip(seeds, values, strict=True) if not hit)
        return f"{sum(values)} of {len(values)}" + (f" (not seed {missed})" if missed else "")
    low, middle, high = np.nanpercentile(values, [0, 50, 100])
    return f"{middle:.2g} ({low:.2g} to {high:.2g})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Case | Result | Runs, or median (range) |\n|---|---|---|")
    with ProcessPoolExecutor(initializer=logs.configure) as pool:
        for name, case in CASES.items():
            if options.only in name:
                runs = list(pool.map(case, seeds))
                for i, figure in enumerate(runs[0]):
                    values = [run[figure] for run in runs]
                    print(f"| {'' if i else name} | {figure} | {cell(values, seeds)} |", flush=True)


if __name__ == "__main__":
    main()
