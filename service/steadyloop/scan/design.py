"""Chooses NMPC's horizon, its move weights and its estimator's speed from the model.

The loop is linearised at its operating point, and closed around some wrong plants. The choice is
the quickest tuning that keeps the most of them stable, and does not shake the inputs with noise.
Its horizon covers the way that an endless one would take to a new setpoint. Far from that point,
or with a limit binding, the plant may need another tuning; `check` tries the real loop.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.linalg import hadamard

from steadyloop.config.schema import USUAL_HORIZON
from steadyloop.config.spec import UnitSpec
from steadyloop.control.horizon import Horizon
from steadyloop.control.linear_loop import NEUTRAL, LinearLoop, Noises, filter_gain, regulator_gain
from steadyloop.control.linear_model import Lineariser, LinearModel
from steadyloop.control.ranks import tracking
from steadyloop.control.terminal_cost import Weights, weights_of
from steadyloop.estimation.disturbance_states import walk_sizes
from steadyloop.estimation.learning import Learned
from steadyloop.estimation.tracker import state_noise
from steadyloop.model.arrays import Array
from steadyloop.scan.operating_point import Resting, controlled_sensors, outpaced_noise

MOVE_COSTS = (0.1, 1.0, 10.0, 100.0)
"""Of a move, against an error of the same share of its span."""

RESPONSES = (5.0, 10.0, 20.0, 40.0)
"""The estimator's, in scans."""

_QUIET = 0.01  # of an input's span, as one sd
_GAIN_MARGIN = 1.5  # only a very slow loop stands 2 if its plant first goes the wrong way
_SKEW = 0.2  # between inputs; the usual test of an ill-conditioned plant
_PACE = 1.25  # of every lag and dead time
_SPREADS = 2.0  # of each parameter's uncertainty, so 10% by default; learning adds to that
_PATTERNS = 6  # of their signs
_COVERED = 0.9  # of the way to a new setpoint
_LONGEST = 150  # samples; a scan's time grows with it, and the terminal cost covers the rest
_MOST_GROWTH = 1e4  # of an unstable mode over the horizon, well within the QP's accuracy
_MOVES = 10


@dataclass(frozen=True)
class Choice:
    """`stood` of the `tried` wrong plants are stable, and noise moves an input by `jitter`."""

    horizon: Horizon
    move_weights: Array
    response_scans: float
    growth: float
    stood: int
    tried: int
    jitter: float

    @property
    def merit(self) -> tuple[bool, int, float]:
        return self.growth < NEUTRAL, self.stood, -max(self.jitter, _QUIET)


class Design:
    """For an estimator with these `disturbances` that learns the `learned`."""

    def __init__(self, spec: UnitSpec, disturbances: dict[str, Array], learned: Learned) -> None:
        self._spec, process = spec, spec.process
        directions = [*disturbances.values(), *map(process.direction, learned.slots)]
        self._directions = np.reshape(directions, (-1, len(process.w_nominal))).T
        self._drifts, self._learned = self._directions[:, : len(disturbances)], learned
        self._outpaced = outpaced_noise(spec)
        self._span = process.input_high - process.input_low
        resting = Resting(spec)
        self._x, self._w = resting.operating_point()
        self._sizes = np.where((walks := self._walks(RESPONSES[0])) > 0, walks, 1.0)
        self.model = Lineariser(process, self._directions * self._sizes).at(self._x, self._w)
        self._plants = Lineariser(process.finely_delayed)

        sensors = controlled_sensors(spec)
        objective = tracking(resting.objective, process.y_span[sensors], self._span)
        self._weights = weights_of(objective, process, sensors)
        if not self._weights.sensors.any():  # limits alone act as setpoints once they bind
            self._weights.sensors[sensors] = self._weights.inputs.max() or 100.0**2
        self._sensors = sensors

    def best(self) -> Choice:
        """What the unit states is kept."""
        stated = self._spec.config.estimator.response_scans
        right, plants, best = self._plant(self._w), [*self._wrong_plants()], None
        gain_of, regulator_of = cache(self._filter), cache(self._regulator)
        # A loop's time goes with about the fourth root of the cost of a move.
        tunings = product(MOVE_COSTS, [stated] if stated else RESPONSES)
        for cost, response in sorted(tunings, key=lambda t: (t[0] ** 0.25 * t[1], t[1])):
            horizon, weights, K = regulator_of(cost)
            loop, noise = LinearLoop(self.model, K, gain_of(response)), self._noises(response)
            stood = sum(loop.growth(plant) < NEUTRAL for plant in plants)
            choice = Choice(
                *(horizon, weights, response, loop.growth(right)),
                *(stood, len(plants), loop.jitter(noise.sensors)),
            )
            best = choice if best is None or choice.merit > best.merit else best
            if best.merit == (True, len(plants), -_QUIET):
                break
        assert best
        return best

    def growth(self, horizon: Horizon, move_weights: Array, response_scans: float) -> float:
        """Of the fastest growing mode of the loop with this tuning, if the model is right."""
        weights = self._weights._replace(moves=move_weights * self._span**2)
        K = regulator_gain(self.model, weights, horizon)
        return LinearLoop(self.model, K, self._filter(response_scans)).growth(self._plant(self._w))

    def _regulator(self, cost: float) -> tuple[Horizon, Array, Array]:
        usual = cost * self._weights.sensors.max() / self._span**2
        stated = [mv.move_weight for mv in self._spec.inputs.values()]
        moves = np.array(
            [float(f"{u:.3g}") if s is None else s for s, u in zip(stated, usual, strict=True)]
        )
        weights = self._weights._replace(moves=moves * self._span**2)
        steps = self._steps(weights)
        count = min(_MOVES, steps)
        starts = tuple(max(i, round(steps ** (i / count)) - 1) for i in range(count))
        terminal = self._spec.config.controller.terminal_cost is not False
        horizon = Horizon(steps, count, starts=starts, terminal=terminal)
        return horizon, moves, regulator_gain(self.model, weights, horizon)

    def _steps(self, weights: Weights) -> int:
        """The samples in which every controlled variable makes most of its moves, both ways."""
        (A, B, C, D), nu = self.model, len(self._span)
        aimed = np.eye(len(C))[:, weights.sensors > 0]
        steps = np.zeros((len(A), aimed.shape[1]))
        model = LinearModel(A, np.hstack([B[:, :nu], steps]), C, np.hstack([D[:, :nu], -aimed]))
        F, G, H = model.by_moves()
        F = F - G[:, :nu] @ regulator_gain(model, weights, None)
        v, moved = np.eye(len(F))[:, len(A) + nu :], []
        for _ in range(2 * _LONGEST):
            change = F @ v - v
            moved.append(np.abs(H[self._sensors] @ change).sum())
            v = v + change
        way = np.nan_to_num(np.cumsum(moved))
        needed = int(np.argmax(way >= _COVERED * way[-1])) + 1 if way[-1] else _LONGEST
        growth = math.log(max(np.abs(np.linalg.eigvals(A)).max(), 1 + NEUTRAL))
        most = min(_LONGEST, math.ceil(math.log(_MOST_GROWTH) / growth))
        return min(max(needed, USUAL_HORIZON), most)

    def _walks(self, response_scans: float) -> Array:
        drifts = walk_sizes(self._spec.process, self._drifts, response_scans, self._outpaced)
        return np.append(drifts, self._learned.walks(response_scans))

    def _noises(self, response_scans: float) -> Noises:
        process, learned = self._spec.process, self._learned
        walks = self._walks(response_scans) / self._sizes
        own = state_noise(process, self._spec.config.estimator.process_noise) / process.x_scale
        fade = learned.fade(len(own) + len(walks), response_scans)
        return Noises(process.noise / process.y_span, np.append(own, walks), fade)

    def _filter(self, response_scans: float) -> Array:
        return filter_gain(self.model, len(self._span), self._noises(response_scans))

    def _plant(self, w: Array, pace: float = 1.0) -> LinearModel:
        """With truer delays than the model's, whose early ripple a quick tuning would rely on."""
        process = self._spec.process.finely_delayed
        given, rest = process.parameters.stop, process.w_nominal.copy()
        rest[:given] = w[:given]
        return self._plants.at(process.filled(self._x, rest), rest, pace)

    def _wrong_plants(self) -> Iterator[LinearModel]:
        spec, nu = self._spec, len(self._span)
        (A, B, C, D), skew = self._plant(self._w), _SKEW * (-1.0) ** np.arange(nu)
        for gain in (_GAIN_MARGIN, 1 + skew, 1 - skew):
            yield LinearModel(A, B * gain, C, D * gain)
        late = np.vstack([np.hstack([A, B]), np.zeros((nu, len(A) + nu))])
        yield LinearModel(late, np.eye(len(late), nu, -len(A)), np.hstack([C, D]), 0 * D)
        plants = [self._plant(self._w, pace) for pace in (_PACE, 1 / _PACE)]
        spreads = np.array([spec.uncertainties[name] for name in spec.parameters])
        for signs in sign_patterns(len(spreads), _PATTERNS) if spreads.any() else []:
            w = self._w.copy()
            w[spec.process.parameters] += _SPREADS * signs * spreads
            plants.append(self._plant(w))
        yield from (plant for plant in plants if plant.is_finite())


def sign_patterns(size: int, count: int) -> list[Array]:
    """Up to `count` rows of 1 and -1: rows of a Hadamard matrix, each followed by its opposite."""
    rows = hadamard(2 ** math.ceil(math.log2(max(size, 1))))[:, :size]
    return [sign * row for row in rows for sign in (1.0, -1.0)][:count]
