"""Dead time with no approximating states: each delayed value is read from its signal's past.

A delay is a pipe of length 1, through which its signal moves at 1 / dead time, so a change in the
dead time changes the speed. The plant is integrated in steps that end wherever a jump or a corner
comes out of a pipe. Within a step each signal is a constant, or a polynomial that follows it to
about 1e-8 of its size. This is the method of steps.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Collection, Sequence
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from steadyloop.model.arrays import Array
from steadyloop.model.dead_time import coefficients, recall
from steadyloop.model.definition import Model, open_equations
from steadyloop.model.delay_lines import resting_past
from steadyloop.model.kernel import Kernel
from steadyloop_sim.actuators import Stroke
from steadyloop_sim.dynamics import Dynamics

_TERMS = 8
_NODES = (1 + legendre.leggauss(_TERMS)[0]) / 2  # all inside a step, and so never on a jump
_FIT = np.linalg.inv(legendre.legvander(2 * _NODES - 1, _TERMS - 1))
_TOLERANCE = 1e-8  # of a signal's size, for the last term of its polynomial
_PASSES = 3  # a corner grows smoother with each pass round a loop, and then needs no step
_SHORTEST = 1e-3  # of a sample: the least dead time, and the least step for the tolerance's sake
_ROUNDING = 1e-9  # of a pipe's length


class Pipe:
    """Places are counted in pipe lengths. The signal enters at `now`, and leaves at `now - 1`."""

    def __init__(self, terms: Sequence[float]) -> None:
        self.now = 0.0
        self._starts, self._pieces = [-1.0], [(1.0, [*terms])]
        self.corners: deque[tuple[float, int]] = deque()  # where each leaves, and its passes

    def holds(self, value: float) -> bool:
        return self._pieces[-1][1] == [value]

    def put(self, terms: list[float], length: float = 1.0) -> None:
        """What enters from now on: Legendre coefficients over `length`, or one constant."""
        self._starts.append(self.now)
        self._pieces.append((length, terms))

    def mark(self, passes: int) -> None:
        if passes <= _PASSES:
            self.corners.append((self.now + 1, passes))

    def leaving(self, ahead: float) -> float:
        """What comes out once the pipe has moved on by `ahead`."""
        place = self.now - 1 + ahead
        i = max(bisect_right(self._starts, place) - 1, 0)
        length, terms = self._pieces[i]
        return float(recall(terms, (place - self._starts[i]) / length))

    def steady(self, length: float) -> bool:
        """Whether one constant comes out over the next `length`."""
        i = max(bisect_right(self._starts, self.now - 1 + _ROUNDING) - 1, 0)
        end = self._starts[i + 1] if i + 1 < len(self._starts) else np.inf
        return len(self._pieces[i][1]) == 1 and end >= self.now - 1 + length - _ROUNDING

    def move(self, length: float) -> int | None:
        """The fewest passes of any corner that has now come out."""
        self.now += length
        gone = max(bisect_right(self._starts, self.now - 1 - 2 * _ROUNDING) - 1, 0)
        del self._starts[:gone], self._pieces[:gone]
        out = []
        while self.corners and self.corners[0][0] <= self.now + _ROUNDING:
            out.append(self.corners.popleft()[1])
        if self.now > 100:  # so that rounding does not grow with the length of a run
            self._starts = [start - self.now for start in self._starts]
            self.corners = deque((place - self.now, n) for place, n in self.corners)
            self.now = 0.0
        return min(out, default=None)


class _Equations:
    """The open equations, and their integrators. It keeps nothing from one call to the next."""

    def __init__(self, model: Model, start: tuple[float, ...], spans: tuple[float, ...]) -> None:
        self.open, self._spans = open_equations(model), np.array(spans)
        self.kernel, self._scale = Kernel(self.open), np.where(start, np.abs(start), 1.0)
        x, w, past = self._symbols = self.open.sx_in()
        rates, _, signals, _ = self.open(x, w, past)

        def those(expressions: ca.SX, symbols: ca.SX) -> set[int]:
            return {i for i, e in enumerate(expressions.elements()) if ca.depends_on(e, symbols)}

        self.free = those(signals, ca.vertcat(x, past))  # they move while the inputs are held
        self.driven = [those(signals, u) for u in w.elements()[: len(spans)]]
        used = ca.vertcat(rates, signals)
        self.acting = [i for i, value in enumerate(past.elements()) if ca.depends_on(used, value)]
        self._rates = rates
        self._slopes = ca.Function("slopes", [x, w, past], [ca.jacobian(signals, x)])

    def sizes(self, x: Array, w: Sequence[float], past: Array) -> Array:
        """A signal that is a small difference is no more accurate than the states it comes from."""
        sizes: Array = np.fmax(np.abs(past), np.abs(self._slopes(x, w, past).full()) @ self._scale)
        return sizes

    @cached_property
    def steady(self) -> Dynamics:
        """Its conditions end with the delayed values."""
        x, w, past = self._symbols
        rates = ca.Function("steady", [x, ca.vertcat(w, past)], [self._rates])
        return Dynamics(rates, self._scale, self._spans)

    @cached_property
    def moving(self) -> Dynamics:
        """Its last state is the share of the step that has passed; it ends w with their terms."""
        x, w, past = self._symbols
        share, speed = ca.SX.sym("share"), ca.SX.sym("speed")
        terms = ca.SX.sym("terms", _TERMS, past.numel())
        values = [recall(terms[:, i].elements(), share) for i in range(past.numel())]
        rates = ca.vertcat(self.open(x, w, ca.vertcat(*values))[0], speed)
        arguments = [ca.vertcat(x, share), ca.vertcat(w, speed, ca.vec(terms))]
        scale = np.append(self._scale, 1.0)
        return Dynamics(ca.Function("moving", arguments, [rates]), scale, self._spans)

    def at(self, x: Array, w: Sequence[float], past: Array) -> dict[str, Array]:
        arrays = self.kernel.arrays
        arrays["x"][:], arrays["w"][:], arrays["past"][:] = x, w, past
        self.kernel.run()
        return arrays


_equations_of = lru_cache(maxsize=4)(_Equations)


class DelayedDynamics:
    """One plant's dynamics, with its past. The delay lines' states in `x` are carried along unused.

    Each signal has always been as it starts, unless its line has a state among those `stated`.
    """

    def __init__(
        self,
        model: Model,
        x: Array,
        w: list[float],
        stated: Collection[str],
        input_spans: tuple[float, ...],
        sample_time_s: float,
    ) -> None:
        self._count = len(x) - sum(len(line.states) for line in model.lines)
        self._equations = _equations_of(model, tuple(x[: self._count]), input_spans)
        self._shortest = _SHORTEST * sample_time_s
        past = resting_past(self._equations.open, x[: self._count].tolist(), w)
        self._pipes = [Pipe([value]) for value in past.tolist()]
        self._sizes = self._equations.sizes(x[: self._count], w, past)
        times = self._equations.at(x[: self._count], w, past)["times"]
        start = dict(zip(model.states, x, strict=True))
        for line in model.lines:
            if any(name in stated for name in line.states):
                held = coefficients([start[name] for name in line.states])
                for i in line.delays:
                    ages = (1 - _NODES) * times[i] / times[[*line.delays]].max()
                    self._pipes[i] = Pipe((_FIT @ (recall(held, ages) + 0 * ages)).tolist())

    def quantities(self, x: Array, w: Sequence[float]) -> Array:
        """The states and outputs as measured. As for an input, a jump shows just after its time."""
        past = np.array([pipe.leaving(-_ROUNDING) for pipe in self._pipes])
        shown, n = self._equations.at(x[: self._count], w, past)["quantities"], self._count
        return np.hstack([shown[:n], x[n:], shown[n:]])

    def advance(
        self, x: Array, strokes: Sequence[Stroke], conditions: Sequence[float], seconds: float
    ) -> Array:
        """The state after `seconds`. Raises ArithmeticError if the plant runs away."""
        own, left, passes = x[: self._count], seconds, 0
        while left > 0:
            own, step, passes = self._step(own, strokes, conditions, left, passes)
            strokes = [stroke.later(step) for stroke in strokes]
            left -= step
        return np.hstack([own, x[self._count :]])

    def _step(
        self,
        x: Array,
        strokes: Sequence[Stroke],
        conditions: Sequence[float],
        left: float,
        passes: int,
    ) -> tuple[Array, float, int]:
        """The state after the next step, its length, and the passes of the corner that ends it."""
        equations, pipes = self._equations, self._pipes
        w = [*(stroke.after(0.0) for stroke in strokes), *conditions]
        now = equations.at(x, w, self._sizes)  # neither a time nor a held signal reads the past
        times, values = np.maximum(now["times"], self._shortest).tolist(), now["signals"].tolist()
        lagging = (driven for driven, s in zip(equations.driven, strokes, strict=True) if s.gap)
        moving = sorted(equations.free.union(*lagging))
        for i, pipe in enumerate(pipes):
            if i in moving:
                pipe.mark(passes)
            elif not pipe.holds(values[i]):
                pipe.put([values[i]])
                pipe.mark(0)

        step = left
        for i in equations.acting:
            pipe = pipes[i]
            ahead = pipe.corners[0][0] - pipe.now if pipe.corners else np.inf
            wait = min(ahead, 1.0 if i in moving else np.inf)  # or it would need its own result
            if wait + _ROUNDING < step / times[i]:
                step = wait * times[i]
        while (end := self._integrate(x, strokes, conditions, step, times, moving)) is None:
            step /= 2
        out = [pipe.move(step / time) for pipe, time in zip(pipes, times, strict=True)]
        corners = [n for i in equations.acting if (n := out[i]) is not None]
        return end, step, 1 + min(corners, default=_PASSES)

    def _integrate(
        self,
        x: Array,
        strokes: Sequence[Stroke],
        conditions: Sequence[float],
        step: float,
        times: list[float],
        moving: list[int],
    ) -> Array | None:
        """Also put the `moving` signals into their pipes. None if the step is too long for that."""
        equations, pipes = self._equations, self._pipes
        past, steady = np.zeros((len(pipes), _TERMS)), True
        for i in equations.acting:
            length = step / times[i]
            if pipes[i].steady(length):
                past[i] = pipes[i].leaving(length / 2)
            else:
                past[i], steady = [pipes[i].leaving(node * length) for node in _NODES], False
        if steady:
            dynamics, held = equations.steady, [*conditions, *past[:, 0]]
        elif (terms := self._fit(past, slice(None), step)) is not None:
            dynamics, held = equations.moving, [*conditions, 1 / step, *terms.ravel()]
            x = np.append(x, 0.0)
        else:
            return None

        signals, done = np.zeros_like(past), 0.0
        for k, time in enumerate([*(step * _NODES if moving else ()), step]):
            x = dynamics.advance(x, [s.later(done) for s in strokes], held, time - done)
            if (done := time) < step:
                w = [*(stroke.after(time) for stroke in strokes), *conditions]
                signals[:, k] = equations.at(x[: self._count], w, past[:, k])["signals"]
        if moving:
            if (terms := self._fit(signals[moving], moving, step)) is None:
                return None
            for i, row in zip(moving, terms.tolist(), strict=True):
                pipes[i].put(row, step / times[i])
        return x[: self._count]

    def _fit(self, values: Array, rows: slice | list[int], step: float) -> Array | None:
        """Legendre coefficients from the values at the nodes; None if they follow too poorly."""
        terms: Array = values @ _FIT.T
        self._sizes[rows] = np.fmax(self._sizes[rows], np.abs(values).max(axis=1))
        rough = (np.abs(terms[:, -1]) > _TOLERANCE * self._sizes[rows]).any()
        return None if rough and step > self._shortest else terms
