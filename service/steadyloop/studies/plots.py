"""Figures of the studies' results."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from steadyloop.config.spec import UnitSpec
from steadyloop.errors import InputError
from steadyloop.studies.files import replacing
from steadyloop.studies.propagate import Propagation
from steadyloop.studies.tune import JointTuning, Trial

_FORMATS = ("png", "svg", "pdf")


@contextmanager
def figure_file(path: Path) -> Iterator[Figure]:
    """Give a figure to draw on, and save it as `path`."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(
            f"--plot: {path} must end in one of {', '.join(f'.{x}' for x in _FORMATS)}"
        )
    # A tag's name is text, even with dollar signs in it.
    with replacing(path, "--plot") as draft, matplotlib.rc_context({"text.parse_math": False}):
        figure = Figure(layout="constrained")
        yield figure
        figure.savefig(draft, format=kind, dpi=110)


def draw_tuning(figure: Figure, spec: UnitSpec, study: JointTuning, best: Trial) -> None:
    figure.set_size_inches(12, 6)
    axes = figure.subplot_mosaic([["before", "trade"], ["after", "trade"]], width_ratios=[3, 2])
    axes["after"].sharex(axes["before"])
    axes["after"].sharey(axes["before"])
    for name, trial in (("before", study.start), ("after", best)):
        _draw_densities(axes[name], name.capitalize(), study, trial)
    axes["after"].set_xlabel(f"One reading of {label_of(spec, study.classifier.signal)}")
    axes["before"].legend(
        title=study.classifier.parameter, ncols=min(len(study.levels.names), 5), loc="upper right"
    )

    trade, trials = axes["trade"], study.trials
    dots = trade.scatter(
        [t.raw[1] for t in trials],
        [t.raw[4] for t in trials],
        c=[t.total for t in trials],
        s=18,
        vmax=max(1.3 * study.start.total, best.total),
    )
    for name, trial, marker in (("Before", study.start, "s"), ("After", best, "*")):
        trade.plot(
            trial.raw[1], trial.raw[4], marker, ms=13, mfc="none", color="crimson", label=name
        )
    trade.set(
        xlabel=f"Standard deviation of {label_of(spec, study.tag)}", ylabel="Overlap of the levels"
    )
    trade.set_title("The trade-off, over the tunings tried")
    trade.legend()
    figure.colorbar(dots, ax=trade, label="Total cost", extend="max")


def draw_propagation(figure: Figure, spec: UnitSpec, study: Propagation) -> None:
    figure.set_size_inches(9, 0.6 + 2.2 * len(study.tags))
    spread = study.chaos()
    axes = figure.subplots(len(study.tags), sharex=True, squeeze=False)[:, 0]
    for i, (ax, tag) in enumerate(zip(axes, study.tags, strict=True)):
        grid, densities = study.densities(i)
        ax.pcolormesh(
            study.times_s,
            grid,
            (densities / densities.max(axis=1, keepdims=True)).T,
            cmap="Blues",
            rasterized=True,
        )
        ax.plot(study.times_s, spread.mean[:, i], color="darkorange", label="Mean")
        band = spread.mean[:, i, None] + np.outer(spread.sd[:, i], [-2, 2])
        ax.plot(study.times_s, band, color="black", ls="--", lw=0.8)[0].set_label("±2 sd")
        ax.set_ylabel(label_of(spec, tag))
    axes[0].set_title("Densities over time, each shaded against its own peak")
    axes[0].legend(loc="upper left", ncols=2)
    axes[-1].set_xlabel("Time (s)")


def _draw_densities(ax: Axes, title: str, study: JointTuning, trial: Trial) -> None:
    for level, density in zip(study.levels.names, trial.densities.densities, strict=True):
        ax.fill_between(trial.densities.grid, density, alpha=0.45, label=f"{level:g}")
    ax.set_title(
        f"{title}: Kp {trial.Kp:.5g}, tau_i {trial.tau_i_s:.3g} s, setpoint {trial.setpoint:.3g}; "
        f"overlap {trial.raw[4]:.2f}"
    )
    ax.set(ylabel="Density", yticks=[])


def label_of(spec: UnitSpec, tag: str) -> str:
    return f"{tag} ({spec.tags[tag].unit})" if spec.tags[tag].unit else tag
