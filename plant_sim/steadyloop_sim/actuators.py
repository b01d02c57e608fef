"""What the valves and pumps make of their commands, and what their read-backs say.

A command passes through backlash and stiction, then a lag, and then gains any offset; a stuck input
ignores it. Only `move` lets time pass, so no result depends on how often it is asked for.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from steadyloop_sim.scenario import Event, Scenario


class Stroke(NamedTuple):
    """An actuator's path under one command: `aim + gap * exp(-t / lag_s)`."""

    aim: float
    gap: float = 0.0
    lag_s: float = math.inf

    def after(self, seconds: float) -> float:
        return self.aim + self.gap * math.exp(-seconds / self.lag_s)

    def later(self, seconds: float) -> "Stroke":
        """The rest of the path."""
        return self._replace(gap=self.after(seconds) - self.aim) if self.gap else self


class Actuators:
    """They start at rest at their `commands`."""

    def __init__(self, commands: Mapping[str, float]) -> None:
        self._aims = dict(commands)  # where backlash and stiction have left each one
        self._positions = dict(commands)  # and the lag after them
        self._events: list[Event] = []
        self._readback_events: list[Event] = []
        self._held: dict[int, float] = {}  # by event: where an input stuck or a read-back froze

    def schedule(self, scenario: Scenario) -> None:
        self._events = scenario.events("backlash", "stiction", "slow", "offset", "stuck")
        biases, failures = scenario.events("readback_bias"), scenario.events("readback_fails")
        self._readback_events = biases + failures
        kept = {id(event) for event in scenario.event}
        self._held = {key: value for key, value in self._held.items() if key in kept}

    def strokes(self, commands: Mapping[str, float], time_s: float) -> list[Stroke]:
        """Each one's path from where it is now, under the faults of `time_s`."""
        return [self._stroke(tag, command, time_s)[0] for tag, command in commands.items()]

    def move(self, commands: Mapping[str, float], time_s: float, seconds: float) -> None:
        """Follow those paths for `seconds`."""
        for tag, command in commands.items():
            stroke, offset = self._stroke(tag, command, time_s)
            self._aims[tag] = stroke.aim - offset
            self._positions[tag] = stroke.after(seconds) - offset

    def readbacks(self, commands: Mapping[str, float], time_s: float) -> dict[str, float]:
        """The commands, but for the read-backs' own faults. One freezes when first asked for."""
        values = dict(commands)
        for event in self._readback_events:
            if event.kind == "readback_bias":
                values[event.target] += event.blend(0.0, time_s)
            elif event.active(time_s):
                values[event.target] = self._hold(event, values[event.target], time_s)
        return values

    def _stroke(self, tag: str, command: float, time_s: float) -> tuple[Stroke, float]:
        """The path, and the offset that is part of it."""
        events = [e for e in self._events if e.target == tag and e.active(time_s)]
        if not events:
            return Stroke(command), 0.0
        sizes = {event.kind: event.blend(0.0, time_s) for event in events}
        offset = sum(event.blend(0.0, time_s) for event in events if event.kind == "offset")
        before, play = self._aims[tag], sizes.get("backlash", 0.0) / 2
        aim = min(max(before, command - play), command + play)
        if abs(aim - before) <= sizes.get("stiction", 0.0):
            aim = before
        stroke = Stroke(aim + offset)
        if lag_s := sizes.get("slow"):
            stroke = Stroke(aim + offset, self._positions[tag] - aim, lag_s)
        for event in events:
            if event.kind == "stuck":
                stroke = Stroke(self._hold(event, stroke.after(0.0), time_s))
        return stroke, offset

    def _hold(self, event: Event, value: float, time_s: float) -> float:
        return event.blend(self._held.setdefault(id(event), value), time_s)
