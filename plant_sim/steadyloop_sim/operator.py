"""Plays a scenario's setpoint events, as an operator would enter them."""

from steadyloop.config.spec import UnitSpec
from steadyloop.scan.types import Command
from steadyloop_sim.scenario import Scenario


class Operator:
    def __init__(self, spec: UnitSpec, scenario: Scenario) -> None:
        self._events = scenario.events("setpoint")
        self._initial = spec.setpoints
        self._entered = self._initial

    def commands(self, time_s: float) -> list[Command]:
        """The setpoints that have changed since the last call."""
        before, self._entered = self._entered, dict(self._initial)
        for event in self._events:
            self._entered[event.target] = event.blend(self._entered[event.target], time_s)
        return [
            Command(f"CV.{tag}.Setpoint", value)
            for tag, value in self._entered.items()
            if value != before[tag]
        ]
