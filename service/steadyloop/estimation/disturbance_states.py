"""Chooses the disturbance states that remove offset, and how fast each may move.

A controller leaves no offset when the estimator has one integrating state per measured quantity and
can tell them all apart at steady state, that is, when

    [ A - I   Bd ]
    [   C     Cd ]

has full column rank. Many sets have; in a poor one, a real disturbance is matched only by huge
values that cancel, and the states run off. So each next one is the drift in a state that adds the
largest new effect on the readings within some tens of samples. An output offset is the last resort.
"""

from collections.abc import Collection

import numpy as np

from steadyloop.errors import InputError
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

_DISTINCT = 1e-6  # how far a column must lie from the others
_SAMPLES = 30
_OUTPUT_SHARE = 0.01  # of its span, against a state's whole scale


def choose_disturbances(
    process: Process, names: list[str] | None = None, avoid: Collection[str] = ()
) -> dict[str, Array]:
    """Each disturbance state's direction in w: those in `names`, or else a full set."""
    known = named_directions(process)
    if names is None:
        return _strongest(process, {name: known[name] for name in known if name not in avoid})
    chosen = {name: known[name] for name in names}
    seen = distinct(process, chosen)
    if hidden := [name for name in names if name not in seen]:
        raise InputError(
            f"the sensors cannot tell {', '.join(map(repr, hidden))} from the states and the other "
            "disturbance states; list fewer, or leave the key out to have them chosen"
        )
    return chosen


def walk_sizes(
    process: Process, directions: Array, response_scans: float, state_noise: Array | None = None
) -> Array:
    """Each unknown's step (one sd a sample) at which it is followed within `response_scans`.

    That holds against the sensors' noise, and against `state_noise` if it is given. A large one
    would otherwise explain a load away, and leave an offset that hardly fades.
    """
    nx = len(process.states)
    AB, CD = linearise(process, directions)
    noise = process.noise
    if state_noise is not None:
        blur = _blur(AB[:, :nx], CD[:, :nx], state_noise, round(response_scans))
        noise = np.hypot(noise, blur)
    moved = np.zeros((nx, directions.shape[1]))
    effect = np.zeros(directions.shape[1])
    for _ in range(max(round(response_scans), nx)):
        moved = AB[:, :nx] @ moved + AB[:, nx:]
        seen = (CD[:, :nx] @ moved + CD[:, nx:]) / noise[:, None]
        effect = np.maximum(effect, np.linalg.norm(seen, axis=0))
    return np.divide(1.0, effect * response_scans, out=np.zeros_like(effect), where=effect > 0)


def _blur(A: Array, C: Array, state_noise: Array, samples: int) -> Array:
    """The sd that so many samples of noise on the states give each reading."""
    variance, A = np.zeros(len(C)), A / growth_factor(A)
    for _ in range(samples):
        variance, C = variance + C**2 @ state_noise**2, C @ A
    return np.sqrt(variance)


def growth_factor(A: Array) -> float:
    """Of the fastest growing mode in a sample, and at least 1. Dividing by it damps that out."""
    return max(float(np.abs(np.linalg.eigvals(A)).max()), 1.0)


def linearise(process: Process, directions: Array) -> tuple[Array, Array]:
    """[A, Bd] and [C, Cd] at the nominal point."""
    nx, used = len(process.states), np.flatnonzero(directions.any(axis=1))
    AB, CD = (
        np.hstack([slopes[:, :nx], slopes[:, nx + used] @ directions[used]])
        for slopes in process.nominal_slopes
    )
    return AB, CD


def peak_responses(process: Process, directions: Array, samples: int) -> tuple[Array, Array]:
    """How far a unit step along each direction moves each state, and each reading, at the most.

    The response is the linearised model's over so many samples, with any growth damped out.
    """
    nx = len(process.states)
    AB, CD = linearise(process, directions)
    A = AB[:, :nx] / growth_factor(AB[:, :nx])
    x = np.zeros((nx, directions.shape[1]))
    peaks = np.zeros((nx + len(CD), directions.shape[1]))
    for _ in range(samples):
        x = A @ x + AB[:, nx:]
        now = np.vstack([x, CD[:, :nx] @ x + CD[:, nx:]])
        peaks = np.where(np.abs(now) > np.abs(peaks), now, peaks)
    return peaks[:nx], peaks[nx:]


def drift_spread(walks: Array) -> Array:
    """How far off a drifting model error may be at the start: 10,000 samples' worth."""
    return 100 * walks


def named_directions(process: Process) -> dict[str, Array]:
    """Everything that can be a disturbance state."""
    model = process.model
    sensors: dict[str, list[int]] = {}
    for i, sensor in enumerate(process.sensors):
        sensors.setdefault(sensor.quantity, []).append(process.offsets.start + i)
    slots: dict[str, int | list[int]] = {
        **{name: process.drifts.start + i for i, name in enumerate(process.states)},
        **{name: process.slot[name] for name in model.inputs},
        **{f"{name}.output": slot for name, slot in sensors.items()},
        **{name: process.slot[name] for name in model.parameters},
    }
    return {name: process.direction(slot) for name, slot in slots.items()}


def _strongest(process: Process, known: dict[str, Array]) -> dict[str, Array]:
    nx, seconds = len(process.states), _SAMPLES * process.sample_time_s
    sizes = dict(zip(process.states, process.x_scale / seconds, strict=True))
    sizes = {name: size for name, size in sizes.items() if name in known}
    for sensor, span in zip(process.sensors, process.y_span, strict=True):
        sizes[f"{sensor.quantity}.output"] = _OUTPUT_SHARE * span
    AB, CD = linearise(
        process, np.column_stack([known[name] * size for name, size in sizes.items()])
    )
    moved = np.linalg.lstsq((1 + 1 / _SAMPLES) * np.eye(nx) - AB[:, :nx], AB[:, nx:])[0]
    effects = dict(zip(sizes, (CD[:, :nx] @ moved + CD[:, nx:]).T / process.y_span, strict=True))

    chosen: dict[str, Array] = {}
    while effects:
        name = max(effects, key=lambda name: float(np.linalg.norm(effects[name])))
        effect, wider = effects.pop(name), chosen | {name: known[name]}
        if effect.any() and len(distinct(process, wider)) == len(wider):
            chosen, unit = wider, effect / np.linalg.norm(effect)
            effects = {other: rest - unit * (unit @ rest) for other, rest in effects.items()}
    return {name: direction for name, direction in known.items() if name in chosen}


def distinct(process: Process, candidates: dict[str, Array]) -> list[str]:
    """As many of `candidates` as the sensors can tell from the states and from each other."""
    names, nx = [*candidates], len(process.states)
    return [
        names[i - nx]
        for i in independent_columns(steady_matrix(process, [*candidates.values()]), nx)
    ]


def steady_matrix(process: Process, directions: list[Array]) -> Array:
    """The matrix above for these directions, scaled, with columns of length 1."""
    AB, CD = linearise(process, np.reshape(directions, (-1, len(process.w_nominal))).T)
    matrix = (
        np.vstack([AB - np.eye(*AB.shape), CD])
        / np.hstack([process.x_scale, process.y_span])[:, None]
    )
    scaled: Array = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    return scaled


def independent_columns(matrix: Array, first: int) -> list[int]:
    """Those from `first` on that add to the rank of the columns before them."""
    taken: list[int] = []
    for i in range(first, matrix.shape[1]):
        basis = matrix[:, [*range(first), *taken]]
        fit = np.linalg.lstsq(basis, matrix[:, i], rcond=1e-12)[0]
        if np.linalg.norm(matrix[:, i] - basis @ fit) > _DISTINCT:
            taken.append(i)
    return taken
