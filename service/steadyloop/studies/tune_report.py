"""A joint tuning as the sections of a report."""

from steadyloop.config.spec import UnitSpec
from steadyloop.display.chart import Chart, Grid, Line, Section, title_of
from steadyloop.studies.tune import JointTuning, Trial

_MEANINGS = {
    "Kp": "Gain",
    "tau_i_s": "Integral time, s",
    "setpoint": "Setpoint",
    "cost": "Weighted sum, minimised",
    "quality": "Distance from the target",
    "quality_variability": "Controlled tag's sd",
    "operating_cost": "Input above its low limit",
    "input_variability": "Input's sd",
    "overlap": "Of the levels' densities",
    "best_rate": "Share named by one reading",
    "slowest_s": "Slowest time constant, s",
}


def trial_figures(trial: Trial) -> dict[str, float]:
    return {
        "Kp": trial.Kp,
        "tau_i_s": trial.tau_i_s,
        "setpoint": trial.setpoint,
        "cost": trial.total,
        **trial.measures,
        "best_rate": trial.densities.best_rate,
        "slowest_s": trial.slowest_s,
    }


def tune_tables(study: JointTuning, best: Trial) -> list[Section]:
    levels, before, after = study.levels, trial_figures(study.start), trial_figures(best)
    calibrated = zip(levels.names, levels.means, levels.spreads, strict=True)
    rows = [[f"{value:.4g}" for value in row] for row in calibrated]
    figures = [[n, _MEANINGS[n], f"{before[n]:.5g}", f"{after[n]:.5g}"] for n in before]
    return [
        Section("Levels", grid=Grid(["Level", "Calibrated mean", "Spread"], rows)),
        Section("Tuning", grid=Grid(["Figure", "Meaning", "Before", "After"], figures)),
    ]


def tune_charts(spec: UnitSpec, study: JointTuning, best: Trial) -> list[Section]:
    signal, parameter = study.classifier.signal, study.classifier.parameter
    trials = {"Before": study.start, "After": best}
    ends = [end for trial in trials.values() for end in trial.densities.grid[[0, -1]].tolist()]
    densities = [
        Chart(
            f"{name}: the density of one reading, at each level of {parameter}",
            [
                Line(f"{level:g}", "series", trial.densities.grid, density)
                for level, density in zip(
                    study.levels.names, trial.densities.densities, strict=True
                )
            ],
            title_of(signal, spec.tags[signal]),
            f"The levels overlap by {trial.densities.overlap:.2f}",
            x_range=(min(ends), max(ends)),
        )
        for name, trial in trials.items()
    ]
    spreads = [trial.measures["quality_variability"] for trial in study.trials]
    lines = [Line("Tried", "reading", spreads, [t.densities.overlap for t in study.trials])]
    lines += [
        Line(name, "mark", [trial.measures["quality_variability"]], [trial.densities.overlap])
        for name, trial in trials.items()
    ]
    label = f"Standard deviation of {title_of(study.tag, spec.tags[study.tag])}"
    trade = Chart("Overlap of the levels, over the tunings tried", lines, label)
    return [Section("Telling the levels apart", densities), Section("The trade-off", [trade])]
