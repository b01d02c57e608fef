"""Plays a scenario's changes of setpoints and limits, as an operator would enter them."""

from steadyloop.config.spec import UnitSpec
from steadyloop.scan.settings import Settings
from steadyloop.scan.types import Command
from steadyloop_sim.scenario import OPERATOR_KINDS, Scenario

_LEAVES = {"setpoint": "Setpoint", "low_limit": "Low", "high_limit": "High"}


class Operator:
    def __init__(self, spec: UnitSpec, scenario: Scenario) -> None:
        self._events = [
            (f"{spec.groups[event.target]}.{event.target}.{_LEAVES[event.kind]}", event)
            for event in scenario.events(*OPERATOR_KINDS)
        ]
        settings = Settings(spec).values if self._events else {}
        self._initial = {key: settings[key] for key, _ in self._events}
        self._entered = self._initial

    def commands(self, time_s: float) -> list[Command]:
        """The settings that have changed since the last call."""
        before, self._entered = self._entered, dict(self._initial)
        for key, event in self._events:
            self._entered[key] = event.blend(self._entered[key], time_s)
        changes = [
            Command(key, value) for key, value in self._entered.items() if value != before[key]
        ]
        # Limits widen before they narrow, so that moving both never crosses them.
        return sorted(
            changes, key=lambda c: c.key.endswith(".Low" if c.value > before[c.key] else ".High")
        )
