"""Reads the controller's objective and the inputs' limits from the live settings."""

from collections.abc import Iterable, Mapping

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc import Objective
from steadyloop.model.arrays import Array

_BACK_OFF = 0.05  # of a controlled variable's span


class Objectives:
    def __init__(self, spec: UnitSpec) -> None:
        self._config, self._inputs = spec.config, [*spec.inputs]
        self._ends = np.reshape([spec.tags[tag].range for tag in spec.config.controlled], (-1, 2)).T
        self._middles = {  # which stand in, with no weight, where there is no setpoint
            f"CV.{tag}.Setpoint": sum(spec.tags[tag].range) / 2 for tag in spec.config.controlled
        }

    def limits(self, settings: Mapping[str, float]) -> InputLimits:
        keys = ("MV.{}.Low", "MV.{}.High", "MV.{}.MaxMove")
        return InputLimits(*(_each(settings, key, self._inputs) for key in keys))

    def setpoint(self, settings: Mapping[str, float]) -> Array:
        return np.array([settings.get(key, middle) for key, middle in self._middles.items()])

    def only_setpoints_differ(self, a: Mapping[str, float], b: Mapping[str, float]) -> bool:
        changed = {key for key, value in b.items() if a.get(key) != value}
        return bool(changed) and changed <= self._middles.keys()

    def objective(
        self, settings: Mapping[str, float], dropped: frozenset[str], input_lost: bool
    ) -> Objective:
        """The `dropped` tags count for nothing."""
        cvs, mvs = self._config.controlled, self._inputs
        kept, setpoint = np.array([tag not in dropped for tag in cvs]), self.setpoint(settings)
        span = self._ends[1] - self._ends[0]
        if self._config.controller.type != "nmpc":
            # This is what PID loops amount to at rest: their setpoints, and no limits.
            looped = np.array([tag in self._config.controller.loops for tag in cvs])
            weight, none = kept * looped * (100 / span) ** 2, np.zeros(len(mvs))
            low, high = self._ends
            return Objective(
                setpoint, weight, 0 * span, low, high, 0 * span, none, none, none, none
            )
        low, high = _each(settings, "CV.{}.Low", cvs), _each(settings, "CV.{}.High", cvs)
        if input_lost:  # a plan that rides a limit would then cross it
            spared = np.where(
                [key in settings for key in self._middles], setpoint, (low + high) / 2
            )
            low = low + np.clip((spared - low) / 2, 0.0, _BACK_OFF * span)
            high = high - np.clip((high - spared) / 2, 0.0, _BACK_OFF * span)
        return Objective(
            setpoint=setpoint,
            weight=kept * _each(settings, "Tuning.{}_weight", cvs),
            linear_weight=kept * _each(settings, "Tuning.{}_linear_weight", cvs),
            low=low,
            high=high,
            limit_weight=kept * _each(settings, "Tuning.{}_limit_weight", cvs),
            move_weight=_each(settings, "Tuning.{}_move_weight", mvs),
            target=_each(settings, "Tuning.{}_target", mvs),
            target_weight=_each(settings, "Tuning.{}_target_weight", mvs),
            input_linear_weight=_each(settings, "Tuning.{}_linear_weight", mvs),
        )


def _each(settings: Mapping[str, float], key: str, tags: Iterable[str]) -> Array:
    return np.array([settings[key.format(tag)] for tag in tags])
