"""A model from a python-control system, which is recognised by its attributes and not imported.

    dx/dt = A x + B (gain (u - u0))        y = y0 + C x + D (gain (u - u0))

Each input's `gain` is a parameter, nominally 1. So is each dead time. The model can then be
wrong, be fitted and have faults like any other.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from steadyloop.errors import InputError, suggest
from steadyloop.model.definition import SECONDS, Model
from steadyloop.model.realisation import Matrices, continuous, minimal, of_ratio, side_by_side

Signals = Mapping[str, float]
DeadTimes = Mapping[str | tuple[str, str], float]


class _System(Model):
    linear = True

    def __init__(self, unmeasured: Iterable[str], **arguments: Any) -> None:
        self.unmeasured = frozenset(unmeasured)
        super().__init__(**arguments)


def is_system(value: object) -> bool:
    return hasattr(value, "input_labels") and (hasattr(value, "den") or hasattr(value, "A"))


def model_from_control(
    system: Any,
    *,
    time_unit: str = "s",
    inputs: Signals | Sequence[str] | None = None,
    outputs: Signals | Sequence[str] | None = None,
    disturbances: Sequence[str] = (),
    unmeasured: Sequence[str] = (),
    dead_times: DeadTimes | None = None,
    delay_order: int | None = None,
) -> Model:
    """A model from a `TransferFunction` or a `StateSpace`, in deviations from an operating point.

    Args:
        system: Continuous, or discrete with a sample time.
        time_unit: That of the system and of `dead_times`: "ms", "s", "min", "h" or "d".
        inputs: A name for each of the system's inputs, in order, with its operating point.
            By default they are the system's own names, at zero.
        outputs: The same for its outputs.
        disturbances: Which of `inputs` are measured, and cannot be moved.
        unmeasured: Which of `inputs` are neither measured nor moved.
        dead_times: By input, by output, or by (output, input).
        delay_order: How many states stand for each delayed signal; by default, enough.
    """
    if not is_system(system):
        raise InputError(f"give a TransferFunction or a StateSpace, not a {type(system).__name__}")
    if time_unit not in SECONDS:
        raise InputError(f"time_unit: {time_unit!r} is unknown; {suggest(time_unit, SECONDS)}")
    u0 = _signals("inputs", inputs, system.input_labels)
    y0 = _signals("outputs", outputs, system.output_labels)
    for key, names in (("disturbances", disturbances), ("unmeasured", unmeasured)):
        for name in names:
            if name not in u0:
                raise InputError(f"{key}: {name!r} is not among the inputs; {suggest(name, u0)}")
    delays = _dead_times(dead_times or {}, [*y0], [*u0])
    (A, B, C, D), columns = _realised(system, [*y0], [*u0], delays)
    times = {"_".join((*key, "dead_time")): time for key, time in delays.items() if time}
    stem = "x"
    while any(name.rstrip("0123456789") == stem for name in (*u0, *y0)):
        stem += "_"
    states = [f"{stem}{i + 1}" for i in range(len(A))]

    def equations(v: Any) -> dict[str, ca.SX]:
        def time(*key: str) -> Any:
            return getattr(v, name) if (name := "_".join((*key, "dead_time"))) in times else 0

        acting = [
            getattr(v, f"{u}_gain") * (v.delayed(getattr(v, u), time(u) + time(y, u)) - u0[u])
            for y, u in columns
        ]
        both = ca.vertcat(*(getattr(v, x) for x in states), *acting)
        results = (ca.sparsify(ca.DM(np.block([[A, B], [C, D]]))) @ both).elements()
        rates = {f"d{x}/dt": rate for x, rate in zip(states, results, strict=False)}
        return rates | {y: y0[y] + d for y, d in zip(y0, results[len(A) :], strict=True)}

    late = ["_".join((*key, "dead_time")) for key in delays if key[-1] in unmeasured]
    return _System(
        [*unmeasured, *(f"{u}_gain" for u in unmeasured), *late],
        time_unit=time_unit,
        states=dict.fromkeys(states, 0.0),
        inputs={u: value for u, value in u0.items() if u not in (*disturbances, *unmeasured)},
        disturbances={u: u0[u] for u in disturbances},
        parameters={u: u0[u] for u in unmeasured} | {f"{u}_gain": 1.0 for u in u0} | times,
        outputs=[*y0],
        equations=equations,
        dead_times={y: name for y in y0 if (name := f"{y}_dead_time") in times},
        delay_order=delay_order,
    )


def _signals(
    key: str, given: Signals | Sequence[str] | None, labels: list[str]
) -> dict[str, float]:
    """In the system's order. Where the names are the system's own, they may come in any."""
    own = [label.replace("[", "").replace("]", "") for label in labels]
    names = own if given is None else [given] if isinstance(given, str) else [*given]
    if len(set(names)) != len(own):
        raise InputError(f"{key}: the system has {len(own)}, but the names given are {names}")
    if set(names) == set(own):
        names = own
    elif moved := [n for i, n in enumerate(names) if n in labels and labels[i] != n]:
        raise InputError(f"{key}: {moved[0]!r} is out of place; the system's order is {labels}")
    return {name: given[name] if isinstance(given, Mapping) else 0.0 for name in names}


def _dead_times(
    given: DeadTimes, outputs: list[str], inputs: list[str]
) -> dict[tuple[str, ...], float]:
    valid = [*inputs, *outputs, *((y, u) for y in outputs for u in inputs)]
    for key, time in given.items():
        if key not in valid:
            raise InputError(
                f"dead_times: {key!r} is not an input, an output or a pair (output, input); "
                + suggest(str(key), [*inputs, *outputs])
            )
        if not (isinstance(time, int | float | np.number) and 0 <= time < np.inf):
            raise InputError(f"dead_times: {key!r} needs a number that is 0 or more, not {time!r}")
    return {(key,) if isinstance(key, str) else key: float(time) for key, time in given.items()}


def _realised(
    system: Any, outputs: list[str], inputs: list[str], delays: dict[tuple[str, ...], float]
) -> tuple[Matrices, list[tuple[str, str]]]:
    """The matrices, and each column's (output, input); the output is "" unless it has a dead time.

    The whole samples by which a discrete transfer function delays a pair are added to `delays`.
    """
    if system.dt is True:
        raise InputError("the system is discrete with no sample time; give it one, as dt=1.0")
    period = float(system.dt or 0.0)
    if hasattr(system, "A"):
        A, B, C, D = (np.array(getattr(system, name), float) for name in "ABCD")
        A, B, C, D = continuous((A, B, C, D), period)
        if not any(len(key) == 2 and time for key, time in delays.items()):
            return (A, B, C, D), [("", u) for u in inputs]
    entries, columns = {}, dict[tuple[str, str], int]()
    for (i, y), (j, u) in product(enumerate(outputs), enumerate(inputs)):
        if hasattr(system, "A"):
            entry = A, B[:, [j]], C[[i]], D[[i]][:, [j]]
        else:
            try:
                entry, late = of_ratio(system.num[i][j], system.den[i][j], period)
            except InputError as error:
                raise InputError(f"from {u} to {y}: {error}") from error
            delays[y, u] = delays.get((y, u), 0.0) + late
        key = (y if delays.get((y, u)) else "", u)
        entries[i, columns.setdefault(key, len(columns))] = entry
    return minimal(side_by_side(entries, len(outputs), len(columns))), [*columns]
