"""The closed loop with no network and no waiting."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from steadyloop.config.spec import UnitSpec
from steadyloop.errors import RunError
from steadyloop.scan.types import ScanInputs, ScanOutputs
from steadyloop.scan.unit import Unit
from steadyloop_sim.operator import Operator
from steadyloop_sim.plant import Plant
from steadyloop_sim.scenario import Scenario


@dataclass(frozen=True, slots=True)
class Step:
    """One scan, the truth behind its readings, how long it took, and the true level to classify."""

    time_s: float
    outputs: ScanOutputs
    truth: dict[str, float]
    scan_seconds: float
    level: float = math.nan


class Simulation:
    """Iterate over it, once, for a scan at each sample time before the scenario's end.

    A `unit` that has not scanned yet saves building one.
    """

    def __init__(
        self, spec: UnitSpec, scenario: Scenario, seed: int = 0, unit: Unit | None = None
    ) -> None:
        self._sample_time_s = spec.config.sample_time_s
        self._unit = unit or Unit(spec, stopwatch=time.perf_counter)
        self._classified = spec.config.classifier and spec.config.classifier.parameter
        self._plant = Plant(spec, scenario, seed)
        self._operator = Operator(spec, scenario)
        self.scans = max(math.ceil(scenario.duration_s / self._sample_time_s - 1e-9), 1)

    def __iter__(self) -> Iterator[Step]:
        plant = self._plant
        for k in range(self.scans):
            time_s = round(k * self._sample_time_s, 9)
            try:
                plant.advance_to(time_s)
            except ArithmeticError as error:
                raise RunError(
                    f"the simulated plant ran away at {plant.time_s:g} s: {error}"
                ) from error
            inputs, commands = ScanInputs(plant.read()), self._operator.commands(time_s)
            started = time.perf_counter()
            outputs = self._unit.scan(inputs, commands)
            seconds = time.perf_counter() - started
            plant.commands |= {tag: demand.value for tag, demand in outputs.write.items()}
            level = plant.level(self._classified) if self._classified else math.nan
            yield Step(time_s, outputs, plant.truth() | plant.true_inputs(), seconds, level)
