"""Makes the plan follow the ranks, and the steady-state target.

Weights alone cannot rank: whatever is lighter still pulls a little. So the plan is given a problem
in which nothing conflicts at rest. Its setpoints and input targets are the target's own values, and
a limit that the target leaves is moved out to it. Weights then only decide the way there.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from steadyloop.control.nmpc import Objective
from steadyloop.control.ranked_qp import UNRANKED
from steadyloop.model.arrays import Array

_STEP = 100.0  # from one rank's weight to the next
_SPREAD = 1e4  # from the lowest to the highest; more costs the plan's QP its accuracy
_ECONOMIC_DISTANCE = 0.05  # of a span


def ranked_weights(
    weights: Array, ranks: Array, y_span: Array, limited: NDArray[np.bool_]
) -> Array:
    """Limit weights that rise from rank to rank, span for span, and keep their ratios within one.

    `limited` marks the variables that have a limit inside their range.
    """
    costs = weights * y_span**2
    levels = np.unique(ranks[(costs > 0) & (ranks != UNRANKED)])[::-1]
    first = int((limited & (costs > 0) & (ranks == UNRANKED)).any())
    step = min(_STEP, _SPREAD ** (1 / max(first + len(levels) - 1, 1)))
    scaled = weights.copy()
    for above, rank in enumerate(levels, first):
        own = ranks == rank
        scaled[own] *= step**above * costs.max() / costs[own].max()
    return scaled


def tracking(objective: Objective, y_span: Array, u_span: Array) -> Objective:
    """With each economic term turned into a pull towards the target, which has allowed for it.

    The pull is as strong as the term at `_ECONOMIC_DISTANCE` from the target.
    """
    on_y, on_u = objective.linear_weight, objective.input_linear_weight
    if not (on_y.any() or on_u.any()):
        return objective
    return replace(
        objective,
        weight=objective.weight + np.abs(on_y) / (2 * _ECONOMIC_DISTANCE * y_span),
        target_weight=objective.target_weight + np.abs(on_u) / (2 * _ECONOMIC_DISTANCE * u_span),
        linear_weight=0 * on_y,
        input_linear_weight=0 * on_u,
    )


def attainable(path: Array, y: Array) -> Array:
    """Setpoints by step, each moved towards the target `y` by no more than the last must be."""
    short = y - path[-1]
    moved: Array = path + (y - path).clip(np.minimum(short, 0), np.maximum(short, 0))
    return moved
