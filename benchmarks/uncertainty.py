"""Measures polynomial chaos, joint tuning, the classifier and the self-tuner on `cstr-endothermic`.

It prints the manual's tables. Run it while nothing else does: the first two parts are timed.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

from steadyloop import logs
from steadyloop.config.spec import load_unit
from steadyloop.model.arrays import Array
from steadyloop.scan.adaptation import Adaptation
from steadyloop.scan.loop_models import LoopModels
from steadyloop.scan.settings import Settings
from steadyloop.studies.level_data import LevelTrials
from steadyloop.studies.propagate import Propagation
from steadyloop.studies.simulate import Simulation
from steadyloop.studies.tune import JointTuning, Trial
from steadyloop.uncertainty.closed_loop import KP, TAU_I
from steadyloop.uncertainty.monte_carlo import MonteCarlo
from steadyloop_sim.scenario import Event, Scenario

UNIT = "cstr-endothermic"
ORDER = 4
SETPOINT, HOLD, STEPS = 0.25, 2000, 16  # the hold is in samples
MARKOV_START = ["controller.loops.CA.Kp=75000", "controller.loops.CA.tau_i_s=0.5"]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def chaos() -> None:
    spec = load_unit(UNIT, ["uncertain.CA0={mean = 1.0, spread = 0.1}"])
    study = Propagation(spec, order=ORDER, duration_s=100, runs=10_000)
    ratios = []
    for seed in range(5):
        marks = [time.perf_counter()]
        ours = study.chaos()
        marks.append(time.perf_counter())
        runs = study.monte_carlo(seed)
        ratios.append((time.perf_counter() - marks[1]) / (marks[1] - marks[0]))
    row("Signal", "Worst error of the mean", "Worst error of the sd")
    for i, tag in enumerate(study.tags):
        errors = (
            np.abs(a[:, i] / b[:, i] - 1).max()
            for a, b in ((ours.mean, runs.mean), (ours.sd, runs.sd))
        )
        row(tag, *(f"{error:.2%}" for error in errors))
    print(
        f"{np.median(ratios):.0f} times faster ({min(ratios):.0f} to {max(ratios):.0f}); "
        f"gPC took {marks[1] - marks[0]:.2g} s\n"
    )


def tuning() -> tuple[JointTuning, dict[str, Trial]]:
    started = time.perf_counter()
    study = JointTuning(load_unit(UNIT))
    study.calibrate((), 0, lambda *_: None)
    free = study.optimise(True, lambda *_: None)
    seconds = time.perf_counter() - started
    trials = {
        "Untuned": study.start,
        "Tuned": study.optimise(False, lambda *_: None),
        "Free setpoint": free,
    }
    row("", "Kp", "tau_i", "Setpoint", "Cost", "Overlap")
    for name, t in trials.items():
        row(
            name,
            f"{t.Kp:.0f}",
            f"{t.tau_i_s:.3g}",
            f"{t.setpoint:.3g}",
            f"{t.total:.3f}",
            f"{t.raw[4]:.3f}",
        )
    print(f"Calibrating and tuning with a free setpoint took {seconds:.0f} s\n")
    return study, trials


def classifier(study: JointTuning, tunings: dict[str, Trial]) -> None:
    spec, rng = load_unit(UNIT), np.random.default_rng(1)
    trials, w = LevelTrials(spec, study.model, study.levels, 1000), spec.process.w_nominal
    window = round(study.classifier.window_s / spec.config.sample_time_s)
    row("", "Noise", "One reading", "Best possible", "Window")
    for name in ("Untuned", "Free setpoint"):
        gains = study.tuning(tunings[name].Kp, tunings[name].tau_i_s, tunings[name].setpoint)
        operations = list(study.levels.operations(study.model, w, gains))
        truths = [trials.readings(level, 0.1, gains, window, rng) for level in study.levels.names]
        for noise in (0.01, 0.03, 0.1):
            levels = replace(study.levels, relative_noise=noise)
            single, averaged = levels.densities(operations), levels.densities(operations, window)
            hits = []
            for i, truth in enumerate(truths):
                seen = trials.noisy(truth, noise, rng)
                named = single.probabilities(seen[:, -1]), averaged.probabilities(seen.mean(axis=1))
                hits.append([np.mean(p.argmax(axis=1) == i) for p in named])
            one, many = np.mean(hits, axis=0)
            row(name, f"{noise:.0%}", f"{one:.1%}", f"{single.best_rate:.1%}", f"{many:.1%}")
    print()


def inlet(seed: int) -> Array:
    """16 values of mean 1 and spread 0.1, within 0.8 to 1.2."""
    values = np.random.default_rng([4, seed]).normal(1.0, 0.1, 10 * STEPS)
    return values[np.abs(values - 1) <= 0.2][:STEPS]


def scores(concentration: Array, heat: Array) -> Array:
    """ISE, mean decay time, and the input's travel second by second."""
    errors = np.abs(concentration - SETPOINT).reshape(STEPS, HOLD)
    decay = [0.1 * np.flatnonzero(np.append(True, step > 0.01 * SETPOINT))[-1] for step in errors]
    return np.array([0.1 * np.sum(errors**2), np.mean(decay), np.abs(np.diff(heat[::10])).sum()])


def closed_loop(job: tuple[list[str], int]) -> Array:
    overrides, seed = job
    spec = load_unit(UNIT, [*MARKOV_START, *overrides])
    events = [
        Event(at_s=0.1 * HOLD * k, kind="parameter", target="CA0", value=v)
        for k, v in enumerate(inlet(seed).tolist())
    ]
    story = Scenario(duration_s=0.1 * HOLD * STEPS, event=events)
    return scores(
        *np.array([(s.truth["CA"], s.truth["Q"]) for s in Simulation(spec, story, seed)]).T
    )


def best_fixed(seeds: int) -> tuple[float, float]:
    """The table's entry with the lowest ISE, found on the compiled loop."""
    spec = load_unit(UNIT, ["self_tuning=true"])
    models, settings = LoopModels(spec), Settings(spec).values
    runs, gains, totals = MonteCarlo(models.loop, seeds), models.tuning(settings), {}
    for Kp, tau_i in Adaptation(spec, settings).stable_gains.tolist():
        gains[0, [KP, TAU_I]] = -Kp, tau_i
        runs.z[:], runs.w[:] = (
            models.loop.settle(spec.process.w_nominal, gains).z,
            spec.process.w_nominal,
        )
        rng, totals[Kp, tau_i] = np.random.default_rng(0), 0.0
        for values in np.array([inlet(seed) for seed in range(seeds)]).T:
            runs.w[:, spec.process.slot["CA0"]] = values
            for _ in range(HOLD // 10):
                totals[Kp, tau_i] += np.sum((runs.advance(gains, 10, rng)[:, 1] - SETPOINT) ** 2)
    return min(totals, key=totals.__getitem__)


def self_tuner(seeds: int) -> None:
    Kp, tau_i = best_fixed(seeds)
    cases = {
        "Fixed, 75000 and 0.5": [],
        f"Best fixed in the table, {Kp:g} and {tau_i:g}": [
            f"controller.loops.CA.Kp={Kp}",
            f"controller.loops.CA.tau_i_s={tau_i}",
        ],
        "Self-tuning, fixed probabilities": ["self_tuning=true", "self_tuner.probabilities=fixed"],
        "Self-tuning": ["self_tuning=true"],
        "Self-tuning with `track = false`": ["self_tuning=true", "self_tuner.track=false"],
    }
    row("", "ISE ratio (range)", "Decay, s", "Input travel ratio")
    with ProcessPoolExecutor(initializer=logs.configure) as pool:
        for i, (name, overrides) in enumerate(cases.items()):
            runs = np.array(
                list(pool.map(closed_loop, [(overrides, seed) for seed in range(seeds)]))
            )
            if i == 0:
                fixed = runs
            ise, (total, _, travel) = runs[:, 0] / fixed[:, 0], runs.sum(axis=0) / fixed.sum(axis=0)
            row(
                name,
                f"{total:.2f} ({ise.min():.2f} to {ise.max():.2f})",
                f"{runs[:, 1].mean():.0f}",
                f"{travel:.2f}",
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["chaos", "classifier", "self-tuner"])
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    logs.configure()
    if options.only in (None, "chaos"):
        chaos()
    if options.only in (None, "classifier"):
        classifier(*tuning())
    if options.only in (None, "self-tuner"):
        self_tuner(options.seeds)


if __name__ == "__main__":
    main()
