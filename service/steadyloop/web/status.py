"""A unit's state in one line of plain text."""

from steadyloop.config.spec import UnitSpec
from steadyloop.scan.types import ScanOutputs


def status_line(spec: UnitSpec, outputs: ScanOutputs) -> str:
    def reading(tag: str) -> str:
        return f"{tag} {outputs.values[tag]:#.4g} {spec.tags[tag].unit}".rstrip()

    def held(tag: str) -> str:
        if tag in spec.setpoints:
            return f"{reading(tag)} (setpoint {outputs.setpoint(tag):.4g})"
        return reading(tag)

    verdict = outputs.verdict
    level = []
    if (result := outputs.classification) and spec.config.classifier:
        holding = " (held)" if result.holding else ""
        level = [f"{spec.config.classifier.parameter} level {result.level:g}{holding}"]
    shown = (spec.config.controlled or spec.measurements, spec.inputs)
    return " | ".join(
        [
            f"{outputs.mode.label}: {outputs.reason}" if outputs.reason else outputs.mode.label,
            *(", ".join(map(held, tags)) for tags in shown if tags),
            *level,
            f"FAULT {verdict.describe()}" if verdict.standing else verdict.describe(),
            *(f"ALARM {message}" for message in outputs.alarms.values()),
        ]
    )
