"""One unit and its scan: validate, diagnose, accommodate and estimate, adapt, control, limit."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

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
from steadyloop.scan.ladder import Ladder, Proposal, Runner, run_now
from steadyloop.scan.modes import WRITING, ModeMachine
from steadyloop.scan.settings import REQUESTED_MODE, Settings
from steadyloop.scan.types import HOLD, Command, Demand, Mode, ScanInputs, ScanOutputs
from steadyloop.scan.validation import Readings, Validator

_STAGES = ("diagnose", "estimate", "adapt", "control")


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
        self._following = set(self._manual_keys)
        self.faults = self._diagnostics.names

    @np.errstate(all="ignore")  # every result is checked for being finite where it is used
    def scan(
        self, inputs: ScanInputs, commands: Iterable[Command] = (), runner: Runner = run_now
    ) -> ScanOutputs:
        """`runner` runs the NMPC solve, and is how a deadline gets in."""
        marks = [self._stopwatch()]
        readings = self._validator.check(inputs, self._parameters, self._accommodation.expected)
        sample = readings.sample
        self._obey(commands, readings)
        requested = Mode(int(self.settings.values[REQUESTED_MODE]))

        if sample:
            self._diagnostics.step(sample, self._x, self.settings.values)
        marks.append(self._stopwatch())

        picture = self._accommodation.step(sample, self._diagnostics.verdict) if sample else None
        if picture and picture.estimate:
            self._x = picture.estimate.x
        marks.append(self._stopwatch())

        self._adapt(readings, picture)
        marks.append(self._stopwatch())

        proposal = self._propose(requested, readings, picture, runner)
        marks.append(self._stopwatch())

        demands = self._limit(proposal, readings)
        obstacle = readings.obstacle or proposal.obstacle
        self._modes.decide(requested, obstacle, proposal.fallback, blind=sample is None)
        return self._conclude(readings, picture, proposal, demands, marks)

    def _conclude(
        self,
        readings: Readings,
        picture: Picture | None,
        proposal: Proposal,
        demands: dict[str, Demand],
        marks: list[float],
    ) -> ScanOutputs:
        """Write or do not, as the mode says, and put the result together."""
        spec, mode = self.spec, self._modes.actual
        writing = mode in WRITING and proposal.inputs is not None
        write = demands if writing else {}
        self._validator.note_written(write)
        if not writing or mode is Mode.MANUAL:
            self._ladder.stand_by()
        if mode is not Mode.MANUAL:
            self._following = set(self._manual_keys)
        elif writing:
            self._following.clear()

        y = (
            picture.estimate.y.tolist()
            if picture and picture.estimate
            else [math.nan] * len(spec.measurements)
        )
        estimates = stand_ins = dict(zip(spec.measurements, y, strict=True))
        if readings.standing_in and readings.sample:
            held = readings.sample.w_now[spec.process.disturbances].tolist()
            stand_ins = estimates | dict(zip(spec.disturbances, held, strict=True))
        return ScanOutputs(
            mode=mode,
            reason=self._modes.reason,
            heartbeat=writing,
            write=write,
            values=readings.values | {tag: demand.value for tag, demand in write.items()},
            substitutes={tag: stand_ins[tag] for tag in readings.standing_in},
            statuses=self._diagnostics.statuses(readings.statuses),
            estimates=estimates,
            proposed={tag: demand.value for tag, demand in demands.items()},
            plan=proposal.plan,
            verdict=self._diagnostics.verdict,
            classification=self._adaptation.classification,
            tuner=self._adaptation.tuner_state,
            settings=self.settings.values,
            solve_failed=proposal.solve_failed,
            solve_late=proposal.solve_late,
            seconds={stage: b - a for stage, (a, b) in zip(_STAGES, pairwise(marks), strict=True)},
        )

    def _obey(self, commands: Iterable[Command], readings: Readings) -> None:
        settings = self.settings
        self._following.update(self._manual_keys[i] for i in readings.tracked)
        if readings.sample and self._following:  # so that Manual starts with no bump
            now = zip(self._manual_keys, self._in_force(readings.sample).tolist(), strict=True)
            settings.update({key: value for key, value in now if key in self._following})
        before = settings.values
        for command in commands:
            if command.key not in settings.table:
                self._call(command)
            elif not settings.refusal(command):
                settings.update({command.key: command.value})
                self._following.discard(command.key)
                group, _, name = command.key.partition(".")
                if command.key == REQUESTED_MODE:
                    self._modes.acknowledge()
                elif group == "Parameters":  # the new value replaces any change found in the old
                    self._diagnostics.clear(f"{name}_change")
        if settings.values is not before:
            self._reconfigure()

    def _call(self, command: Command) -> None:
        fault, _, method = command.key.removeprefix("Faults.").rpartition(".")
        if command.key == HOLD:
            self._modes.hold()
        elif fault in self.faults and method == "Clear":
            self._diagnostics.clear(fault)
        elif fault in self.faults and method == "Restore":
            self._diagnostics.restore(fault, command.value)

    def _adapt(self, readings: Readings, picture: Picture | None) -> None:
        values, sample = self.settings.values, readings.sample
        if not (sample and picture):
            self._adaptation.stand_by()
            return
        gains = self._adaptation.step(sample, picture, values, self._modes.actual is Mode.AUTO)
        if not gains.items() <= values.items():
            self.settings.update(gains)
            self._reconfigure()

    def _reconfigure(self) -> None:
        self._ladder.configure(self.settings.values)
        self._adaptation.configure(self.settings.values)
        self._parameters = self._parameter_values()

    def _propose(
        self, requested: Mode, readings: Readings, picture: Picture | None, runner: Runner
    ) -> Proposal:
        if not (readings.sample and picture) or readings.obstacle or requested is Mode.MONITOR:
            return Proposal()
        if requested is Mode.MANUAL:
            return Proposal(np.array([self.settings.values[key] for key in self._manual_keys]))
        tracked = {i: float(readings.sample.w_now[i]) for i in readings.tracked}
        now = self._in_force(readings.sample)
        proposal = self._ladder.propose(picture, now, tracked, readings.dropped, runner)
        if proposal.inputs is not None and not np.isfinite(proposal.inputs).all():
            return Proposal(obstacle="the controller's output is not finite")
        return proposal

    def _limit(self, proposal: Proposal, readings: Readings) -> dict[str, Demand]:
        if proposal.inputs is None or readings.sample is None:
            return {}
        low, high = self._ladder.limits.reachable(self._in_force(readings.sample))
        demands = map(Demand.within, proposal.inputs.tolist(), low.tolist(), high.tolist())
        pairs = enumerate(zip(self.spec.inputs, demands, strict=True))
        return dict(pair for i, pair in pairs if i not in readings.tracked)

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
