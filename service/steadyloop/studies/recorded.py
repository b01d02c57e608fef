"""A journal's scans as they were recorded, with nothing computed again.

What the journal does not hold, such as the evidence for a fault or the time that a scan took, is
NaN or left out.
"""

import json
import math
from collections import deque

import numpy as np

from steadyloop.config.schema import UnitConfig
from steadyloop.config.spec import UnitSpec
from steadyloop.diagnosis.classifier import Classification
from steadyloop.diagnosis.interface import Finding, Verdict
from steadyloop.journal.store import Journal, RunEntry, ScanEntry
from steadyloop.model.definition import Model
from steadyloop.scan.alarms import alarm_names
from steadyloop.scan.settings import Settings
from steadyloop.scan.types import Mode, ScanOutputs, Status

_ALARM_LAG_S = 0.05  # the front dates an alarm a moment after the scan that raised it


def names_only(config: UnitConfig) -> Model:
    """A model with this unit's inputs and disturbances, which is all that showing a run takes."""
    inputs, disturbances = (
        {entry.of or tag: entry.range[0] for tag, entry in group.items()}
        for group in (config.inputs, config.disturbances)
    )
    state = "x" * (1 + max(map(len, inputs | disturbances), default=0))
    return Model(
        time_unit="s",
        states={state: 0.0},
        inputs=inputs,
        disturbances=disturbances,
        equations=lambda _symbols: {f"d{state}/dt": 0.0},
    )


class RecordedRun:
    """Give it a run's scans in order, from `first` on."""

    def __init__(self, spec: UnitSpec, run: RunEntry, first: ScanEntry, journal: Journal) -> None:
        self._spec, self._keys = spec, run.output_keys
        self._faults = [
            key.removeprefix("Faults.").removesuffix(".Active")
            for key in self._keys
            if key.startswith("Faults.") and key.endswith(".Active")
        ]
        initial = Settings(spec, has_equations=False).values
        self._known = initial.keys()
        # Where the run's start has been pruned, so have the commands that changed its settings.
        self._settings = dict(initial) if first.number == 0 else {}
        names = alarm_names(spec, self._faults)
        rows = journal.query("SELECT unix_time, name, active, message FROM alarms ORDER BY id")
        self._coming = deque(row for row in rows if row[1] in names)
        self._alarms: dict[str, str] = {}

    def outputs(self, entry: ScanEntry) -> ScanOutputs:
        at = dict(zip(self._keys, np.frombuffer(entry.outputs, "<f8").tolist(), strict=True))
        extra, groups = json.loads(entry.extra or "{}"), self._spec.groups
        changes = {command[0]: command[1] for command in extra.get("commands", ())} | at
        self._settings = self._settings | {k: v for k, v in changes.items() if k in self._known}

        def leaf(name: str) -> dict[str, float]:
            keys = {tag: f"{group}.{tag}.{name}" for tag, group in groups.items()}
            return {tag: at[key] for tag, key in keys.items() if key in at}

        values, stood_in = leaf("Value"), extra.get("substituted", ())
        substitutes = {t: v for t, v in values.items() if f"{groups[t]}.{t}.Value" in stood_in}
        return ScanOutputs(
            mode=Mode(int(at["Mode.Actual"])),
            reason=extra.get("reason", ""),
            heartbeat=False,
            write={},
            values=values | dict.fromkeys(substitutes, math.nan),
            substitutes=substitutes,
            statuses={tag: Status(int(status)) for tag, status in leaf("Status").items()},
            estimates=leaf("Estimate"),
            proposed=leaf("Proposed"),
            plan=None,
            verdict=Verdict({name: _finding(at, f"Faults.{name}") for name in self._faults}),
            alarms=self._alarms_at(entry.time_us / 1e6),
            classification=self._classification(at),
            tuner=None,
            settings=self._settings,
            solve_failed=extra.get("solve_late", False),
            solve_late=extra.get("solve_late", False),
            seconds={"control": math.nan},
            working=leaf("WorkingSetpoint"),
        )

    def _alarms_at(self, unix_time: float) -> dict[str, str]:
        while self._coming and self._coming[0][0] <= unix_time + _ALARM_LAG_S:
            _, name, active, message = self._coming.popleft()
            self._alarms = {n: text for n, text in self._alarms.items() if n != name}
            if active:
                self._alarms[name] = message
        return self._alarms

    def _classification(self, at: dict[str, float]) -> Classification | None:
        if (classifier := self._spec.config.classifier) is None:
            return None
        return Classification(at[f"Classifier.{classifier.parameter}.Level"], (), False)


def _finding(at: dict[str, float], key: str) -> Finding:
    accommodated = at.get(f"{key}.Accommodated") == 1
    return Finding(at[f"{key}.Active"] == 1, at[f"{key}.Magnitude"], accommodated=accommodated)
