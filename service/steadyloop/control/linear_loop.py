"""NMPC and its estimator near a steady state and clear of limits, where both are linear.

    z = A z + B u, corrected by L (y - C z - D u)        change of u = -K [z, u]

Closed around another plant than the model, this tells in a millisecond or so whether a tuning
stands that error. It knows nothing of limits or curvature, nor that learning corrects a gain.
"""

import math
from typing import NamedTuple

import numpy as np

from steadyloop.control.horizon import Horizon
from steadyloop.control.linear_model import LinearModel
from steadyloop.control.terminal_cost import Weights, cost_to_go
from steadyloop.model.arrays import Array

NEUTRAL = 1e-4
"""A mode that grows by less in a sample is at rest, as that of a spare input is."""

_NOISE_DOUBLINGS = 9  # noise is summed over 512 samples


class Noises(NamedTuple):
    """One sd a sample, scaled as the model is; and how each state and unknown's spread fades."""

    sensors: Array
    states: Array
    fade: Array


def regulator_gain(model: LinearModel, weights: Weights, horizon: Horizon | None) -> Array:
    """K on [x, u, unknowns], by dynamic programming. With no horizon, that of an endless one."""
    (F, G, H), nu = model.by_moves(), len(weights.moves)
    G, (Q, R) = G[:, :nu], weights.stage(H, len(model.A))
    horizon = horizon or Horizon(1, 1, terminal=True)
    P = cost_to_go(F, G / R @ G.T, Q) - Q if horizon.terminal else 0 * Q
    P = P if np.isfinite(P).all() else 0 * Q
    early = weights._replace(sensors=0 * weights.sensors).stage(H, len(model.A))[0]
    moves = [-1, *horizon.move_of_step]
    for k in reversed(range(horizon.steps)):
        P = P + (Q if k + 1 >= horizon.first_costed else early)
        if moves[k + 1] == moves[k]:
            P = F.T @ P @ F
        else:
            K: Array = np.linalg.solve(np.diag(R) + G.T @ P @ G, G.T @ P @ F).astype(float)
            P = (F - G @ K).T @ P @ (F - G @ K) + K.T * R @ K
    return K


def filter_gain(model: LinearModel, nu: int, noises: Noises) -> Array:
    """The steady Kalman gain on [x, u, unknowns], where the inputs u are known."""
    F, _, H = model.by_moves()
    nx, seen = len(model.A), H / noises.sensors[:, None]
    spread = np.insert(noises.states, nx, np.zeros(nu))
    F = F * np.insert(noises.fade, nx, np.zeros(nu))
    P = cost_to_go(F.T, seen.T @ seen, np.diag(spread**2))
    gain: Array = np.linalg.solve(np.eye(len(H)) + seen @ P @ seen.T, seen @ P).T / noises.sensors
    return gain


class LinearLoop:
    def __init__(self, model: LinearModel, K: Array, L: Array) -> None:
        self._F, G, self._H = model.by_moves()
        self._K, self._L, self._G = K, L, G[:, : len(K)]
        self._inputs = slice(len(model.A), len(model.A) + len(K))
        self._model = model

    def growth(self, plant: LinearModel) -> float:
        """The rate, a sample, of the fastest growing mode; below 0 if every mode dies away."""
        loop = self._closed(plant)[0]
        if not np.isfinite(loop).all():
            return math.inf
        return float(np.abs(np.linalg.eigvals(loop)).max()) - 1

    def jitter(self, noise: Array) -> float:
        """The largest sd of an input, as a share of its span, that the sensors' `noise` causes."""
        loop, entry = self._closed(self._model)
        variance = entry * noise**2 @ entry.T
        for _ in range(_NOISE_DOUBLINGS):
            variance, loop = variance + loop @ variance @ loop.T, loop @ loop
        return float(np.sqrt(np.nan_to_num(variance.diagonal()[self._inputs].max(), nan=np.inf)))

    def _closed(self, plant: LinearModel) -> tuple[Array, Array]:
        """The step of [the controller's prediction, the plant's state], and how noise enters."""
        F, K, L, nu = self._F, self._K, self._L, len(self._K)
        n = len(F)
        ahead = F - self._G @ K
        last = np.eye(n)[self._inputs]
        entry = np.vstack([ahead, plant.B[:, :nu] @ ahead[self._inputs]])
        corrected = np.hstack([np.eye(n) + L @ (plant.D[:, :nu] @ last - self._H), L @ plant.C])
        loop = entry @ corrected
        loop[n:, n:] += plant.A
        return loop, entry @ L
