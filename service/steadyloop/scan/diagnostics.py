"""Runs a unit's diagnosis methods, and makes one verdict of them.

A method that runs alone gives the verdict. Each would read another's fault as one of its own, so
with several, the GLR bank decides: their faults all join it, and their alarms prompt it to look.
"""

from collections.abc import Mapping
from dataclasses import replace

from steadyloop.config.spec import UnitSpec
from steadyloop.diagnosis.detection import Thresholds, risk_per_scan
from steadyloop.diagnosis.explicit import ExplicitDetector
from steadyloop.diagnosis.finding import UNANTICIPATED, Finding, Verdict
from steadyloop.diagnosis.glr import MEMORY_WINDOWS, GlrBank, GlrSettings
from steadyloop.diagnosis.sensor_bias import SensorBiasDetector
from steadyloop.estimation.interface import Sample
from steadyloop.estimation.tracker import FilterChoice
from steadyloop.model.arrays import Array
from steadyloop.scan.faults import listed_faults
from steadyloop.scan.types import Status

_BIAS_WALK = 0.15  # of the sensor's noise, a sample


class Diagnostics:
    """`memory` is the most samples that a verdict can reach back."""

    def __init__(self, spec: UnitSpec, choice: FilterChoice) -> None:
        config, process = spec.config.diagnosis, spec.process
        self.faults = listed_faults(spec)
        self._explicit = self._bias = self._bank = None
        self._watched = config.explicit.parameters if config.explicit else []
        self._scales = config.explicit.scales if config.explicit else {}
        self._sensors = spec.bias_sensors
        self._reported: set[str] = set()
        self.memory = 0

        if explicit := config.explicit:
            with spec.blame("diagnosis.explicit.parameters"):
                self._explicit = ExplicitDetector(
                    process,
                    explicit.parameters,
                    explicit.window,
                    explicit.newton_steps,
                    explicit.scales,
                )
        walks = {}
        if config.bias and self._sensors:
            faults = [self.faults[f"{tag}_bias"] for tag in self._sensors]
            usual = {tag: _BIAS_WALK * spec.measurements[tag].noise for tag in self._sensors}
            sizes = [config.bias.walk.get(*pair) for pair in usual.items()]
            with spec.blame("diagnosis.bias.sensors"):
                self._bias = SensorBiasDetector(process, faults, sizes, config.drift, choice)
            walks = {f"{tag}_bias": walk for tag, walk in config.bias.walk.items()}
        if glr := config.bank:
            kind = glr.estimator or ("ukf" if self._bias and choice.kind == "ekf" else choice.kind)
            settings = GlrSettings(
                window=glr.window,
                risk=risk_per_scan(glr.false_alarms_per_day, spec.config.sample_time_s),
                choice=replace(choice, kind=kind),
                steps_per_scan=glr.steps_per_scan,
                guard=glr.guard,
                abrupt=glr.abrupt,
                drift=config.drift,
                walks=walks | glr.walk,
                drifting=[f"{tag}_bias" for tag in config.bias.sensors] if config.bias else (),
            )
            self._bank = GlrBank(process, [*self.faults.values()], settings)
            self._smallest = glr.min_size
            self.memory = 2 * MEMORY_WINDOWS * glr.window
        self.names = (*self.faults, *([UNANTICIPATED] if self._bank else []))
        self.verdict = Verdict(dict.fromkeys(self.names, Finding()))

    def step(self, sample: Sample, x: Array, settings: Mapping[str, float]) -> Verdict:
        """Take in a sample as it was read. `x` is the latest estimate of the state."""
        findings: dict[str, Finding] = {}
        if self._explicit:
            thresholds = [settings[f"Tuning.{name}_threshold"] for name in self._watched]
            findings |= self._explicit.step(sample, x, thresholds)
        if self._bias:
            findings |= self._bias.step(
                sample, [settings[f"Tuning.{tag}_bias_threshold"] for tag in self._sensors]
            )
        if self._bank is None:
            self.verdict = Verdict(findings)
            return self.verdict
        hint = any(
            f.active and not self.verdict.findings[name].active for name, f in findings.items()
        )
        limits = Thresholds(*(settings[f"Tuning.{test}_threshold"] for test in Thresholds._fields))
        verdict = self._bank.step(sample, limits, hint)
        self.verdict = replace(verdict, findings=self._large_enough(verdict, sample, settings))
        return self.verdict

    def statuses(self, validated: Mapping[str, Status]) -> dict[str, Status]:
        """The instruments' health, with what diagnosis knows added to what validation saw."""
        statuses = dict(validated)
        for name, fault in self.faults.items():
            instrument = fault.kind != "change" and statuses[fault.target] is not Status.FAILURE
            if instrument and self.verdict.findings[name].active:
                statuses[fault.target] = (
                    Status.FAILURE if fault.kind == "stuck" else Status.OFF_SPECIFICATION
                )
        return statuses

    def restore(self, fault: str, magnitude: float) -> None:
        """Before the first sample: take `fault` to stand, as it did before a restart."""
        if method := self._bank or self._explicit or self._bias:
            method.restore(fault, magnitude)
            self._reported.add(fault)
            self.verdict = Verdict({**self.verdict.findings, fault: Finding(True, magnitude)})

    def clear(self, fault: str) -> None:
        """Only the bank remembers: the other methods judge each scan afresh."""
        if self._bank:
            self._bank.clear(fault)

    def _large_enough(
        self, verdict: Verdict, sample: Sample, settings: Mapping[str, float]
    ) -> dict[str, Finding]:
        """Leave out faults that are certain, but too small for the user to mind."""
        findings, reported = dict(verdict.findings), set()
        for name, fault in self.faults.items():
            finding = findings[name]
            if not finding.active:
                continue
            nominal = float(sample.w[fault.slot]) if fault.kind == "change" else 0.0
            smallest = self._smallest.get(name, 0.0)
            if fault.kind == "change" and fault.target in self._watched:
                scale = self._scales.get(fault.target, abs(nominal))
                smallest = settings[f"Tuning.{fault.target}_threshold"] * scale
            elif fault.kind == "bias" and fault.target in self._sensors:
                smallest = settings[f"Tuning.{name}_threshold"]
            if fault.kind == "stuck" or abs(finding.magnitude - nominal) >= smallest / (
                1 + (name in self._reported)
            ):
                reported.add(name)
            else:
                findings[name] = finding._replace(active=False, magnitude=0.0)
        self._reported = reported
        return findings
