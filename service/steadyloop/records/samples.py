"""Puts a recording on a unit's sample times."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.errors import InputError, suggest
from steadyloop.model.arrays import Array
from steadyloop.records.layout import ROLES
from steadyloop.records.reader import Reading, Series, read_recording
from steadyloop.scan.readback import READBACK_MARGIN
from steadyloop.scan.screening import RANGE_MARGIN

_MOST_SAMPLES = 20_000_000
_GAP_SAMPLES, _GAP_STEPS = 10, 5  # a gap is longer than both: in samples, and in the file's steps


@dataclass(frozen=True)
class Samples:
    """`ticks` count sample times from the first, and skip the gaps. NaN is no reading.

    An input's value is the command from that tick on.
    """

    name: str
    ticks: Array
    values: dict[str, Array]
    notes: list[str]

    def stretches(self) -> list[slice]:
        """The parts between the gaps."""
        cuts = [0, *(np.flatnonzero(np.diff(self.ticks) > 1) + 1).tolist(), len(self.ticks)]
        return [slice(cuts[i], cuts[i + 1]) for i in range(len(cuts) - 1)]


def read_samples(path: Path, spec: UnitSpec, how: Reading) -> Samples:
    setpoints = [f"{tag}.setpoint" for tag in spec.setpoints]
    known = [*spec.tags, *setpoints, *ROLES]
    for tag in how.mapping:
        if tag not in known:
            raise InputError(f"--map: {tag!r} is not a tag of the unit; {suggest(tag, known)}")
    recording = read_recording(path, [*spec.tags], how, setpoints)
    dt, notes = spec.config.sample_time_s, [*recording.notes]
    stamps = np.unique(np.concatenate([series.times for series in recording.series.values()]))
    if len(stamps) < 2:
        raise InputError(f"{path}: it has only one time")
    steps = np.diff(stamps)
    usual = min(
        float(np.median(np.diff(s.times))) if len(s.times) > 1 else np.inf
        for s in recording.series.values()
    )
    gaps = np.flatnonzero(steps > max(_GAP_SAMPLES * dt, _GAP_STEPS * usual))
    firsts, lasts = (
        np.round((stamps[ends] - stamps[0]) / dt) for ends in ([0, *gaps + 1], [*gaps, -1])
    )
    if not (lasts - firsts + 1).sum() <= _MOST_SAMPLES:
        raise InputError(
            f"{path}: it spans over {_MOST_SAMPLES:,} samples of {dt:g} s; "
            "check sample_time_s and the time's unit"
        )
    ticks = np.concatenate([np.arange(a, b + 1) for a, b in zip(firsts, lasts, strict=True)])
    if len(ticks) < min(len(stamps) / _GAP_STEPS, _GAP_SAMPLES):
        raise InputError(f"{path}: it spans only {np.ptp(stamps):g} s; give its --time-unit")
    if len(gaps):
        notes.append(f"{len(gaps)} gaps, of {steps[gaps].sum():g} s in all, are skipped")
    if not 0.75 < usual / dt < 1.5:
        notes.append(f"rows come every {usual:g} s, and the unit's sample time is {dt:g} s")
    grid, values = stamps[0] + dt * ticks, {}
    for tag, series in recording.series.items():
        sensor = spec.measurements.get(tag)
        if entry := spec.tags.get(tag):
            reach = (0.5 + (READBACK_MARGIN if tag in spec.inputs else RANGE_MARGIN)) * entry.span
            wild = np.abs(series.values - np.mean(entry.range)) > reach
            if wild.sum() == np.isfinite(series.values).sum():
                raise InputError(
                    f"{path}: {tag} is never within {entry.range}; is it the same unit?"
                )
            if wild.any():
                notes.append(f"{wild.sum()} values of {tag} are far out of range, so bad")
                series.values[wild] = np.nan
        values[tag] = (_nearest if sensor and not sensor.laboratory else _held)(series, grid, dt)
    return Samples(path.name, ticks.astype(int), values, notes)


def _nearest(series: Series, grid: Array, dt: float) -> Array:
    """No reading is used twice, or made up: its noise would look smaller than it is."""
    middles = (series.times[:-1] + series.times[1:]) / 2
    nearest = np.searchsorted(middles, grid)
    distance = series.times[nearest] - grid
    return np.where((-dt / 2 < distance) & (distance <= dt / 2), series.values[nearest], np.nan)


def _held(series: Series, grid: Array, dt: float) -> Array:
    latest = np.searchsorted(series.times, grid + dt / 2, side="left") - 1
    return np.where(latest >= 0, series.values[latest], np.nan)
