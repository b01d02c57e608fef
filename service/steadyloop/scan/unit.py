"""One unit and its scan: validate, estimate, diagnose, control, limit."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.estimation.disturbance_states import choose_disturbances
from steadyloop.estimation.interface import Sample
from steadyloop.estimation.observer import Estimate, Observer
from steadyloop.model.arrays import Array
from steadyloop.scan.diagnostics import Diagnostics
from steadyloop.scan.ladder import Ladder, Proposal
from steadyloop.scan.modes import WRITING, ModeMachine
from steadyloop.scan.settings import REQUESTED_MODE, Settings
from steadyloop.scan.types import Command, Demand, Mode, ScanInputs, ScanOutputs
from steadyloop.scan.validation import Readings, Validator


class Unit:
    """The same inputs and commands always give the same outputs. `stopwatch` only times them."""

    def __init__(self, spec: UnitSpec, stopwatch: Callable[[], float] = float) -> None:
        self.spec, self._stopwatch = spec, stopwatch
        self.settings = Settings(spec)
        estimator = spec.config.estimator
        with spec.blame("estimator.disturbance_states"):
            disturbances = choose_disturbances(spec.process, estimator.disturbance_states)
        self._validator = Validator(spec)
        self._diagnostics = Diagnostics(spec)
        self._observer = Observer(
            spec.process, disturbances, estimator.process_noise, estimator.response_scans
        )
        self._ladder = Ladder(spec, self.settings.values)
        self._modes = ModeMachine(latch=spec.config.return_after_shed == "operator")
        self._parameters = self._parameter_values()
        self._manual_keys = [f"MV.{tag}.Manual" for tag in spec.inputs]
        self.faults = tuple(self._diagnostics.findings)

    @np.errstate(all="ignore")  # every result is checked for being finite where it is used
    def scan(self, inputs: ScanInputs, commands: Iterable[Command] = ()) -> ScanOutputs:
        started = self._stopwatch()
        readings = self._validator.check(inputs, self._parameters)
        sample = readings.sample
        self._obey(commands, sample)
        requested = Mode(int(self.settings.values[REQUESTED_MODE]))

        estimate = self._observer.step(sample) if sample else None
        estimated = self._stopwatch()

        if sample and estimate:
            self._diagnostics.step(sample, estimate.x, self.settings.values)
        diagnosed = self._stopwatch()

        proposal = self._propose(requested, readings, estimate)
        controlled = self._stopwatch()

        demands = self._limit(proposal, sample)
        obstacle = readings.obstacle or proposal.obstacle
        self._modes.decide(requested, obstacle, proposal.fallback, blind=sample is None)
        write = demands if self._modes.actual in WRITING else {}
        self._validator.note_written(write)
        if not write or requested is Mode.MANUAL:
            self._ladder.stand_by()

        estimates = estimate.y.tolist() if estimate else [math.nan] * len(self.spec.measurements)
        return ScanOutputs(
            mode=self._modes.actual,
            reason=self._modes.reason,
            write=write,
            values=readings.values | {tag: demand.value for tag, demand in write.items()},
            statuses=readings.statuses,
            estimates=dict(zip(self.spec.measurements, estimates, strict=True)),
            proposed={tag: demand.value for tag, demand in demands.items()},
            findings=self._diagnostics.findings,
            settings=self.settings.values,
            iterations=proposal.iterations,
            solve_failed=proposal.solve_failed,
            seconds={
                "estimate": estimated - started,
                "diagnose": diagnosed - estimated,
                "control": controlled - diagnosed,
            },
        )

    def _obey(self, commands: Iterable[Command], sample: Sample | None) -> None:
        settings = self.settings
        if sample and self._modes.actual is not Mode.MANUAL:  # so that Manual starts with no bump
            settings.update(
                dict(zip(self._manual_keys, self._in_force(sample).tolist(), strict=True))
            )
        before = settings.values
        for command in commands:
            if settings.refusal(command) is None:
                settings.update({command.key: command.value})
                if command.key == REQUESTED_MODE:
                    self._modes.acknowledge()
        if settings.values is not before:
            self._ladder.configure(settings.values)
            self._parameters = self._parameter_values()

    def _propose(self, requested: Mode, readings: Readings, estimate: Estimate | None) -> Proposal:
        if readings.sample is None or readings.obstacle or requested is Mode.MONITOR:
            return Proposal()
        if requested is Mode.MANUAL:
            return Proposal(np.array([self.settings.values[key] for key in self._manual_keys]))
        proposal = self._ladder.propose(
            estimate, readings.sample.y, self._in_force(readings.sample)
        )
        if proposal.inputs is not None and not np.isfinite(proposal.inputs).all():
            return Proposal(obstacle="the controller's output is not finite")
        return proposal

    def _limit(self, proposal: Proposal, sample: Sample | None) -> dict[str, Demand]:
        if proposal.inputs is None or sample is None:
            return {}
        low, high = self._ladder.limits.reachable(self._in_force(sample))
        value = np.minimum(np.maximum(proposal.inputs, low), high)
        demands = map(Demand, value.tolist(), low.tolist(), high.tolist())
        return dict(zip(self.spec.inputs, demands, strict=True))

    def _in_force(self, sample: Sample) -> Array:
        """The read-back, taken inside the engineering range, which no command ever leaves."""
        process = self.spec.process
        return np.minimum(
            np.maximum(sample.w_now[process.inputs], process.input_low), process.input_high
        )

    def _parameter_values(self) -> Array:
        return np.array(
            [self.settings.values[f"Parameters.{name}"] for name in self.spec.parameters]
        )
