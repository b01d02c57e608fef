"""How long control may need to show its effect on a variable, from the model's step response."""

from collections.abc import Mapping

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.estimation.disturbance_states import linearise
from steadyloop.scan.tuning import tuning_of

_DOUBLINGS = 15  # the response is followed for 1, 2, 4 ... 16,384 samples
_CHANCES = 2  # times the plant's or the plan's own time, so that a slow start raises nothing
_LEAST_LOOP_GAIN = 0.01  # a pump at rest has no gain at all, and must not be waited on for ever


class Patience:
    def __init__(self, spec: UnitSpec) -> None:
        self._spec, process = spec, spec.process
        nx, directions = len(process.states), np.eye(len(process.w_nominal))[:, process.inputs]
        AB, CD = linearise(process, directions)
        power, responses = np.vstack([AB, np.eye(directions.shape[1], AB.shape[1], nx)]), []
        with np.errstate(all="ignore"):
            for _ in range(_DOUBLINGS):
                responses.append(np.abs(CD @ power[:, nx:]))
                power = power @ power
        # By doubling, sensor and input. One that has overflowed belongs to an unstable plant.
        self._responses = np.nan_to_num(responses, nan=1e100, posinf=1e100).clip(max=1e100)

    def seconds(self, tag: str, band: float, settings: Mapping[str, float]) -> float:
        """Twice the longest of three times.

        They are the prediction horizon, the time that the inputs need to move `tag` by `band`, and
        under PID, the time constant of its loop's integral action.
        """
        spec, config = self._spec, self._spec.config
        responses = self._responses[:, [*spec.measurements].index(tag)]
        moved = responses @ (spec.process.input_high - spec.process.input_low) >= band
        scans = max(tuning_of(spec).horizon.steps, 2 ** int(moved.argmax()))
        time_s = scans * config.sample_time_s
        if config.controller.type == "pid" and (loop := config.controller.loops.get(tag)):
            gain = settings[f"Tuning.{tag}_Kp"] * responses[-1, [*spec.inputs].index(loop.input)]
            integral_s = settings[f"Tuning.{tag}_tau_i"] * (1 + 1 / max(gain, _LEAST_LOOP_GAIN))
            time_s = max(time_s, float(integral_s))
        return _CHANCES * time_s
