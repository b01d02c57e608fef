"""Faults, evidence and times in plain words."""

import math

from steadyloop.config.spec import UnitSpec
from steadyloop.diagnosis.interface import UNANTICIPATED, Finding
from steadyloop.scan.types import Mode, ScanOutputs, Status

MODE_MEANINGS = {
    Mode.MONITOR: "It diagnoses, and does not control.",
    Mode.SHADOW: "It works out its moves, and does not write them.",
    Mode.MANUAL: "It writes the operator's values.",
    Mode.AUTO: "It is in control.",
    Mode.FALLBACK: "PI loops stand in for NMPC.",
    Mode.SHED: "It writes nothing: the PLC is in control.",
}

_NOISES = 2.0
_STATUSES = {
    Status.FAILURE: "Failed",
    Status.CHECK_FUNCTION: "Out of cascade",
    Status.OFF_SPECIFICATION: "Off specification",
    Status.MAINTENANCE_REQUIRED: "Needs maintenance",
}


def fault_sentence(spec: UnitSpec, fault: str, size: float, nominal: float | None = None) -> str:
    """What is wrong. `nominal` replaces a changed parameter's configured value."""
    if fault == UNANTICIPATED:
        return "The plant departs from its model in a way that no listed fault explains."
    target, _, kind = fault.rpartition("_")
    if kind == "change":
        was = spec.parameters.get(target, math.nan) if nominal is None else nominal
        share = f" ({size / was - 1:+.0%})" if was else ""
        about = spec.config.descriptions.get(target)
        subject = f"{about} ({target})" if about else f"The parameter {target}"
        return f"{subject} has changed from {was:.3g} to {size:.3g}{share}."
    entry = spec.tags.get(target)
    name = f"{target} ({entry.description})" if entry and entry.description else target
    unit = f" {entry.unit}" if entry and entry.unit else ""
    if kind == "stuck":
        size = min(max(size, entry.range[0]), entry.range[1]) if entry else size
        return f"The actuator {name} is stuck at {size:.3g}{unit}."
    amount = f"{abs(size):.3g}{unit}"
    if kind == "bias":
        return f"The sensor {name} reads {amount} too {'high' if size > 0 else 'low'}."
    return f"The actuator {name} gives {amount} {'more' if size > 0 else 'less'} than it is told."


def evidence_sentence(spec: UnitSpec, fault: str, finding: Finding) -> str:
    """Why the fault is believed. Which statistic it has depends on the method that found it."""
    statistic, threshold = finding.statistic, finding.threshold
    if not statistic > 0:
        return "It was found earlier, and the latest data add no evidence."
    explicit = spec.config.diagnosis.explicit
    target, _, kind = fault.rpartition("_")
    if target not in {
        "change": explicit.parameters if explicit else [],
        "bias": spec.bias_sensors,
    }.get(kind, []):
        times = (
            f"{statistic / threshold:.2g} times" if statistic < 100 * threshold else "far more than"
        )
        text = f"The evidence is {times} what is needed to raise this fault."
    elif fault.endswith("_change"):
        text = f"The readings put the change at {statistic:.1%}; the threshold is {threshold:.1%}."
    else:
        text = f"The readings put the bias at {statistic:.3g}; the threshold is {threshold:.3g}."
    if math.isnan(finding.age):
        return text
    return f"{text} It began about {duration(finding.age * spec.config.sample_time_s)} ago."


def action_sentence(fault: str, finding: Finding) -> str:
    """What control does about a fault."""
    if not finding.accommodated:
        return "It is left to feedback."
    if fault.endswith("_stuck"):
        return "The other inputs work around it. It is still commanded, so a repair will be seen."
    return "The reading is corrected." if fault.endswith("_bias") else "The model allows for it."


def tag_alert(spec: UnitSpec, tag: str, outputs: ScanOutputs) -> str:
    """What is abnormal about a tag, if anything."""
    if status := outputs.statuses[tag]:
        return _STATUSES[status]
    value, key = outputs.estimates.get(tag, math.nan), f"{spec.groups[tag]}.{tag}"
    # A variable that rides its limit is within its noise of it, on either side.
    noise = _NOISES * spec.measurements[tag].noise if tag in spec.measurements else 0.0
    if value - noise > outputs.settings.get(f"{key}.High", math.inf):
        return "Above its limit"
    below = value + noise < outputs.settings.get(f"{key}.Low", -math.inf)
    return "Below its limit" if below else ""


def duration(seconds: float) -> str:
    for name, length, until in (("ms", 1e-3, 1.0), ("s", 1.0, 120.0), ("min", 60.0, 7200.0)):
        if 0 < seconds < until:
            return f"{float(f'{seconds / length:.3g}'):g} {name}"
    return f"{float(f'{seconds / 3600:.3g}'):g} h" if seconds else "0 s"
