"""A scan's outputs by the names of their nodes, below the unit's."""

import math

from steadyloop.config.spec import UnitSpec
from steadyloop.scan.heading import LEAVES, tag_targets
from steadyloop.scan.types import Margin, ScanOutputs


def readout(spec: UnitSpec, outputs: ScanOutputs) -> dict[str, float | str]:
    values: dict[str, float | str] = {
        **outputs.settings,
        "Mode.Actual": outputs.mode,
        "Mode.Reason": outputs.reason,
    }
    for tag, group in spec.groups.items():
        if tag not in outputs.values:  # a journal's earlier run may have had fewer sensors
            continue
        values[f"{group}.{tag}.Value"] = outputs.substitutes.get(tag, outputs.values[tag])
        values[f"{group}.{tag}.Status"] = outputs.statuses[tag]
        if group == "MV":
            values[f"MV.{tag}.Proposed"] = outputs.proposed.get(tag, math.nan)
        elif group != "DV":
            values[f"{group}.{tag}.Estimate"] = outputs.estimates[tag]
    for tag in spec.config.controlled if spec.robust_to else ():
        margin = outputs.margins.get(tag, Margin())
        values |= {f"CV.{tag}.LowMargin": margin.low, f"CV.{tag}.HighMargin": margin.high}

    values |= {f"CV.{tag}.WorkingSetpoint": outputs.setpoint(tag) for tag in spec.setpoints}

    verdict = outputs.verdict
    for fault, finding in verdict.findings.items():
        values[f"Faults.{fault}.Magnitude"] = finding.magnitude
        values[f"Faults.{fault}.Statistic"] = finding.statistic
        values[f"Faults.{fault}.Threshold"] = finding.threshold
        values[f"Faults.{fault}.Suspected"] = finding.suspected
        values[f"Faults.{fault}.Age"] = finding.age * spec.config.sample_time_s
        values[f"Faults.{fault}.Accommodated"] = finding.accommodated
        values[f"Faults.{fault}.Active"] = finding.active
    values["Diagnosis.Verdict"] = verdict.describe()
    for test, pair in verdict.tests.items():
        for leaf, value in zip(("Statistic", "Threshold"), pair, strict=True):
            values[f"Diagnosis.{test.capitalize()}.{leaf}"] = value

    if (result := outputs.classification) and (classifier := spec.config.classifier):
        leaves = {"Level": result.level, "Holding": result.holding}
        leaves |= {f"Probability{i}": p for i, p in enumerate(result.probabilities, 1)}
        values |= {f"Classifier.{classifier.parameter}.{leaf}": v for leaf, v in leaves.items()}
    if outputs.tuner is not None:
        values["SelfTuning.State"] = outputs.tuner
    return values


def target_readout(spec: UnitSpec, outputs: ScanOutputs) -> dict[str, float | str]:
    """The nodes of the steady-state target, which the journal does not keep."""
    reason = outputs.heading.reason
    values: dict[str, float | str] = {"SteadyState.Found": not reason, "SteadyState.Reason": reason}
    for tag, target in tag_targets(spec, outputs).items():
        for leaf, value in zip(LEAVES, target, strict=True):
            if leaf != "GivenUp" or tag not in spec.inputs:
                values[f"{spec.groups[tag]}.{tag}.{leaf}"] = value
    return values


def substituted_keys(spec: UnitSpec, outputs: ScanOutputs) -> list[str]:
    """The nodes whose value is a stand-in for a reading."""
    return [f"{spec.groups[tag]}.{tag}.Value" for tag in outputs.substitutes]
