"""Sees whether control has got worse under an accommodation.

The measure is the sum of the squared errors of the controlled variables, each against its span. An
accommodation is on probation for ten windows from when it starts or grows. It fails if, for a whole
window on end, the RMS error is more than twice the worst that the window before it had seen.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from steadyloop.config.spec import UnitSpec
from steadyloop.model.arrays import Array

_WINDOWS = 10
_WORSE = 2.0
_HARMLESS = 0.02  # of a span
_GROWN = 1.25


@dataclass
class _Trial:
    size: float
    bar: float
    scans_left: int
    worse_for: int = 0


class Probation:
    def __init__(self, spec: UnitSpec) -> None:
        bank, places = spec.config.diagnosis.bank, [*spec.measurements]
        self._window = bank.window if bank else 0
        self._tags = [
            (f"CV.{tag}.Setpoint", places.index(tag), spec.tags[tag].span)
            for tag, cv in spec.config.controlled.items()
            if cv.weight != 0 and cv.setpoint is not None
        ]
        limited = [
            *(f"MV.{tag}" for tag in spec.inputs),
            *(f"CV.{t}" for t in spec.config.controlled),
        ]
        self._limits = [f"{owner}.{leaf}" for owner in limited for leaf in ("Low", "High")]
        self._errors: deque[float] = deque(maxlen=self._window)
        self._settings: Mapping[str, float] = {}
        self._trials: dict[str, _Trial] = {}

    def failed(
        self, sizes: Mapping[str, float], y: Array, settings: Mapping[str, float], judged: bool
    ) -> list[str]:
        """Take in a scan in which `sizes` act. One that is not `judged` counts against none."""
        readings = y.tolist()
        errors = ((readings[i] - settings[key]) / span for key, i, span in self._tags)
        error = sum(e * e for e in errors if e == e)  # a missing reading adds nothing
        self._errors.append(error)
        before, self._settings = self._settings, settings
        if not (sizes or self._trials):
            return []
        bar = _WORSE**2 * max(*self._errors, _HARMLESS**2)
        retargeted = any(before.get(key) != settings[key] for key, _, _ in self._tags)
        if any(before.get(key) != settings.get(key) for key in self._limits):
            for ended in self._trials.values():  # what follows may be the new limit's doing
                ended.scans_left = 0
        self._trials = {name: t for name, t in self._trials.items() if name in sizes}
        for name, size in sizes.items():
            trial = self._trials.get(name)
            if trial is None:
                trial = self._trials[name] = _Trial(abs(size), bar, _WINDOWS * self._window)
            elif abs(size) > _GROWN * trial.size:
                trial.bar = trial.bar if trial.scans_left > 0 else bar
                trial.size, trial.scans_left = abs(size), _WINDOWS * self._window
            if retargeted or not judged:
                trial.bar = max(trial.bar, bar)
            trial.scans_left -= 1
            worse = trial.scans_left > 0 and error > trial.bar
            trial.worse_for = trial.worse_for + 1 if worse else 0
        return [name for name, trial in self._trials.items() if trial.worse_for >= self._window]
