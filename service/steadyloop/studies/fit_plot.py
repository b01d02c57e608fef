"""The figure of a fit: readings against the model, what is left, and the inputs."""

import numpy as np
from matplotlib.figure import Figure

from steadyloop.config.spec import UnitSpec
from steadyloop.studies.fit_parameters import ParameterFit
from steadyloop.studies.plots import label_of


def draw_fit(figure: Figure, spec: UnitSpec, fit: ParameterFit) -> None:
    """The stretches are laid end to end, with a line between them."""
    drives = [*spec.inputs, *spec.disturbances]
    rows = len(spec.measurements) + (len(drives) + 1) // 2
    figure.set_size_inches(13, 0.7 + 2.1 * rows)
    axes = figure.subplots(rows, 2, sharex=True, squeeze=False).ravel()
    y, u = (np.vstack([getattr(s, part) for s in fit.stretches]) for part in ("y", "drives"))
    errors, times = np.vstack(fit.errors), spec.config.sample_time_s * np.arange(len(y))
    for i, tag in enumerate(spec.measurements):
        read, left, right = np.isfinite(y[:, i]), axes[2 * i], axes[2 * i + 1]
        left.plot(times[read], y[read, i], ".", ms=3, color="0.6", label="Read", rasterized=True)
        left.plot(times[read], (y - errors)[read, i], lw=1.2, label="Model")
        right.plot(times[read], errors[read, i], ".", ms=2, color="0.4", rasterized=True)
        right.axhline(0, lw=0.8)
        left.set_ylabel(label_of(spec, tag))
        right.set_ylabel(f"Residual, RMS {fit.rms_errors[i]:.3g}")
    spare = axes[2 * len(spec.measurements) :]
    for ax, tag, values in zip(spare, drives, u.T, strict=False):
        ax.plot(times, values, drawstyle="steps-post", lw=1, color="black")
        ax.set_ylabel(label_of(spec, tag))
    for ax in spare[len(drives) :]:
        ax.set_axis_off()
    for start in np.cumsum([len(s.y) for s in fit.stretches])[:-1][:50]:
        for ax in axes[: len(axes) - len(spare) + len(drives)]:
            ax.axvline(times[start], color="darkorange", lw=0.8)
    axes[0].legend(loc="upper right", ncols=2)
    figure.supxlabel("Time in the data used (s)")
