"""One unit and its scan: validate, diagnose, accommodate and estimate, adapt, control, limit."""

import math
from collections.abc import Callable, Iterable
from operator import sub
from typing import Any

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.estimation.interface import Sample
from steadyloop.estimation.learning import Learned
from steadyloop.estimation.observer import Observer
from steadyloop.estimation.tracker import FilterChoice
from steadyloop.logs import progress
from steadyloop.model.arrays import Array
from steadyloop.scan.accommodation import Accommodation, Picture
from steadyloop.scan.adaptation import Adaptation
from steadyloop.scan.alarms import Alarms
from steadyloop.scan.credit import Credit
from steadyloop.scan.diagnostics import Diagnostics
from steadyloop.scan.ladder import Ladder, Proposal, Runner, run_now
from steadyloop.scan.link_watch import CLAIMS
from steadyloop.scan.margins import Margins
from steadyloop.scan.modes import WRITING, ModeMachine
from steadyloop.scan.operating_point import outpaced_noise
from steadyloop.scan.permits import Permits
from steadyloop.scan.setpoints import is_clock
from steadyloop.scan.settings import REQUESTED_MODE, Settings, changes_by
from steadyloop.scan.tuning import tuning_of
from steadyloop.scan.types import (
    HOLD,
    RECALL,
    RELEARN,
    Claim,
    Command,
    Demand,
    Mode,
    ScanInputs,
    ScanOutputs,
)
from steadyloop.scan.validation import Readings, Validator

_STAGES = ("diagnose", "estimate", "adapt", "control")


class Unit:
    """The same inputs and commands always give the same outputs. `stopwatch` only times them."""

    @progress("preparing the unit; compiled code is kept for next time")
    def __init__(self, spec: UnitSpec, stopwatch: Callable[[], float] = float) -> None:
        self.spec, self._stopwatch = spec, stopwatch
        self.settings = Settings(spec)
        estimator, tuning = spec.config.estimator, tuning_of(spec)
        self._validator = Validator(spec)
        choice = FilterChoice(estimator.type, estimator.particles, estimator.process_noise)
        self._diagnostics = Diagnostics(spec, choice)
        learned = Learned.of(spec, tuning.learned)
        observer = Observer(
            spec.process,
            tuning.disturbances,
            choice,
            tuning.response_scans,
            learned,
            outpaced_noise(spec),
        )
        self._accommodation = Accommodation(
            spec.process, observer, self._diagnostics.faults, self._diagnostics.memory
        )
        self._permits = Permits(spec, self._diagnostics.faults)
        self._credit = Credit(spec)
        self._x = spec.process.x_nominal
        self._margins = Margins(spec, observer) if spec.robust_to else None
        self._ladder = Ladder(spec, self.settings.values, self._margins)
        self._adaptation = Adaptation(spec, self.settings.values)
        self._modes = ModeMachine(latch=spec.config.return_after_shed == "operator")
        self._alarms = Alarms(spec, self.settings.values)
        self._parameters = self._parameter_values()
        self._acceptable = {f"{group}.{tag}.Accept": tag for tag, group in spec.groups.items()}
        self._manual_keys = [f"MV.{tag}.Manual" for tag in spec.inputs]
        self._following = set(self._manual_keys)
        self.faults = self._diagnostics.names

    @np.errstate(all="ignore")  # every result is checked for being finite where it is used
    def scan(
        self, inputs: ScanInputs, commands: Iterable[Command] = (), runner: Runner = run_now
    ) -> ScanOutputs:
        """`runner` runs the NMPC solve, and is how a deadline gets in."""
        marks = [self._stopwatch()]
        readings = self._validator.check(
            inputs, self._parameters, self._x, self._accommodation.expected
        )
        sample = readings.sample
        self._obey(commands, readings)
        if inputs.gap_s and readings.obstacle:  # a request from before the gap does not outlast it
            self._modes.hold(readings.obstacle)
        requested = Mode(int(self.settings.values[REQUESTED_MODE]))

        if readings.suspect:
            self._diagnostics.step(readings.suspect, self._x, self.settings.values)
        marks.append(self._stopwatch())

        picture = self._accommodate(sample, readings.doubted) if sample else None
        if picture and picture.estimate:
            self._x = picture.estimate.x
        marks.append(self._stopwatch())

        self._adapt(readings, picture)
        marks.append(self._stopwatch())

        if self._ladder.setpoints.working:
            self._move_setpoints(requested, inputs.elapsed, readings, picture)
        proposal = self._propose(requested, readings, picture, runner)
        marks.append(self._stopwatch())

        demands = self._limit(proposal, readings)
        other_writer = self._heed(inputs.claim, requested)
        obstacle = readings.obstacle or other_writer or proposal.obstacle
        self._modes.decide(requested, obstacle, proposal.fallback, blind=sample is None)
        return self._conclude(readings, picture, proposal, demands, marks)

    def memory(self) -> Callable[[], dict[str, Any]]:
        """What a restart should bring back. Call the result, on any thread, to have it as JSON."""
        learned, permits = self._diagnostics.learned(self.settings.values), self._permits.as_data()
        return lambda: {"learned": learned and learned(), "permits": permits}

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
        if mode in WRITING:
            self._validator.note_written(write)
        else:
            self._validator.release()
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
        verdict = self._permits.marked(self._diagnostics.verdict)
        proposed = {tag: demand.value for tag, demand in demands.items()}
        return ScanOutputs(
            mode=mode,
            reason=self._modes.reason,
            heartbeat=writing,
            write=write,
            values=readings.values | proposed if writing else readings.values,
            substitutes={tag: stand_ins[tag] for tag in readings.standing_in},
            statuses=self._diagnostics.statuses(readings.statuses),
            estimates=estimates,
            proposed=proposed,
            plan=proposal.plan,
            margins=self._margins.latest if self._margins and proposal.plan else {},
            verdict=verdict,
            alarms=self._alarms.step(mode, readings, picture, verdict) | self._permits.alarms(),
            classification=self._adaptation.classification,
            tuner=self._adaptation.tuner_state,
            settings=self.settings.values,
            solve_failed=proposal.solve_failed,
            solve_late=proposal.solve_late,
            seconds=dict(zip(_STAGES, map(sub, marks[1:], marks), strict=True)),
            heading=proposal.heading,
            working=self._ladder.setpoints.working,
        )

    def _heed(self, claim: Claim, requested: Mode) -> str | None:
        """Why the heartbeat forbids a write. Another's sheds even a unit that had not begun."""
        if claim is Claim.TAKEN and requested in WRITING:
            self._modes.hold(CLAIMS[claim])
        if claim is Claim.LISTENING and (self._modes.held or requested not in WRITING):
            return None  # nothing would be written anyway, and the lasting reason says more
        return CLAIMS.get(claim)

    def _obey(self, commands: Iterable[Command], readings: Readings) -> None:
        settings = self.settings
        for i in readings.tracked:
            self._following.add(self._manual_keys[i])
        if readings.sample and self._following:  # so that Manual starts with no bump
            now = zip(self._manual_keys, readings.in_force.tolist(), strict=True)
            settings.update({key: value for key, value in now if key in self._following})
        before = settings.values
        for command in commands:
            if command.key not in settings.table:
                self._call(command)
            elif not settings.refusal(command):
                settings.update(changes_by(command, settings.table))
                self._following.discard(command.key)
                group, _, name = command.key.partition(".")
                if command.key == REQUESTED_MODE:
                    self._modes.acknowledge()
                elif group == "Parameters" and command.value != before[command.key]:
                    self._diagnostics.relearn(name)  # what was learned made up for the old value
        if settings.values is not before:
            self._reconfigure()

    def _call(self, command: Command) -> None:
        fault, _, method = command.key.removeprefix("Faults.").rpartition(".")
        if command.key == HOLD:
            self._modes.hold(command.data or "a restart", always=bool(command.data))
        elif command.key in self._acceptable:
            self._validator.accept(self._acceptable[command.key])
        elif command.key == RELEARN:
            self._diagnostics.relearn()
        elif command.key == RECALL:
            self._diagnostics.recall(command.data, self.settings.values)
        elif fault in self.faults and method == "Clear":
            self._diagnostics.clear(fault)
        elif fault in self.faults and method == "Approve":
            self._permits.approve(fault)
            self._credit.loans.pop(fault.removesuffix("_bias"), None)
        elif fault in self.faults and method == "Restore":
            self._diagnostics.restore(fault, command.value, self.settings.values)
            self._permits.restore(fault, command.value, command.data)

    def _accommodate(self, sample: Sample, doubted: tuple[str, ...]) -> Picture:
        verdict, permits = self._diagnostics.verdict, self._permits
        sizes = permits.sizes(verdict, sample, blind=bool(doubted))
        if self._credit.loans:
            biases = {n.removesuffix("_bias"): p for n, p in permits.standing.items()}
            withdrawn = [tag for tag, permit in biases.items() if permit.withdrawn]
            for tag in self._credit.review(sample, self._accommodation.expected, biases, withdrawn):
                self._validator.distrust(tag)
        for tag in doubted:
            if permits.explains_jump(f"{tag}_bias") and self._credit.lend(tag):
                self._validator.accept(tag)
        picture = self._accommodation.step(sample, sizes, verdict.jumps)
        permits.watch(picture.y, self.settings.values, verdict, self._modes.actual is Mode.AUTO)
        return picture

    def _adapt(self, readings: Readings, picture: Picture | None) -> None:
        values, sample = self.settings.values, readings.sample
        if not (sample and picture):
            self._adaptation.stand_by()
            return
        gains = self._adaptation.step(sample, picture, values, self._modes.actual is Mode.AUTO)
        if gains and not gains.items() <= values.items():
            self.settings.update(gains)
            self._reconfigure()

    def _move_setpoints(
        self, requested: Mode, elapsed: int, readings: Readings, picture: Picture | None
    ) -> None:
        setpoints, modes = self._ladder.setpoints, self._modes
        in_control = requested is Mode.AUTO and modes.actual in (Mode.AUTO, Mode.FALLBACK)
        if changes := setpoints.advance(self.settings.values, elapsed * in_control):
            self.settings.update(changes)
            if not all(map(is_clock, changes)):
                self._reconfigure()
        acts = requested in (Mode.SHADOW, Mode.AUTO) and not (modes.held or readings.obstacle)
        y = (picture.estimate or picture).y if picture and acts else None
        setpoints.ramp(self.settings.values, elapsed * in_control, y)
        self._alarms.follow(setpoints.working)

    def _reconfigure(self) -> None:
        self._ladder.configure(self.settings.values)
        self._adaptation.configure(self.settings.values)
        self._alarms.configure(self.settings.values)
        self._parameters = self._parameter_values()

    def _propose(
        self, requested: Mode, readings: Readings, picture: Picture | None, runner: Runner
    ) -> Proposal:
        if not (readings.sample and picture) or readings.obstacle or requested is Mode.MONITOR:
            return Proposal()
        if requested is Mode.MANUAL:
            return Proposal(np.array([self.settings.values[key] for key in self._manual_keys]))
        tracked = {i: float(readings.sample.w_now[i]) for i in readings.tracked}
        now = readings.in_force
        proposal = self._ladder.propose(picture, now, tracked, readings.dropped, runner)
        if proposal.inputs is not None and not all(map(math.isfinite, proposal.inputs.tolist())):
            return Proposal(obstacle="the controller's output is not finite")
        return proposal._replace(heading=self._ladder.heading(picture, now))

    def _limit(self, proposal: Proposal, readings: Readings) -> dict[str, Demand]:
        if proposal.inputs is None:
            return {}
        low, high = self._ladder.limits.reachable(readings.in_force)
        within = map(Demand.within, proposal.inputs.tolist(), low.tolist(), high.tolist())
        demands = dict(zip(self.spec.inputs, within, strict=True))
        for i in readings.tracked:
            del demands[[*self.spec.inputs][i]]
        return demands

    def _parameter_values(self) -> Array:
        return np.array(
            [self.settings.values[f"Parameters.{name}"] for name in self.spec.parameters]
        )
