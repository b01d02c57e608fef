"""Finds the noise and the slow drift that healthy data show about a fitted model.

The errors of a free simulation obey the linearised model, driven by process noise and by drifts
that walk at random, and are read with sensor noise. Those levels are chosen by maximum likelihood,
through the steady-state Kalman filter.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, schur, solve_discrete_are
from scipy.optimize import minimize
from scipy.signal import lfilter

from steadyloop.config.spec import UnitSpec
from steadyloop.estimation.disturbance_states import (
    choose_disturbances,
    linearise,
    named_directions,
    walk_sizes,
)
from steadyloop.model.arrays import Array

_SETTLING = 0.05  # the share of a stretch in which the filter finds its feet
_MOST_SAMPLES = 30_000
_REACH = np.log(1e3)
_SLOW = 200  # samples: a first guess at how fast a drift shows
_RULED_OUT = 1e12


@dataclass(frozen=True)
class Levels:
    """One standard deviation a sample: by tag, by state, and by what drifts."""

    noise: dict[str, float]
    process_noise: dict[str, float]
    drift: dict[str, float]


def fit_levels(spec: UnitSpec, errors: Sequence[Array], gain: Array) -> Levels:
    """`errors` are those of a simulation that was held to the data with `gain`.

    A sensor that reads at under half of the samples keeps the noise that unit.toml gives it.
    """
    process, known = spec.process, named_directions(spec.process)
    drifts = {name: known[name] for name in spec.config.diagnosis.drift}
    drifts = drifts or choose_disturbances(process, spec.config.estimator.disturbance_states)
    dense = np.isfinite(np.vstack(errors)).mean(axis=0) >= 0.5
    directions = np.column_stack([*drifts.values()])
    AB, CD = linearise(process, directions)
    nx, n, m = len(process.states), AB.shape[1], int(dense.sum())
    series, share = [], min(_MOST_SAMPLES / sum(map(len, errors)), 1.0)
    for error in errors:
        part = error[: max(round(share * len(error)), 20), dense]
        series.append((np.column_stack([*map(_filled, part.T)]) if m else part, np.isfinite(part)))
    steps = np.vstack([np.diff(values, 2, axis=0) for values, _ in series])
    noise = np.fmax(steps.std(axis=0) / 6**0.5, 1e-6 * process.y_span[dense])
    scale = np.hstack([1e-4 * process.x_scale, walk_sizes(process, directions, _SLOW)])
    scale = np.where(scale > 0, scale, 1e-12)

    # In these units every first guess is 1. Leaking keeps drifts that look alike solvable.
    A = np.vstack([AB, (1 - 1e-7) * np.eye(n)[nx:]]) * scale / scale[:, None]
    C = CD[dense] * scale / noise[:, None]
    held = np.vstack([gain[:, dense], np.zeros((n - nx, m))]) * noise / scale[:, None]

    def cost(logs: Array) -> float:
        Q, R = np.diag(np.exp(2 * logs[:n])), np.diag(np.exp(2 * logs[n:]))
        try:
            P = solve_discrete_are(A.T, C.T, Q, R)
            root = np.linalg.cholesky(C @ P @ C.T + R)
        except (LinAlgError, ValueError):
            return _RULED_OUT
        K = A @ P @ C.T @ np.linalg.inv(root @ root.T)
        squares = []
        for values, present in series:
            innovations = values / noise - _respond(A - K @ C, K - held, C, values / noise)
            whitened = np.linalg.solve(root, innovations.T).T
            first = round(_SETTLING * len(values))
            squares.append(whitened[first:][present[first:]] ** 2)
        return float(m * np.concatenate(squares).mean() / 2 + np.log(root.diagonal()).sum())

    logs = np.zeros(n + m)
    if m:
        options = {"eps": 1e-5, "maxiter": 80, "ftol": 1e-7}
        bounds = [(-_REACH, _REACH)] * n + [(-np.log(3), np.log(3))] * m
        logs = minimize(cost, logs, method="L-BFGS-B", bounds=bounds, options=options).x
    levels, sensors = (scale * np.exp(logs[:n])).tolist(), process.noise.copy()
    sensors[dense] = noise * np.exp(logs[n:])
    slow = np.sqrt(np.maximum(np.nanmean(np.vstack(errors) ** 2, axis=0) - sensors**2, 0.0))
    levels[nx:] = np.maximum(
        levels[nx:], _least_walks(AB, CD, np.hypot(slow, 1e-3 * sensors))
    ).tolist()
    return Levels(
        dict(zip(spec.measurements, sensors.tolist(), strict=True)),
        dict(zip(process.states, levels[:nx], strict=True)),
        dict(zip(drifts, levels[nx:], strict=True)),
    )


def _least_walks(AB: Array, CD: Array, slow_errors: Array) -> Array:
    """The walks that would build up `slow_errors` within the slowest time constant.

    Fitting hides a day's own offsets in the parameters, so the likelihood finds too little drift.
    """
    nx = len(AB)
    slowest = np.abs(np.linalg.eigvals(AB[:, :nx])).max()
    samples = min(max(1 / max(abs(1 - slowest), 1e-9), 10.0), 1000.0)
    moved = np.linalg.lstsq((1 + 1 / samples) * np.eye(nx) - AB[:, :nx], AB[:, nx:])[0]
    effects = np.abs((CD[:, :nx] @ moved + CD[:, nx:]) / slow_errors[:, None]).max(axis=0)
    walks: Array = 1 / np.where(effects > 0, effects * samples**0.5, np.inf)
    return walks


def _filled(values: Array) -> Array:
    read = np.flatnonzero(np.isfinite(values))
    return (
        np.interp(np.arange(len(values)), read, values[read])
        if len(read)
        else np.zeros(len(values))
    )


def _respond(A: Array, B: Array, C: Array, inputs: Array) -> Array:
    """C x, where x' = A x + B u from rest. In Schur form each state is one scalar filter."""
    T, Z = schur(A, output="complex")
    driven, states = Z.conj().T @ B @ inputs.T, np.zeros((len(A), len(inputs)), dtype=complex)
    for i in reversed(range(len(A))):
        states[i] = lfilter([0, 1], [1, -T[i, i]], driven[i] + T[i, i + 1 :] @ states[i + 1 :])
    response: Array = (C @ Z @ states).real.T
    return response
