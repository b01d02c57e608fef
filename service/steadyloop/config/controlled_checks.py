"""What is wrong with the setpoints, ranks and schedules of a unit's controlled variables."""

from collections.abc import Iterator

from steadyloop.config.schema import UnitConfig


def controlled_problems(config: UnitConfig) -> Iterator[tuple[str, str]]:
    for tag, cv in config.controlled.items():
        key, limited = f"controlled.{tag}", cv.low is not None or cv.high is not None
        if cv.rank and not limited:
            yield f"{key}.rank", f"rank = {cv.rank} ranks limits; add low or high, or remove it"
        if cv.setpoint is None:
            for name in ("weight", "ramp_per_s", "schedule"):
                if getattr(cv, name):
                    yield f"{key}.setpoint", f"{name} needs a setpoint; add one, or remove {name}"
            if tag in config.controller.loops:
                yield f"{key}.setpoint", f"the loop on {tag} needs a setpoint; add one"
            elif not (limited or cv.linear_weight):
                yield f"{key}.setpoint", "give a setpoint, or a low or high limit to keep"
        free_s = 0.0
        for i, change in enumerate(cv.schedule, 1):
            if change.at_s < free_s:
                yield (
                    f"{key}.schedule[{i}].at_s",
                    f"{change.at_s:g} is before the end of the change above it, at {free_s:g} s",
                )
            free_s = change.at_s + change.ramp_s
            low, high = (
                entry.range if (entry := config.measurements.get(tag)) else [change.value] * 2
            )
            if not low <= change.value <= high:
                yield (
                    f"{key}.schedule[{i}].value",
                    f"{change.value:g} is outside the tag's range, {low:g} to {high:g}",
                )
