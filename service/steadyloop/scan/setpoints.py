"""Setpoints that move by themselves: along a schedule, or towards a new value at a rate.

A schedule writes `Setpoint`, as an operator would. The working setpoint follows `Setpoint` at
`RampRate`, and is what control holds. Both advance by counted samples, and only while the
controller drives the plant. When it takes over, a ramp starts from where the variable is.
"""

import math
from collections.abc import Mapping

import numpy as np

from steadyloop.config.schema import Controlled
from steadyloop.config.spec import UnitSpec
from steadyloop.model.arrays import Array

STOPPED = -1.0
"""The `TimeInSchedule` of a schedule that has ended, or that an operator has taken over from."""


def clock_key(tag: str) -> str:
    return f"CV.{tag}.TimeInSchedule"


def is_clock(key: str) -> bool:
    return key.startswith("CV.") and key.endswith(".TimeInSchedule")


def schedule_end_s(cv: Controlled) -> float:
    return cv.schedule[-1].at_s + cv.schedule[-1].ramp_s


def scheduled(cv: Controlled, times_s: Array) -> Array:
    """The schedule's setpoint at each time."""
    values = np.full(len(times_s), cv.setpoint)
    for change in cv.schedule:
        since = times_s - change.at_s
        share = (since / change.ramp_s).clip(0, 1) if change.ramp_s else since >= 0
        values = (1 - share) * values + share * change.value
    return values


class Setpoints:
    """`working` has the working setpoint of each tag with a ramp or a schedule."""

    def __init__(self, spec: UnitSpec) -> None:
        self._spec, self._dt = spec, spec.config.sample_time_s
        self.working: Mapping[str, float] = {
            tag: value for tag, value in spec.setpoints.items() if spec.config.controlled[tag].moves
        }
        self._ramps: dict[str, float] = {}
        self._clocks: dict[str, float] = {}

    def advance(self, settings: Mapping[str, float], elapsed: int) -> dict[str, float]:
        """The settings that schedules change, after so many samples in control."""
        changes = {}
        for tag in self.working:
            cv, key = self._spec.config.controlled[tag], clock_key(tag)
            if (time_s := settings.get(key, STOPPED)) < 0:
                self._clocks[tag] = STOPPED
                continue
            if time_s == self._clocks.get(tag):  # else it has just been written
                time_s = round(time_s + elapsed * self._dt, 9)
            changes[f"CV.{tag}.Setpoint"] = float(scheduled(cv, np.array([time_s]))[0])
            changes[key] = self._clocks[tag] = time_s if time_s < schedule_end_s(cv) else STOPPED
        return {key: value for key, value in changes.items() if value != settings[key]}

    def ramp(self, settings: Mapping[str, float], elapsed: int, y: Array | None) -> None:
        """Move the working setpoints. With no samples `elapsed` in control, start from `y`.

        `y` has every sensor's value, or is None if the controller is not about to act.
        """
        working = {}
        for tag in self.working:
            wanted, rate = settings[f"CV.{tag}.Setpoint"], settings.get(f"CV.{tag}.RampRate")
            start = self._ramps.pop(tag, math.nan)
            if not elapsed:
                start = math.nan if y is None else y.item([*self._spec.measurements].index(tag))
            if rate and math.isfinite(start):
                most = rate * self._dt * elapsed
                wanted = min(max(wanted, start - most), start + most)
            working[tag] = self._ramps[tag] = wanted
        self.working = working

    def ahead(self, settings: Mapping[str, float], setpoints: Array, steps: int) -> Array:
        """`setpoints`, one for each controlled tag, after each of the next `steps` samples."""
        path, later_s = np.tile(setpoints, (steps, 1)), self._dt * np.arange(1, steps + 1)
        for i, (tag, cv) in enumerate(self._spec.config.controlled.items()):
            if tag not in self.working:
                continue
            if (time_s := self._clocks.get(tag, STOPPED)) >= 0:
                path[:, i] = scheduled(cv, (time_s + later_s).round(9))
            if most := settings.get(f"CV.{tag}.RampRate", 0.0) * self._dt:
                value = self.working[tag]
                for k, wanted in enumerate(path[:, i].tolist()):
                    path[k, i] = value = min(max(wanted, value - most), value + most)
        return path
