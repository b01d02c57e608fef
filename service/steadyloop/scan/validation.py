"""Turns what the plant said into a sample to trust, and says whether control may go on."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from steadyloop.config.spec import UnitSpec, cascade_key
from steadyloop.estimation.interface import Sample
from steadyloop.model.arrays import Array
from steadyloop.scan.laboratory import LaboratoryScreen
from steadyloop.scan.link_watch import LinkWatch
from steadyloop.scan.screening import Screen
from steadyloop.scan.types import Demand, ScanInputs, Status

READBACK_MARGIN = 1.0  # of an input's span; a pump that is off may lie well below its range
_FOLLOWED = 0.01  # of an input's span
_UNKNOWN_TIMING = 0.5  # a change that we did not make may have come at any time in the sample
_LIVELY_READING = 0.1  # of its noise
_LIVELY_INPUT = 0.005  # of its span


@dataclass(frozen=True, slots=True)
class Readings:
    """`sample` is None in an outage. `obstacle` says why the unit must not write, if so.

    Attributes:
        standing_in: Tags that are bad, but not yet for longer than a stand-in may serve.
        dropped: Controlled tags that have been bad for longer, and are not critical.
        tracked: Inputs, by number, that are not ours to move.
    """

    sample: Sample | None
    values: dict[str, float]
    statuses: dict[str, Status]
    obstacle: str | None
    standing_in: tuple[str, ...] = ()
    dropped: frozenset[str] = frozenset()
    tracked: tuple[int, ...] = ()


class Validator:
    def __init__(self, spec: UnitSpec) -> None:
        self._spec, self._process = spec, spec.process
        self._link = LinkWatch(spec)
        entries = spec.measurements | spec.disturbances
        self._slow = {
            tag: LaboratoryScreen(entry, entry.laboratory, spec.config.sample_time_s)
            for tag, entry in spec.measurements.items()
            if entry.laboratory
        }
        self._screens = {
            tag: self._slow.get(tag) or Screen(entry) for tag, entry in entries.items()
        }
        self._noise = {tag: entry.noise for tag, entry in entries.items()}
        self._given = (*spec.inputs, *spec.disturbances)
        self._given_noise = np.array([self._noise.get(tag, 0.0) for tag in self._given])
        self._given_span = np.array([spec.tags[tag].span for tag in self._given])
        self._held = np.zeros(len(self._given), dtype=bool)
        quantity = {tag: entry.of or tag for tag, entry in entries.items()}
        self._twins = {
            tag: [t for t in quantity if quantity[t] == quantity[tag]] for tag in quantity
        }
        controlled = spec.config.controlled
        self._critical = [
            t for t, e in entries.items() if (t in controlled if e.critical is None else e.critical)
        ]
        self._readback_bad = dict.fromkeys(spec.inputs, math.inf)
        self._w = self._process.w_nominal.copy()
        self._commands: Mapping[str, Demand] = {}
        self._last: Mapping[str, float] = {}
        self._elapsed, self._life = 0, 0.0

    def check(
        self, inputs: ScanInputs, parameters: Array, expected: Callable[[Sample], Array]
    ) -> Readings:
        """`expected` predicts the sensors' readings at a sample that has none yet."""
        spec, inputs = self._spec, self._link.check(inputs)
        self._elapsed += inputs.elapsed
        if inputs.outage:
            if self._link.obstacle:
                self._forget()
            failed = dict.fromkeys(spec.tags, Status.FAILURE)
            return Readings(None, dict.fromkeys(spec.tags, math.nan), failed, self._link.obstacle)

        raw = {tag: inputs.values.get(tag, math.nan) for tag in spec.tags}
        self._note_life(raw)
        values = {
            tag: self._screens[tag].check(raw[tag], self._life, partial(float, "nan"))
            for tag in spec.disturbances
        }
        values |= {tag: self._readback(tag, raw[tag]) for tag in spec.inputs}
        sample = self._sample(inputs, values, parameters)
        predict = cache(partial(expected, sample))
        y = [
            self._screens[tag].check(
                raw[tag], self._life, partial(lambda i: float(predict()[i]), i)
            )
            for i, tag in enumerate(spec.measurements)
        ]
        values = dict(zip(spec.measurements, y, strict=True)) | values
        values |= {tag: screen.latest for tag, screen in self._slow.items()}
        return self._judge(replace(sample, y=np.array(y)), values, inputs)

    def note_written(self, commands: Mapping[str, Demand]) -> None:
        """Remember this scan's commands, which stand in for a read-back that fails."""
        self._commands = commands or self._commands

    def _forget(self) -> None:
        self._readback_bad, self._commands = dict.fromkeys(self._spec.inputs, math.inf), {}
        for screen in self._screens.values():
            screen.forget()

    def _note_life(self, raw: Mapping[str, float]) -> None:
        moves = {tag: abs(value - self._last.get(tag, math.nan)) for tag, value in raw.items()}
        noisy = any(moves[tag] > _LIVELY_READING * noise for tag, noise in self._noise.items())
        driven = [moves[tag] / (_LIVELY_INPUT * mv.span) for tag, mv in self._spec.inputs.items()]
        self._life += max([float(noisy), *(min(share, 1.0) for share in driven if share > 0)])
        self._last = raw

    def _readback(self, tag: str, value: float) -> float:
        mv = self._spec.inputs[tag]
        margin = READBACK_MARGIN * mv.span
        good = mv.range[0] - margin <= value <= mv.range[1] + margin
        self._readback_bad[tag] = 0 if good else self._readback_bad[tag] + 1
        return value if good else math.nan

    def _sample(self, inputs: ScanInputs, values: dict[str, float], parameters: Array) -> Sample:
        """All of this scan's sample but the sensors' readings."""
        spec, process, before = self._spec, self._process, self._w
        now, spread = before.copy(), np.zeros(len(before))
        now[process.parameters] = parameters
        for i, tag in enumerate(self._given):
            command = self._commands[tag].value if tag in self._commands else None
            if not math.isnan(values[tag]):
                now[i] = values[tag]
            elif command is not None:
                now[i] = command
            ours = command is not None and abs(now[i] - command) <= _FOLLOWED * spec.tags[tag].span
            spread[i] = abs(now[i] - before[i]) * (inputs.write_delay if ours else _UNKNOWN_TIMING)
        # A value with neither a reading nor a command of ours is held, and could be anything.
        held = np.array([math.isnan(values[t]) and t not in self._commands for t in self._given])
        spread[: len(held)] += self._given_noise + self._given_span * (held | self._held)
        w, self._held = now.copy(), held
        w[process.disturbances] = before[process.disturbances]
        sample = Sample(np.empty(0), w, spread, now, self._elapsed, inputs.read_delay)
        self._w, self._elapsed, self._commands = now, 0, {}
        return sample

    def _judge(self, sample: Sample, values: dict[str, float], inputs: ScanInputs) -> Readings:
        spec, screens = self._spec, self._screens
        allowed = spec.config.estimator.substitute_scans
        statuses = {tag: screen.status for tag, screen in screens.items()}
        lost = [
            tag
            for tag, twins in self._twins.items()
            if all(screens[t].bad_scans > allowed for t in twins)
        ]
        obstacles = [f"{tag} {screens[tag].cause}" for tag in lost if tag in self._critical]
        tracked = []
        for i, (tag, mv) in enumerate(spec.inputs.items()):
            statuses[tag] = Status.FAILURE if self._readback_bad[tag] else Status.NORMAL
            if mv.cascade and inputs.values.get(cascade_key(tag)) != mv.cascade_value:
                tracked.append(i)
                statuses[tag] = statuses[tag] or Status.CHECK_FUNCTION
            elif self._readback_bad[tag] > allowed:
                obstacles.append(f"{tag} has no good read-back")
        return Readings(
            sample,
            values,
            statuses,
            self._link.obstacle or next(iter(obstacles), None),
            tuple(tag for tag, screen in screens.items() if 0 < screen.bad_scans <= allowed),
            frozenset(tag for tag in lost if tag in spec.config.controlled),
            tuple(tracked),
        )
