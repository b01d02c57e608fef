"""Sensor faults by a UKF whose state is augmented with each watched sensor's bias.

    b' = b + noise        y = h(x) + b

All sensors, any number per quantity, are fused in that one filter. The random walk follows a slow
drift; a reading that jumps widens its bias's variance first, so a step is taken up at once. A bias
is a fault beyond its threshold and 5 standard deviations. Alone, the method blames the sensors for
whatever the model gets wrong, unless that error is declared as a drift or a second sensor gives it
away.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from steadyloop.diagnosis.finding import Fault, Finding
from steadyloop.errors import InputError
from steadyloop.estimation.disturbance_states import distinct, drift_spread, named_directions
from steadyloop.estimation.interface import Belief, Innovation, Sample
from steadyloop.estimation.tracker import FilterChoice, Tracker
from steadyloop.model.process import Process

_SIGNIFICANT = 5.0


class SensorBiasDetector:
    """`walks` is each bias's, and `drift` each declared model error's, sd a sample."""

    def __init__(
        self,
        process: Process,
        faults: Sequence[Fault],
        walks: Sequence[float],
        drift: Mapping[str, float],
        choice: FilterChoice,
    ) -> None:
        self._faults, self._nx = faults, len(process.states)
        directions = {name: named_directions(process)[name] for name in drift}
        directions |= {fault.name: fault.direction for fault in faults}
        seen = distinct(process, directions)
        if hidden := [fault.target for fault in faults if fault.name not in seen]:
            raise InputError(
                f"a bias on {', '.join(map(repr, hidden))} cannot be told from the states, the "
                "drifts and the other biases; watch fewer sensors here, and list the rest under "
                "diagnosis.glr.faults"
            )
        self._tracker = Tracker(process, directions.values(), replace(choice, kind="ukf"))
        self._walks = np.hstack([[*drift.values()], walks])
        self._spread = np.hstack([drift_spread(self._walks[: len(drift)]), walks])
        self._biases = range(self._nx + len(drift), self._tracker.system.size)
        self._sensors = [fault.slot - process.offsets.start for fault in faults]
        self._belief: Belief | None = None
        self._first_guess = np.zeros(len(self._walks))
        self._active = [False] * len(faults)

    def step(self, sample: Sample, thresholds: Sequence[float]) -> dict[str, Finding]:
        belief = self._belief = self._advance(sample) or self._belief
        findings = {}
        for i, (fault, threshold) in enumerate(zip(self._faults, thresholds, strict=True)):
            j = self._biases[i]
            bias, variance = (
                (float(belief.mean[j]), abs(belief.covariance[j, j])) if belief else (math.nan, 0.0)
            )
            raised = abs(bias) >= max(threshold, _SIGNIFICANT * math.sqrt(variance))
            self._active[i] = raised or (self._active[i] and abs(bias) >= threshold / 2)
            findings[fault.name] = Finding(
                self._active[i], bias if self._active[i] else 0.0, abs(bias), threshold
            )
        return findings

    def restore(self, fault: str, magnitude: float) -> None:
        i = [known.name for known in self._faults].index(fault)
        self._active[i], self._first_guess[self._biases[i] - self._nx] = True, magnitude

    def _advance(self, sample: Sample) -> Belief | None:
        tracker, belief = self._tracker, self._belief
        result = belief and tracker.advance(belief, sample, self._walks, exact_timing=False)
        if belief and result and (wider := self._widened(belief, result[2])):
            result = tracker.advance(wider, sample, self._walks, exact_timing=False)
        if result:
            return result[1]
        return tracker.start(
            sample, belief.mean[self._nx :] if belief else self._first_guess, self._spread
        )

    def _widened(self, belief: Belief, innovation: Innovation) -> Belief | None:
        squares = innovation.value[self._sensors] ** 2
        jumped = squares > _SIGNIFICANT**2 * innovation.covariance.diagonal()[self._sensors]
        if not jumped.any():
            return None
        variance = np.zeros(len(belief.mean))
        variance[self._biases] = squares * jumped
        return belief.widened(np.diag(variance))
