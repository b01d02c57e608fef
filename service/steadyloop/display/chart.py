"""A chart as data. assets/charts.js draws it, and gives each role its look."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from steadyloop.config.schema import Tag

Role = Literal[
    "value",
    "held",
    "reading",
    "band",
    "truth",
    "setpoint",
    "limit",
    "plan",
    "span",
    "alarm",
    "series",
    "mark",
]

_MARGIN = 0.08  # of the range that is drawn
_TIME_UNITS = (("days", 86400.0), ("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0))


@dataclass(frozen=True)
class Line:
    """NaN leaves a gap. The axis makes room for the line, unless it is `aside`."""

    name: str
    role: Role
    x: ArrayLike
    y: ArrayLike
    aside: bool = False


@dataclass(frozen=True)
class Chart:
    """`alert` says what is abnormal, if anything. With `rows`, y counts those rows."""

    title: str
    lines: Sequence[Line]
    x_label: str
    caption: str = ""
    alert: str = ""
    least_span: float = 0.0
    x_range: tuple[float, float] | None = None
    log_x: bool = False
    rows: Sequence[str] = ()

    def as_dict(self) -> dict[str, Any]:
        lines = [line for line in self.lines if np.isfinite(line.y).any()]
        y_range = self._y_range(lines)
        lines = [line for line in lines if not line.aside or _crosses(line, y_range)]
        return {
            **{key: getattr(self, key) for key in ("title", "caption", "alert", "rows", "log_x")},
            "x_label": self.x_label,
            "x_range": self.x_range,
            "y_range": y_range,
            "lines": [
                {"name": line.name, "role": line.role, "x": _listed(line.x), "y": _listed(line.y)}
                for line in lines
            ],
        }

    def _y_range(self, lines: Sequence[Line]) -> tuple[float, float] | None:
        if self.rows:
            return len(self.rows) - 0.5, -0.5
        values = np.concatenate([[], *(np.ravel(line.y) for line in lines if not line.aside)])
        values = values[np.abs(values) < 1e300]
        if not len(values):
            return None
        low, high = float(values.min()), float(values.max())
        half = (0.5 + _MARGIN) * (max(high - low, self.least_span) or abs(low) or 1.0)
        return (low + high) / 2 - half, (low + high) / 2 + half


@dataclass(frozen=True)
class Grid:
    """A table of text. The cells at the (row, column) places in `abnormal` are marked."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    abnormal: frozenset[tuple[int, int]] = frozenset()


@dataclass(frozen=True)
class Section:
    title: str
    charts: Sequence[Chart] = ()
    notes: Sequence[str] = ()
    grid: Grid | None = None


def reading_role(points: int, samples: float) -> Role:
    """Dots, unless the readings were thinned to their extremes, which only a line fills in."""
    return "band" if samples > 1.5 * points else "reading"


def time_unit(span_s: float) -> tuple[str, float]:
    """The largest unit of which `span_s` holds several, and its length in seconds."""
    return next((unit for unit in _TIME_UNITS if span_s >= 4 * unit[1]), _TIME_UNITS[-1])


def title_of(tag: str, entry: Tag) -> str:
    name = f"{tag}: {entry.description}" if entry.description else tag
    return f"{name} ({entry.unit})" if entry.unit else name


def _crosses(line: Line, ends: tuple[float, float] | None) -> bool:
    y = np.asarray(line.y)
    return ends is not None and bool(((ends[0] <= y) & (y <= ends[1])).any())


def _listed(values: ArrayLike) -> list[float | None]:
    """Seven digits keep a page small, and JSON has no NaN."""
    return [float(f"{v:.7g}") if math.isfinite(v) else None for v in np.ravel(values).tolist()]
