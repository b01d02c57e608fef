"""Chooses the disturbance states that remove offset, and how fast each may move.

A controller leaves no offset when the estimator has one integrating state per measured quantity and
can tell them all apart at steady state, that is, when

    [ A - I   Bd ]
    [   C     Cd ]

has full column rank. Candidates are taken in order of preference while they add to that rank.
"""

import numpy as np

from steadyloop.errors import InputError
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process, with_slopes

_DISTINCT = (0.1, 1e-3, 1e-6)  # how far a new column must lie from the others; the best are first


def choose_disturbances(process: Process, names: list[str] | None = None) -> dict[str, Array]:
    """Each disturbance state's direction in w: those in `names`, or else a full set."""
    candidates = _candidates(process)
    if names is None:
        names = [name for name in candidates if name not in process.model.parameters]
        return {name: candidates[name] for name in _distinct(process, candidates, names)}
    distinct = _distinct(process, candidates, names)
    if hidden := [name for name in names if name not in distinct]:
        raise InputError(
            f"the sensors cannot tell {', '.join(map(repr, hidden))} from the states and the other "
            "disturbance states; list fewer, or leave the key out to have them chosen"
        )
    return {name: candidates[name] for name in names}


def walk_sizes(process: Process, directions: Array, response_scans: float) -> Array:
    """Each unknown's step (one sd a sample) at which it is followed within `response_scans`."""
    nx = len(process.states)
    AB, CD = linearise(process, directions)
    moved = np.zeros((nx, directions.shape[1]))
    effect = np.zeros(directions.shape[1])
    for _ in range(max(round(response_scans), nx)):
        moved = AB[:, :nx] @ moved + AB[:, nx:]
        seen = (CD[:, :nx] @ moved + CD[:, nx:]) / process.noise[:, None]
        effect = np.maximum(effect, np.linalg.norm(seen, axis=0))
    return np.divide(1.0, effect * response_scans, out=np.zeros_like(effect), where=effect > 0)


def linearise(process: Process, directions: Array) -> tuple[Array, Array]:
    """[A, Bd] and [C, Cd] at the nominal point."""
    point = process.x_nominal, process.w_nominal
    return (
        process.step_with_slopes(directions)(*point)[1].full(),
        with_slopes(process.measure, directions)(*point)[1].full(),
    )


def _candidates(process: Process) -> dict[str, Array]:
    model = process.model
    sensors: dict[str, list[int]] = {}
    for i, sensor in enumerate(process.sensors):
        sensors.setdefault(sensor.quantity, []).append(process.offsets.start + i)
    drifts = {name: process.drifts.start + i for i, name in enumerate(process.states)}
    slots: dict[str, int | list[int]] = {
        **{name: slot for name, slot in drifts.items() if name in sensors},
        **{name: process.slot[name] for name in model.inputs},
        **drifts,
        **{f"{name}.output": slot for name, slot in sensors.items()},
        **{name: process.slot[name] for name in model.parameters},
    }
    return {name: process.direction(slot) for name, slot in slots.items()}


def _distinct(process: Process, candidates: dict[str, Array], names: list[str]) -> list[str]:
    if not names:
        return []
    nx = len(process.states)
    AB, CD = linearise(process, np.column_stack([candidates[name] for name in names]))
    spans = [np.ptp(sensor.range) for sensor in process.sensors]
    matrix = np.vstack([AB - np.eye(*AB.shape), CD]) / np.hstack([process.x_scale, spans])[:, None]
    matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)

    taken: list[int] = []
    for threshold in _DISTINCT:
        for i in range(nx, nx + len(names)):
            basis = matrix[:, [*range(nx), *taken]]
            fit = np.linalg.lstsq(basis, matrix[:, i], rcond=1e-12)[0]
            if np.linalg.norm(matrix[:, i] - basis @ fit) > threshold:
                taken.append(i)
    return [names[i - nx] for i in sorted(taken)]
