"""A unit's PID loops and uncertain inputs, in the terms that polynomial chaos works in."""

from collections.abc import Mapping

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.config.study_tables import Classifier
from steadyloop.diagnosis.classifier import Levels
from steadyloop.model.arrays import Array
from steadyloop.uncertainty.basis import Basis
from steadyloop.uncertainty.closed_loop import ClosedLoop
from steadyloop.uncertainty.stationary import Redrawn


class LoopModels:
    def __init__(self, spec: UnitSpec) -> None:
        self._spec, self._loops = spec, spec.config.controller.loops
        self.tags = [*spec.inputs, *spec.measurements]
        """The closed loop's signals."""
        sensors, inputs = [*spec.measurements], [*spec.inputs]
        pairs = [
            (sensors.index(tag), inputs.index(loop.input)) for tag, loop in self._loops.items()
        ]
        self.loop = ClosedLoop(spec.process, pairs)

    def number_of(self, tag: str | None) -> int:
        """The place of the loop on `tag`; the first loop's for None."""
        return [*self._loops].index(tag) if tag else 0

    def tag_of(self, number: int) -> str:
        return [*self._loops][number]

    def sign_of(self, tag: str) -> float:
        return 1.0 if self._loops[tag].action == "reverse" else -1.0

    def tuning(self, settings: Mapping[str, float]) -> Array:
        return np.array(
            [
                [
                    settings[f"CV.{tag}.Setpoint"],
                    settings[f"Tuning.{tag}_Kp"] * self.sign_of(tag),
                    settings[f"Tuning.{tag}_tau_i"] or np.inf,
                    settings[f"Tuning.{tag}_tau_d"],
                    *(settings[f"MV.{loop.input}.{leaf}"] for leaf in ("Low", "High", "MaxMove")),
                ]
                for tag, loop in self._loops.items()
            ]
        )

    def uncertain(self, order: int) -> tuple[Basis, list[int], Array, Array]:
        """For the [uncertain] inputs: a basis, slots in w, means, and one sd of each as a w."""
        process, inputs = self._spec.process, self._spec.config.uncertain
        slots = [process.slot[name] for name in inputs]
        means = [
            process.w_nominal[slot] if entry.mean is None else entry.mean
            for slot, entry in zip(slots, inputs.values(), strict=True)
        ]
        spreads = [
            entry.spread * process.direction(slot)
            for slot, entry in zip(slots, inputs.values(), strict=True)
        ]
        with self._spec.blame("uncertain"):
            basis = Basis([entry.distribution for entry in inputs.values()], order)
        return basis, slots, np.array(means), np.array(spreads)

    def levels(self, config: Classifier) -> tuple[Redrawn, Levels]:
        spec, count = self._spec, len(config.levels)
        hold = max(round(config.hold_s / spec.config.sample_time_s), 1)
        model = Redrawn(
            self.loop, spec.process.slot[config.parameter], hold, config.distribution, config.order
        )
        sensor = spec.measurements.get(config.signal)
        return model, Levels(
            config.levels,
            config.means or config.levels,
            config.spreads or [config.spread] * count,
            self.tags.index(config.signal),
            sensor.noise if sensor else 0.0,
            config.relative_noise,
        )
