"""The true plant: continuous dynamics, noise, mismatch and a scenario's faults."""

import math
from collections.abc import Iterator

import numpy as np

from steadyloop.config.spec import LIFE_SIGN, UnitSpec, cascade_key
from steadyloop_sim.actuators import Actuators
from steadyloop_sim.delays import DelayedDynamics
from steadyloop_sim.dynamics import Dynamics, dynamics_of
from steadyloop_sim.laboratory import Laboratory
from steadyloop_sim.scenario import OPERATOR_KINDS, SENSOR_KINDS, Event, Scenario


class Plant:
    """Holds `commands` until they are changed, and moves only in `advance_to`."""

    def __init__(self, spec: UnitSpec, scenario: Scenario, seed: int) -> None:
        model, settings = spec.model, spec.config.simulator
        self._sample_time_s = spec.config.sample_time_s
        self._process_rng, self._sensor_rng = np.random.default_rng(seed).spawn(2)
        self._seed, self._draws = seed, dict[int, tuple[int, float]]()
        self.time_s = 0.0
        self.commands = dict(zip(spec.inputs, model.inputs.values(), strict=True))
        self._x = np.array([*{**model.states, **settings.start}.values()])
        self._low, self._high = np.array([*model.bounds.values()]).T
        self._process_noise = np.array([settings.process_noise.get(x, 0.0) for x in model.states])

        self._disturbances = dict(zip(spec.disturbances, model.disturbances.values(), strict=True))
        self._parameters = {
            name: value * (1 + settings.mismatch.get(name, 0.0))
            for name, value in model.parameters.items()
        }
        quantities = [*model.states, *model.outputs]
        self._reads = {tag: quantities.index(m.of or tag) for tag, m in spec.measurements.items()}
        self._unknowns = {name: quantities.index(name) for name in model.algebraic}
        self._noise = {
            tag: settings.noise.get(tag, entry.noise)
            for tag, entry in (spec.measurements | spec.disturbances).items()
        }

        self._laboratories = {
            tag: Laboratory(entry.laboratory, np.random.default_rng([seed, i]))
            for i, (tag, entry) in enumerate(spec.measurements.items())
            if entry.laboratory
        }

        self._cascade_values = {tag: mv.cascade_reading for tag, mv in spec.inputs.items()}
        self._held: dict[int, float] = {}  # by event: where a sensor froze or an input went local
        self._actuators = Actuators(self.commands)
        self._schedule(scenario)
        spans = tuple(entry.span for entry in spec.inputs.values())
        self._acting = [*self.commands.values()]
        self._dynamics: Dynamics | DelayedDynamics
        if model.lines:
            w = [*self._acting, *self._disturbances.values(), *self._parameters.values()]
            self._dynamics = DelayedDynamics(
                model, self._x, w, settings.start, spans, self._sample_time_s
            )
        else:
            self._dynamics = dynamics_of(model, tuple(self._x), spans)

    def faults(self) -> list[Event]:
        """The events that act on the plant now."""
        return [
            e
            for e in self._scenario.event
            if e.kind not in OPERATOR_KINDS and e.active(self.time_s)
        ]

    def inject(self, event: Event) -> None:
        """Add an event, in place of any of its kind that acts on its target now."""
        same = [e for e in self.faults() if (e.kind, e.target) == (event.kind, event.target)]
        self._reschedule(same, [event])

    def clear(self, target: str | None) -> None:
        """End the faults that act on `target` now, or all of them. Later ones still come."""
        self._reschedule([e for e in self.faults() if target in (None, e.target)], [])

    def _reschedule(self, ended: list[Event], added: list[Event]) -> None:
        kept = [
            e
            for e in self._scenario.event
            if e not in ended and (e.until_s or math.inf) > self.time_s
        ]
        self._held = {id(e): self._held[id(e)] for e in kept if id(e) in self._held}
        self._schedule(self._scenario.model_copy(update={"event": kept + added}))

    def _schedule(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._actuators.schedule(scenario)
        self._local_events = scenario.events("local")
        self._parameter_events = scenario.events("parameter")
        self._sensor_events = [event for kind in SENSOR_KINDS for event in scenario.events(kind)]
        self._breaks = sorted(
            {t for e in scenario.event for t in (e.at_s, e.at_s + e.ramp_s, e.until_s or 0.0)}
        )
        self._freeze_readbacks()

    def advance_to(self, time_s: float) -> None:
        """Integrate up to `time_s`. Raises ArithmeticError if the plant runs away."""
        while self.time_s < time_s:
            while self._breaks and self._breaks[0] <= self.time_s:
                del self._breaks[0]
            end = min(
                time_s, self.time_s + 1.5 * self._sample_time_s, *self._breaks[:1], *self._redraws()
            )
            seconds, middle = end - self.time_s, (self.time_s + end) / 2
            self.local_inputs(middle)
            strokes = self._actuators.strokes(self.commands, middle)
            x = self._dynamics.advance(
                self._x, strokes, [*self._conditions(middle).values()], seconds
            )
            self._actuators.move(self.commands, middle, seconds)
            self._acting = [stroke.after(seconds) for stroke in strokes]
            kick = self._process_rng.standard_normal(len(x)) * self._process_noise
            x += kick * math.sqrt(seconds / self._sample_time_s)
            self._x, self.time_s = np.clip(x, self._low, self._high), end
            self._freeze_readbacks()
            self._check_solved()

    def _check_solved(self) -> None:
        """An unknown that moves no state would otherwise pass for a reading of Bad quality."""
        if self._unknowns:
            w = [*self._acting, *self._conditions(self.time_s).values()]
            values = self._dynamics.quantities(self._x, w)
            if unsolved := [name for name, i in self._unknowns.items() if math.isnan(values[i])]:
                raise ArithmeticError(f"no solution for {', '.join(unsolved)} is found from here")

    def _freeze_readbacks(self) -> None:
        """One that fails now keeps what it says now, whether or not it is read."""
        self._actuators.readbacks(self.commands, self.time_s)

    def truth(self) -> dict[str, float]:
        """The true value of each measured tag."""
        conditions = self._conditions(self.time_s)
        quantities = self._dynamics.quantities(self._x, [*self._acting, *conditions.values()])
        measured = {tag: float(quantities[i]) for tag, i in self._reads.items()}
        return measured | {tag: conditions[tag] for tag in self._disturbances}

    def true_inputs(self) -> dict[str, float]:
        """What the actuators now make of their commands."""
        self.local_inputs(self.time_s)
        strokes = self._actuators.strokes(self.commands, self.time_s)
        return {tag: stroke.after(0.0) for tag, stroke in zip(self.commands, strokes, strict=True)}

    def readbacks(self) -> dict[str, float]:
        """What each input's read-back says: its command, unless the read-back is at fault."""
        self.local_inputs(self.time_s)
        return self._actuators.readbacks(self.commands, self.time_s)

    def read(self) -> dict[str, float]:
        """What the instruments say: NaN for bad quality, and for each input its read-back."""
        truth = self.truth()
        draws = self._sensor_rng.standard_normal(len(truth)).tolist()
        noise = {tag: self._noise[tag] * n for tag, n in zip(truth, draws, strict=True)}
        values = {tag: value + noise[tag] for tag, value in truth.items()}
        for event in self._sensor_events:
            if not event.active(self.time_s):
                continue
            if event.kind == "bias":
                values[event.target] += event.blend(0.0, self.time_s)
            elif event.kind == "fails":
                signal = event.blend(values[event.target] - noise[event.target], self.time_s)
                values[event.target] = signal + noise[event.target]
            elif event.kind == "frozen":
                values[event.target] = self._held.setdefault(id(event), values[event.target])
            else:
                values[event.target] = math.nan
        for tag, laboratory in self._laboratories.items():
            values[tag] = laboratory.result(self.time_s, values[tag])
        local = self.local_inputs(self.time_s)
        flags = {
            cascade_key(tag): value - (tag in local) for tag, value in self._cascade_values.items()
        }
        return values | self.readbacks() | flags | {LIFE_SIGN: self.time_s}

    def local_inputs(self, time_s: float) -> set[str]:
        """Those that have left cascade. Their commands become what was entered locally."""
        active = [event for event in self._local_events if event.active(time_s)]
        for event in active:
            found = self._held.setdefault(id(event), self.commands[event.target])
            self.commands[event.target] = event.blend(found, time_s)
        return {event.target for event in active}

    def level(self, parameter: str) -> float:
        """A parameter's true value, less the random spread about it."""
        return self._conditions(self.time_s, drawn=False)[parameter]

    def _conditions(self, time_s: float, drawn: bool = True) -> dict[str, float]:
        values = self._disturbances | self._parameters
        for i, event in enumerate(self._parameter_events):
            values[event.target] = event.blend(values[event.target], time_s)
            if drawn and event.spread and event.hold_s and event.active(time_s):
                count = int((time_s - event.at_s) // event.hold_s)
                if self._draws.get(i, (-1,))[0] != count:
                    self._draws[i] = count, np.random.default_rng([self._seed, i, count]).normal()
                values[event.target] += event.spread * self._draws[i][1]
        return values

    def _redraws(self) -> Iterator[float]:
        """When each active spread is next drawn."""
        for event in self._parameter_events:
            if event.spread and event.hold_s and event.active(self.time_s):
                count = (self.time_s - event.at_s) / event.hold_s
                yield event.at_s + event.hold_s * (math.floor(count + 1e-9) + 1)
