"""How long and how far a run was outside each limit, and the steady-state target at its end.

A simulation is judged on its true values, and a replay on its readings. Each scan stands for one
sample time, and is judged against the limits that were then in force.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from steadyloop.config.spec import UnitSpec
from steadyloop.display.chart import Grid, Section
from steadyloop.display.wording import duration
from steadyloop.scan.heading import tag_targets
from steadyloop.scan.types import Heading, ScanOutputs
from steadyloop.studies.simulate import Step


@dataclass
class _Record:
    """One limit. It counts as `set` once it is anything but an unstated end of the range."""

    tag: str
    side: str
    limit: float
    set: bool
    scans: int = 0
    largest: float = 0.0
    total: float = 0.0
    last: float = 0.0


class LimitsKept:
    def __init__(self, spec: UnitSpec) -> None:
        self._spec = spec
        self._records = {
            f"CV.{tag}.{side.capitalize()}": _Record(
                tag, side, end if stated is None else stated, stated is not None
            )
            for tag, cv in spec.config.controlled.items()
            for side, stated, end in zip(
                ("low", "high"), (cv.low, cv.high), spec.tags[tag].range, strict=True
            )
        }
        self._last: ScanOutputs | None = None

    def add(self, step: Step) -> None:
        outputs = self._last = step.outputs
        for key, record in self._records.items():
            if (limit := outputs.settings.get(key, record.limit)) != record.limit:
                record.limit, record.set = limit, True
            value = step.truth.get(record.tag, outputs.values.get(record.tag, math.nan))
            distance = value - limit if record.side == "high" else limit - value
            record.last = distance if 0 < distance < math.inf else 0.0
            if record.last:
                record.scans, record.total = record.scans + 1, record.total + distance
                record.largest = max(record.largest, distance)

    def as_dict(self) -> dict[str, Any]:
        config, limits = self._spec.config, dict[str, dict[str, Any]]()
        for record in (record for record in self._records.values() if record.set):
            limits.setdefault(record.tag, {})[record.side] = {
                "limit": record.limit,
                "rank": config.controlled[record.tag].rank,
                "time_outside_s": record.scans * config.sample_time_s,
                "max_distance": record.largest,
                "mean_distance": record.total / (record.scans or 1),
                "final_distance": record.last,
            }
        reason = (self._last.heading if self._last else Heading()).reason
        targets = tag_targets(self._spec, self._last) if self._last and not reason else {}
        return {
            "limits": limits,
            "targets": {
                tag: {
                    "target": target.value,
                    "binding_limit": target.binding.name.lower() if target.binding else None,
                    "given_up": target.given_up,
                    "shadow_price": target.price,
                }
                for tag, target in targets.items()
            },
            "no_target": reason or None,
        }


def limit_sections(result: Mapping[str, Any]) -> list[Section]:
    """The tables of a run's summary, for the terminal and the report."""
    sections = []
    if rows := [
        [
            f"{tag} {side} {kept['limit']:.6g}",
            str(kept["rank"] or ""),
            duration(kept["time_outside_s"]) if kept["time_outside_s"] else "never",
            *(f"{kept[f'{which}_distance']:.3g}" for which in ("max", "mean", "final")),
        ]
        for tag, sides in result["limits"].items()
        for side, kept in sides.items()
    ]:
        headings = ["Limit", "Rank", "Time outside", "Furthest", "Mean outside", "At the end"]
        sections.append(Section("Limits", grid=Grid(headings, rows)))
    title = "Steady-state target"
    if rows := [
        [
            tag,
            f"{round(at['target'], 8) + 0.0:.5g}",
            at["binding_limit"] or "",
            *(f"{at[k]:.3g}" if at["binding_limit"] else "" for k in ("given_up", "shadow_price")),
        ]
        for tag, at in result["targets"].items()
    ]:
        headings = ["Tag", "Target", "Limit that binds", "Given up by", "Shadow price"]
        shown = len(headings) if any(row[2] for row in rows) else 2
        grid = Grid(headings[:shown], [row[:shown] for row in rows])
        sections.append(Section(title, grid=grid))
    elif result["no_target"] not in (None, Heading().reason):
        sections.append(
            Section(title, notes=[f"There is no steady-state target: {result['no_target']}."])
        )
    return sections
