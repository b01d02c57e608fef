"""The size of each state, against which errors in it are judged.

A measured state has its sensor's span, and another its nominal value. The states of a table or a
linear system are nominally zero. Each of those gets the size at which it would move a reading
across its span, and each state of a delay line the span of the signal that it holds.
"""

from collections.abc import Mapping
from itertools import islice

import casadi as ca
import numpy as np

from steadyloop.model.arrays import Array
from steadyloop.model.definition import Model, open_equations

_RATES = np.logspace(-4, 1, 11)  # per sample: from a slow plant's steady state to the immediate


def state_scales(model: Model, spans: Mapping[str, float], sample_time_s: float) -> Array:
    """`spans` are those of the measured quantities, the inputs and the disturbances."""
    scales = {x: spans.get(x) or abs(value) or 1.0 for x, value in model.states.items()}
    if model.linear:
        scales |= _by_effect(model, spans, sample_time_s)
    return np.array([*scales.values()])


def _by_effect(model: Model, spans: Mapping[str, float], sample_time_s: float) -> dict[str, float]:
    equations = open_equations(model)
    x, w, past = equations.sx_in()
    rates, quantities, signals, _ = equations(x, w, past)
    given, count = {**model.inputs, **model.disturbances, **model.parameters}, x.numel()
    given = dict(islice(given.items(), w.numel()))  # less any delayed values that end them
    # The delays are left out, as they change no size.
    results = ca.vertcat(rates, quantities[count:], signals)
    for _ in range(2):  # an input's delay, and an output's
        results = ca.substitute(results, past, signals)
    slopes = ca.Function("slopes", [x, w], [ca.jacobian(results, ca.vertcat(x, w))])
    M = slopes(np.zeros(count), [*given.values()]).full()
    A, C = M[:count, :count], M[count : count + len(model.outputs), :count]
    seen = np.array([1 / spans.get(name, np.inf) for name in model.outputs])
    growth = 2 * np.linalg.eigvals(A).real.max(initial=0.0)
    # s C (sI - A)^-1 is a weighted mean of the free response over about 1 / s.
    means = [s * C @ np.linalg.inv(s * np.eye(count) - A) for s in growth + _RATES / sample_time_s]
    effects = (np.abs(means).max(axis=0) * seen[:, None]).max(axis=0)
    scales = {x: 1 / effect for x, effect in zip(model.states, effects, strict=False) if effect}

    for line in model.lines:
        holds = M[count + len(model.outputs) + line.delays[0]]
        sizes = [*(scales.get(x, 0.0) for x in [*model.states][:count])]
        if size := np.abs(holds * [*sizes, *(spans.get(name, 0.0) for name in given)]).max():
            scales |= dict.fromkeys(line.states, size)
    return scales
