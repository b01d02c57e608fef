"""One unit and its scan: validate, diagnose, accommodate and estimate, adapt, control, limit."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.estimation.disturbance_states import choose_disturbances
from steadyloop.estimation.interface import Sample
from steadyloop.estimation.observer import Observer
from steadyloop.estimation.tracker import FilterChoice
from steadyloop.model.arrays import Array
from steadyloop.scan.accommodation import Accommodation, Picture
from steadyloop.scan.adaptation import Adaptation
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
        choice = FilterChoice(estimator.type, estimator.particles, estimator.process_noise)
        self._diagnostics = Diagnostics(spec, choice)
        self._accommodation = Accommodation(
            spec.process,
            Observer(spec.process, disturbances, choice, estimator.response_scans),
            self._diagnostics.faults if spec.config.fault_tolerance else {},
            self._diagnostics.memory,
        )
        self._x = spec.process.x_nominal
        self._ladder = Ladder(spec, self.settings.values)
        self._adaptation = Adaptation(spec, self.settings.values)
        self._modes = ModeMachine(latch=spec.config.return_after_shed == "operator")
        self._parameters = self._parameter_values()
        self._manual_keys = [f"MV.{tag}.Manual" for tag in spec.inputs]
        self._tracked = set(self._manual_keys)
        self.faults = self._diagnostics.names
        self._clears = {f"Faults.{name}.Clear": name for name in self.faults}
        # A parameter's new nominal value replaces whatever change was found in the old one.
        self._clears |= {f"Parameters.{name}": f"{name}_change" for name in spec.parameters}

    @np.errstate(all="ignore")  # every result is checked for being finite where it is used
    def scan(self, inputs: ScanInputs, commands: Iterable[Command] = ()) -> ScanOutputs:
        started = self._stopwatch()
        readings = self._validator.check(inputs, self._parameters)
        sample = readings.sample
        self._obey(commands, sample)
        requested = Mode(int(self.settings.values[REQUESTED_MODE]))

        if sample:
            self._diagnostics.step(sample, self._x, self.settings.values)
        verdict = self._diagnostics.verdict
        diagnosed = self._stopwatch()

        picture = self._accommodation.step(sample, verdict) if sample else None
        estimate = picture.estimate if picture else None
        self._x = estimate.x if estimate else self._x
        estimated = self._stopwatch()

        if sample and picture:
            self._adapt(sample, picture)
        else:
            self._adaptation.stand_by()
        adapted = self._stopwatch()

        proposal = self._propose(requested, readings, picture)
        controlled = self._stopwatch()

        demands = self._limit(proposal, sample)
        obstacle = readings.obstacle or proposal.obstacle
        self._modes.decide(requested, obstacle, proposal.fallback, blind=sample is None)
        write = demands if self._modes.actual in WRITING else {}
        self._validator.note_written(write)
        if not write or requested is Mode.MANUAL:
            self._ladder.stand_by()
        if self._modes.actual is not Mode.MANUAL:
            self._tracked = set(self._manual_keys)
        elif write:
            self._tracked.clear()

        estimates = estimate.y.tolist() if estimate else [math.nan] * len(self.spec.measurements)
        return ScanOutputs(
            mode=self._modes.actual,
            reason=self._modes.reason,
            write=write,
            values=readings.values | {tag: demand.value for tag, demand in write.items()},
            statuses=self._diagnostics.statuses(readings.statuses),
            estimates=dict(zip(self.spec.measurements, estimates, strict=True)),
            proposed={tag: demand.value for tag, demand in demands.items()},
            verdict=verdict,
            classification=self._adaptation.classification,
            tuner=self._adaptation.tuner_state,
            settings=self.settings.values,
            iterations=proposal.iterations,
            solve_failed=proposal.solve_failed,
            seconds={
                "diagnose": diagnosed - started,
                "estimate": estimated - diagnosed,
                "adapt": adapted - estimated,
                "control": controlled - adapted,
            },
        )

    def _obey(self, commands: Iterable[Command], sample: Sample | None) -> None:
        settings = self.settings
        if sample and self._tracked:  # so that Manual starts with no bump
            now = zip(self._manual_keys, self._in_force(sample).tolist(), strict=True)
            settings.update({key: value for key, value in now if key in self._tracked})
        before = settings.values
        for command in commands:
            if command.key not in self._clears or command.key in settings.table:
                if settings.refusal(command):
                    continue
                settings.update({command.key: command.value})
            if fault := self._clears.get(command.key):
                self._diagnostics.clear(fault)
            elif command.key == REQUESTED_MODE:
                self._modes.acknowledge()
            self._tracked.discard(command.key)
        if settings.values is not before:
            self._reconfigure()

    def _adapt(self, sample: Sample, picture: Picture) -> None:
        values = self.settings.values
        gains = self._adaptation.step(sample, picture, values, self._modes.actual is Mode.AUTO)
        if not gains.items() <= values.items():
            self.settings.update(gains)
            self._reconfigure()

    def _reconfigure(self) -> None:
        self._ladder.configure(self.settings.values)
        self._adaptation.configure(self.settings.values)
        self._parameters = self._parameter_values()

    def _propose(self, requested: Mode, readings: Readings, picture: Picture | None) -> Proposal:
        if not (readings.sample and picture) or readings.obstacle or requested is Mode.MONITOR:
            return Proposal()
        if requested is Mode.MANUAL:
            return Proposal(np.array([self.settings.values[key] for key in self._manual_keys]))
        proposal = self._ladder.propose(picture, self._in_force(readings.sample))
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
