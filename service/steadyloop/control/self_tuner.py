"""Chooses a PI loop's gains from a table, by dynamic programming on a Markov model of the loop.

The table is screened for stability over the likely range of the uncertain inputs. The cost to go
from each discrete state is worked out beforehand, and again, spread over scans, when the setpoint
or the model changes. Each decision predicts one interval from the present estimate, per entry:

    gains = argmin of  r + discount * sum of p(next state) * cost to go(next state)

While its model is being rebuilt, or if anything fails, it makes no choice and the gains stay. Each
entry is stable on its own; that does not prove every sequence of them is.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from steadyloop.control.markov import Axis, Grid, cost_to_go
from steadyloop.errors import InputError
from steadyloop.model.arrays import Array
from steadyloop.uncertainty.basis import Basis
from steadyloop.uncertainty.closed_loop import KP, TAU_I, ClosedLoop, Linearisation
from steadyloop.uncertainty.galerkin import Galerkin
from steadyloop.uncertainty.stationary import held_covariance

_ERROR_CELLS, _EFFORT_CELLS = 31, 21
_POINTS = 24
_REACH = 4.0  # standard deviations, under the gains that the unit starts with
_SCREEN = 2.0  # standard deviations of each uncertain input
_MOST_SLUGGISH = 0.25  # an entry may decay this many times as fast as the best, but no slower
_WORTH_A_CHANGE = 1e-3  # of the cost


class TunerState(IntEnum):
    TUNING = 0
    FROZEN = 1
    STANDING_BY = 2
    LATE = 3
    FAILED = 4


@dataclass(frozen=True)
class TunerSettings:
    """`table` holds (Kp, tau_i) rows. Variable i of `basis` moves w by row i of `spreads`.

    `means` are the assumed values of the `slots` in w that are uncertain. With `track`, the
    estimator's present values take their place in each decision.
    """

    loop: int
    table: Array
    basis: Basis
    slots: Sequence[int]
    means: Array
    spreads: Array
    interval: int
    stages: int
    alpha: float
    beta: float
    discount: float = 1.0
    fixed_probabilities: bool = False
    track: bool = True


@dataclass(frozen=True)
class _Model:
    grid: Grid
    stable: Array
    cost_to_go: Array
    steady: Linearisation


class SelfTuner:
    def __init__(self, loop: ClosedLoop, settings: TunerSettings, w: Array, tuning: Array) -> None:
        self._loop, self._settings, self._first = loop, settings, tuning
        self._signals = [loop.signal_of(loop.sensors[settings.loop]), loop.inputs[settings.loop]]
        self._points = settings.basis.spread_points(_POINTS * len(settings.slots))
        self._from_grid = Galerkin(loop, settings.basis, settings.interval, _EFFORT_CELLS)
        self._from_here = Galerkin(loop, settings.basis, settings.interval, len(settings.table))
        self._model: _Model | None = None
        self._guess: Array | None = None
        self._built_for = self._key(w, tuning)
        self._job: Generator[None] | None = self._build(w, tuning)
        while self._job:
            self.work(w, tuning)
        if self._model is None:
            raise InputError("no gains in the table keep the loop stable and within its limits")

    @property
    def stable_gains(self) -> Array:
        return self._settings.table[self._model.stable > 0] if self._model else np.zeros((0, 2))

    @property
    def late(self) -> bool:
        return self._job is not None

    def work(self, w: Array, tuning: Array) -> None:
        """Do one scan's share of keeping the model current with `w` and `tuning`."""
        if self._job is None and not np.array_equal(key := self._key(w, tuning), self._built_for):
            self._built_for, self._job = key, self._build(w, tuning)
        if self._job:
            try:
                next(self._job)
            except StopIteration:
                self._job = None
            except np.linalg.LinAlgError:
                self._job = self._model = None

    def choose(self, x: Array, u: Array, y: Array, w: Array, tuning: Array) -> Array | None:
        """(Kp, tau_i) for the estimated state `x`, loop outputs `u` and readings `y`; or None."""
        model, settings = self._model, self._settings
        if model is None or self._job:
            return None
        if not settings.track:
            w = self._assumed(self._nominal)
        steady = (
            self._loop.settle(w, tuning, model.steady.z if self._guess is None else self._guess)
            or model.steady
        )
        self._guess = steady.z
        tunings = self._tunings(tuning)
        start = self._loop.taking_over(x, u, y, tunings)
        outcomes = self._predict(self._from_here, start, w, tunings, steady)
        if not np.isfinite(outcomes).all():
            return None
        ahead = model.grid.transitions(*outcomes) @ model.cost_to_go
        costs = np.where(
            model.stable, model.grid.loss(*outcomes) + settings.discount * ahead, np.inf
        )
        present = (settings.table == tuning[settings.loop, [KP, TAU_I]]).all(axis=1)
        best: Array = settings.table[np.argmin(costs * (1 - _WORTH_A_CHANGE * present))]
        return best

    def _build(self, w: Array, tuning: Array) -> Generator[None]:
        loop, settings, self._model, self._nominal = self._loop, self._settings, None, w
        w, tunings = self._assumed(w), self._tunings(tuning)
        corners = [w, *(w + sign * _SCREEN * row for row in settings.spreads for sign in (-1, 1))]
        decay = np.zeros(len(tunings))
        for i, entry in enumerate(tunings):
            lines = [loop.settle(corner, entry) for corner in corners]
            decay[i] = 1 - max(line.slowest for line in lines if line) if lines[0] else 0.0
            yield
        stable = (decay > 0) & (decay >= _MOST_SLUGGISH * decay.max())
        usual = tuning.copy()
        usual[settings.loop, [KP, TAU_I]] = self._first[settings.loop, [KP, TAU_I]]
        steady = loop.settle(w, usual)
        if steady and steady.slowest >= 1:
            steady = loop.settle(w, tunings[decay.argmax()])
        if steady is None or not stable.any():
            return
        grid, states = self._discretise(steady)
        if settings.fixed_probabilities:
            at_rest = self._predict(self._from_grid, steady.z, w, usual, steady)
            p_set, p_us = grid.error.summarise(at_rest[0])[0], grid.effort.summarise(at_rest[1])[0]
            grid = replace(grid, fixed=(float(p_set[0]), float(p_us[0])))

        n, losses, transitions = len(loop.inputs), [], []
        x, u, y = states[:, : loop.nx], states[:, loop.nx : loop.nx + n], states[:, -n:]
        for entry in tunings[stable]:
            blocks = []
            for k, rows in enumerate(np.split(loop.taking_over(x, u, y, entry), _ERROR_CELLS)):
                blocks.append(self._predict(self._from_grid, rows, w, entry, steady))
                if k % 8 == 7:
                    yield
            outcomes = np.nan_to_num(np.concatenate(blocks, axis=1), nan=np.inf)
            losses.append(grid.loss(*outcomes))
            transitions.append(grid.transitions(*outcomes))
            transitions[-1].sum_duplicates()
            yield
        costs = np.zeros(len(states))
        for _ in range(settings.stages - 1):
            costs = cost_to_go(losses, transitions, costs, settings.discount)
            yield
        self._model = _Model(grid, stable.astype(float), costs, steady)

    def _discretise(self, steady: Linearisation) -> tuple[Grid, Array]:
        """The grid, and the likeliest full state at each of its centroids."""
        settings = self._settings
        hold = max(round(1 / (1 - steady.slowest) / 2), 1)
        covariance = sum(held_covariance(steady, steady.B @ row, hold) for row in settings.spreads)
        C = steady.C[self._signals]
        seen = C @ covariance @ C.T
        error, effort = np.sqrt(seen.diagonal())
        axes = Axis(_REACH * error, _ERROR_CELLS), Axis(_REACH * effort, _EFFORT_CELLS)
        grid = Grid(*axes, settings.alpha, settings.beta)
        states = steady.z + grid.centroids @ np.linalg.solve(seen, C @ covariance)
        states[:, -len(self._loop.inputs) :] = (steady.signals + (states - steady.z) @ steady.C.T)[
            :, [self._loop.signal_of(sensor) for sensor in self._loop.sensors]
        ]
        return grid, states

    def _predict(
        self, galerkin: Galerkin, start: Array, w: Array, tuning: Array, steady: Linearisation
    ) -> Array:
        """Equally likely errors and efforts one interval on: [error or effort, case, point]."""
        signals = galerkin.run(galerkin.certain(start), w, self._settings.spreads, tuning)[0]
        outcomes: Array = (
            self._points @ signals[:, :, self._signals] - steady.signals[self._signals]
        )
        return outcomes.transpose(2, 0, 1)

    def _tunings(self, tuning: Array) -> Array:
        tunings = np.tile(tuning, (len(self._settings.table), 1, 1))
        tunings[:, self._settings.loop, [KP, TAU_I]] = self._settings.table
        return tunings

    def _assumed(self, w: Array) -> Array:
        w = w.copy()
        w[self._settings.slots] = self._settings.means
        return w

    def _key(self, w: Array, tuning: Array) -> Array:
        """All that the model depends on."""
        others = tuning.copy()
        others[self._settings.loop, [KP, TAU_I]] = 0.0
        return np.hstack([w, others.ravel()])
