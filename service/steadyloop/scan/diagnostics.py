"""Runs a unit's diagnosis methods, and holds their latest findings."""

import math
from collections.abc import Mapping

from steadyloop.config.spec import UnitSpec
from steadyloop.diagnosis.explicit import ExplicitDetector
from steadyloop.diagnosis.finding import Finding
from steadyloop.estimation.interface import Sample
from steadyloop.model.arrays import Array


class Diagnostics:
    def __init__(self, spec: UnitSpec) -> None:
        self.findings: Mapping[str, Finding] = {}
        self._explicit = None
        if config := spec.config.diagnosis.explicit:
            with spec.blame("diagnosis.explicit.parameters"):
                self._explicit = ExplicitDetector(
                    spec.process,
                    config.parameters,
                    config.window,
                    config.newton_steps,
                    config.scales,
                )
            self._thresholds = [f"Tuning.{name}_threshold" for name in config.parameters]
            quiet = Finding(False, 0.0, math.nan, config.threshold)
            self.findings = dict.fromkeys(self._explicit.faults, quiet)

    def step(self, sample: Sample, x: Array, settings: Mapping[str, float]) -> None:
        if self._explicit:
            thresholds = [settings[key] for key in self._thresholds]
            self.findings = self._explicit.step(sample, x, thresholds)
