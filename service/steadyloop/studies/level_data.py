"""Readings of the classifier's signal at each level: simulated, or from the user's files."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.config.study_tables import Classifier
from steadyloop.config.toml_file import read_text
from steadyloop.diagnosis.classifier import Levels
from steadyloop.errors import InputError, suggest
from steadyloop.model.arrays import Array
from steadyloop.studies.files import as_text
from steadyloop.uncertainty.monte_carlo import MonteCarlo
from steadyloop.uncertainty.stationary import Redrawn

_MAX_BYTES = 256 * 2**20
_SETTLING = 4  # time constants


def settling_samples(slowest: float) -> int:
    return math.ceil(_SETTLING / (1 - slowest))


class LevelTrials:
    """Runs of the simulator's nonlinear loop, with sensor noise and the input redrawn as it is."""

    def __init__(self, spec: UnitSpec, model: Redrawn, levels: Levels, runs: int) -> None:
        self._model, self._levels, self._runs = model, levels, MonteCarlo(model.loop, runs)
        self._w = spec.process.w_nominal.copy()
        for name, value in spec.model.parameters.items():
            self._w[spec.process.slot[name]] = value * (
                1 + spec.config.simulator.mismatch.get(name, 0.0)
            )

    def readings(
        self, level: float, spread: float, tuning: Array, samples: int, rng: np.random.Generator
    ) -> Array:
        """A run's true signal in each row, once it has settled."""
        model, runs, w = self._model, self._runs, self._w.copy()
        w[model.slot] = level
        steady = model.loop.settle(w, tuning)
        if steady is None or steady.slowest >= 1:
            raise InputError(
                f"the simulated plant has no stable steady state at the level {level:g}"
            )
        runs.z[:], runs.w[:] = steady.z, w
        phases, rows = rng.integers(model.hold, size=len(runs.z)), []
        for k in range(-settling_samples(steady.slowest), samples):
            due = np.flatnonzero(phases == k % model.hold)
            draws = model.basis.from_uniform(rng.random((len(due), len(model.basis.distributions))))
            runs.w[due, model.slot] = level + spread * draws[:, 0]
            signals = runs.advance(tuning, 1, rng)
            if k >= 0:
                rows.append(signals[:, self._levels.signal])
        return np.array(rows).T

    def noisy(self, values: Array, relative_noise: float, rng: np.random.Generator) -> Array:
        """`values` as an instrument would read them."""
        sd = np.hypot(self._levels.noise, relative_noise * values)
        readings: Array = values + sd * rng.standard_normal(values.shape)
        return readings


class LevelData(NamedTuple):
    """A level's settled readings, the time that they cover, and each condition's mean."""

    readings: Array
    seconds: float
    conditions: Array


def read_levels(
    paths: Sequence[Path], config: Classifier, settling_s: float, conditions: Sequence[str] = ()
) -> dict[float, LevelData]:
    """The files' rows by level, less those within `settling_s` of a change of level."""
    found: dict[float, list[list[float]]] = {}
    columns = ["time_s", f"{config.parameter}.level", config.signal, *conditions]
    for path in paths:
        current, since, before = math.nan, 0.0, 0.0
        for line, (time_s, label, *values) in _rows(path, columns):
            level = next(
                (x for x in config.levels if math.isclose(x, label, rel_tol=1e-6)), math.nan
            )
            if math.isnan(level) and not math.isnan(label):
                levels = ", ".join(f"{x:g}" for x in config.levels)
                raise InputError(
                    f"{path}, line {line}: {label:g} is not among classifier.levels: {levels}"
                )
            if math.isnan(time_s):
                continue
            if level != current or time_s < before:
                current, since, before = level, time_s, time_s
            if time_s - since >= settling_s and not math.isnan(sum(values) + level):
                found.setdefault(level, []).append([time_s - before, *values])
            before = time_s
    tables = {level: np.array(rows) for level, rows in found.items()}
    return {
        level: LevelData(table[:, 1], float(table[:, 0].sum()), table[:, 2:].mean(axis=0))
        for level, table in tables.items()
    }


def _rows(path: Path, names: list[str]) -> list[tuple[int, list[float]]]:
    text = read_text(path, _MAX_BYTES)
    separator = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=separator)
    try:
        header = [cell.strip() for cell in next(reader, [])]
        for name in names:
            if as_text(name) not in header:
                raise InputError(f"{path}: there is no column {name!r}; {suggest(name, header)}")
        columns, rows = [header.index(as_text(name)) for name in names], []
        for cells in reader:
            if not "".join(cells).strip():
                continue
            if len(cells) != len(header):
                raise ValueError(f"{len(cells)} cells under {len(header)} headings")
            rows.append((reader.line_num, [_number(cells[i]) for i in columns]))
    except (csv.Error, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}, line {reader.line_num}: {error}") from error
    return rows


def _number(cell: str) -> float:
    try:
        value = float(cell) if cell.strip() else math.nan
    except ValueError:
        raise ValueError(
            f"{cell!r} is not a number with a decimal point; leave a bad cell empty"
        ) from None
    return value if math.isfinite(value) else math.nan
