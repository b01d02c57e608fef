"""The real unit against the simulator: it settles, takes a setpoint step, and then a load step.

There is no noise, so that rest is plain to see, and each stage ends as soon as the loop is at rest.
Where it should rest is worked out from the true plant, so a setpoint that is out of that plant's
reach is not held against the controller. Diagnosis and self-tuning are off.
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from steadyloop.config.schema import Diagnosis
from steadyloop.config.spec import UnitSpec
from steadyloop.model.arrays import Array
from steadyloop.scan.checkpoint import Checkpoints
from steadyloop.scan.operating_point import Resting
from steadyloop.scan.patience import Patience
from steadyloop.scan.types import Command, Mode, ScanInputs
from steadyloop.scan.unit import Unit
from steadyloop_sim.plant import Plant
from steadyloop_sim.scenario import Event, Scenario

_STEP = 0.05  # of a controlled variable's span, halved until the model can hold it
_HALVINGS = 4
_LOAD = 0.02  # of each input's span
_BAND = 0.004  # of a span: under a tenth of the step
_STILL = 0.002  # of a span, over a window
_WINDOW = 20  # scans at the least
_PATIENCES = 10  # times the deviation alarm's delay, between looks at a stage's progress
_PROGRESS = 0.8  # of the error at the last look
_LONGEST_STAGE = 3000  # scans
_FIRM = 0.01  # of the largest weight, span for span; a lighter setpoint gives way by design


@dataclass(frozen=True)
class Outcome:
    """`failure` says what went wrong, if anything; it is `grave` unless the loop is merely slow.

    `seconds` are how long the setpoint step and the load step took to stay within the band.
    """

    failure: str = ""
    grave: bool = False
    seconds: tuple[float, ...] = ()


class _Failed(Exception):
    def __init__(self, text: str, grave: bool = True) -> None:
        self.text, self.grave = text, grave


class StepTrial:
    def __init__(self, spec: UnitSpec) -> None:
        self._spec = spec = _plain(spec)
        self._unit, self._resting = Unit(spec), Resting(spec)
        self._checkpoints = Checkpoints(self._unit)
        self._fresh = self._checkpoints.take() or b""
        self._tags = [*spec.config.controlled, *spec.inputs]
        self._spans = np.array([spec.tags[tag].span for tag in self._tags])
        self._cost, self._ny = self._resting.objective, len(spec.config.controlled)
        weights = self._cost.weight * self._spans[: self._ny] ** 2
        self._firm = weights > _FIRM * weights.max()

        settings, patience = self._unit.settings.values, Patience(spec)
        steps = {tag: _STEP * spec.tags[tag].span for tag in spec.config.controlled}
        waits = [patience.seconds(tag, step, settings) for tag, step in steps.items()]
        scans = max(waits) / spec.config.sample_time_s
        self._wait = min(round(_PATIENCES * scans), _LONGEST_STAGE)
        self._window = max(_WINDOW, self._wait // (4 * _PATIENCES))
        self.scans = 0
        self._stepped = self._reachable_step()

    def run(self, mismatch: Mapping[str, float]) -> Outcome:
        """`mismatch` is the share by which each parameter of the plant differs from the model's."""
        spec, seconds = self._spec, list[float]()
        self._checkpoints.restore(self._fresh)
        plant, w = _true_plant(spec, mismatch), spec.process.w_nominal.copy()
        for name, share in mismatch.items():
            w[spec.process.slot[name]] *= 1 + share
        moved = zip(self._tags, self._stepped.tolist(), self._firm, strict=False)
        commands = [Command(f"CV.{tag}.Setpoint", value) for tag, value, firm in moved if firm]
        stage = "from the start"
        try:
            self._settle(plant, [], w, self._cost.setpoint)
            stage = "after a setpoint step"
            seconds.append(self._settle(plant, commands, w, self._stepped))
            stage, loads = "after a load step", _LOAD * self._spans[self._ny :]
            for tag, load in zip(spec.inputs, loads.tolist(), strict=True):
                plant.inject(Event(at_s=plant.time_s, kind="offset", target=tag, value=load))
            seconds.append(self._settle(plant, [], w, self._stepped, loads))
        except _Failed as failed:
            return Outcome(f"{stage}, {failed.text}", failed.grave)
        except ArithmeticError:
            return Outcome(f"{stage}, the plant runs away", grave=True)
        return Outcome(seconds=tuple(seconds))

    def _reachable_step(self) -> Array:
        """Neighbours go opposite ways, as interacting loops find that hardest; or one goes."""
        cost, span = self._cost, self._spans[: self._ny]
        step = _STEP * span * self._firm * (-1.0) ** np.cumsum(self._firm)
        sizes = [sign / 2**k for k in range(_HALVINGS) for sign in (-1, 1)]
        for way, size in product([step, *np.diag(step)[self._firm]], sizes):
            wanted: Array = cost.setpoint + size * way
            target = self._resting.at(self._spec.process.w_nominal, wanted)
            inside = (cost.low + _BAND * span < wanted) & (wanted < cost.high - _BAND * span)
            if target and (inside & (np.abs(target.y - wanted) < _STILL * span))[self._firm].all():
                return wanted
        ends = np.transpose([self._spec.tags[tag].range for tag in self._tags[: self._ny]])
        stepped: Array = (cost.setpoint - step).clip(*ends)
        return stepped

    def _settle(
        self,
        plant: Plant,
        commands: list[Command],
        w: Array,
        setpoint: Array,
        loads: Array | None = None,
    ) -> float:
        """Seconds until the variables stay where they should. It waits while they get nearer."""
        low, high = self._allowed(w, setpoint, loads)
        dt, last_outside, worst = self._spec.config.sample_time_s, 0, math.inf
        past = deque[Array](maxlen=self._window)
        for scan in range(1, _LONGEST_STAGE + 1):
            past.append(self._scan(plant, commands if scan == 1 else []))
            y = past[-1][: self._ny]
            beyond = np.maximum(low - y, y - high) / self._spans[: self._ny]
            last_outside = scan if beyond.max() > 0 else last_outside
            # The longer they have stayed, the more a spare input may still creep.
            windows = (scan - last_outside) / self._window
            if windows >= 1 and scan % 5 == 0:
                moving = np.ptp(np.array(past), axis=0) / self._spans
                if moving.max() < min(_STILL * windows**2, _LOAD):
                    return last_outside * dt
            if scan % self._wait == 0:
                before, worst = worst, beyond.max()
                if worst > _STEP or not (0 < worst < _PROGRESS * before or 0 < windows < 2):
                    break
        swings = np.ptp(np.array(past), axis=0) / self._spans
        i = int(swings.argmax())
        if swings[i] > max(2 * abs(past[-1][i] - past[0][i]) / self._spans[i], _BAND) or windows:
            swing = f"{self._tags[i]} keeps moving, by {swings[i] * self._spans[i]:.2g}"
            raise _Failed(swing, grave=swings[i] > _STEP)
        i = int(beyond.argmax())
        text = f"{self._tags[i]} is at {y[i]:.4g} after {scan * dt:g} s, and should be near "
        raise _Failed(text + f"{np.clip(setpoint[i], low[i], high[i]):.4g}", beyond[i] > _STEP)

    def _allowed(self, w: Array, setpoint: Array, loads: Array | None) -> tuple[Array, Array]:
        """Within the limits, and at the setpoints if the true plant can hold them all."""
        cost, band = self._cost, _BAND * self._spans[: self._ny]
        target = self._resting.at(w, setpoint, loads)
        if target is None:
            return cost.low - band, cost.high + band
        held = self._firm & (np.abs(target.y - setpoint) < band / 2)[self._firm].all()
        low = np.where(held, setpoint, np.minimum(cost.low, target.y))
        high = np.where(held, setpoint, np.maximum(cost.high, target.y))
        return low - band, high + band

    def _scan(self, plant: Plant, commands: list[Command]) -> Array:
        self.scans += 1
        outputs = self._unit.scan(ScanInputs(plant.read()), commands)
        if outputs.mode is not Mode.AUTO:
            raise _Failed(f"the unit leaves Auto: {outputs.reason}")
        plant.commands |= {tag: demand.value for tag, demand in outputs.write.items()}
        plant.advance_to(plant.time_s + self._spec.config.sample_time_s)
        values = plant.truth() | plant.commands
        return np.array([values[tag] for tag in self._tags])


def _plain(spec: UnitSpec) -> UnitSpec:
    """The unit in Auto with feedback alone, and setpoints that step."""
    config, at_once = spec.config, dict[str, object](ramp_per_s=None, schedule=[])
    noiseless = {"frozen_scans": 0}
    changes = {
        "start_mode": "auto",
        "self_tuning": False,
        "classifier": None,
        "measurements": {t: m.model_copy(update=noiseless) for t, m in config.measurements.items()},
        "disturbances": {t: d.model_copy(update=noiseless) for t, d in config.disturbances.items()},
        "diagnosis": Diagnosis(),
        "accommodation": {},
        # A setpoint that gives way to a limit's margin has not failed to settle.
        "controller": config.controller.model_copy(update={"robust_sigmas": 0.0}),
        "controlled": {t: cv.model_copy(update=at_once) for t, cv in config.controlled.items()},
    }
    plain = replace(spec, config=config.model_copy(update=changes))
    vars(plain)["process"] = spec.process  # it is the same, and slow to build and to tune
    return plain


def _true_plant(spec: UnitSpec, mismatch: Mapping[str, float]) -> Plant:
    """It has the unit's own parameters, where the simulator would take the model file's."""
    values = {
        name: value * (1 + mismatch.get(name, 0.0)) for name, value in spec.parameters.items()
    }
    quiet = {"noise": dict.fromkeys([*spec.measurements, *spec.disturbances], 0.0)}
    simulator = spec.config.simulator.model_copy(
        update=quiet | {"mismatch": {}, "process_noise": {}}
    )
    events = [Event(at_s=0, kind="parameter", target=name, value=v) for name, v in values.items()]
    config = spec.config.model_copy(update={"simulator": simulator})
    return Plant(replace(spec, config=config), Scenario(duration_s=1, event=events), 0)
