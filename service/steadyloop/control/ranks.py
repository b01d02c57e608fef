"""Makes the plan follow the ranks, and the steady-state target.

Weights alone cannot rank: whatever is lighter still pulls a little. So the plan is given a problem
in which nothing conflicts at rest. Its setpoints and input targets are the target's own values, and
a limit that the target leaves is moved out to it. Weights then only decide the way there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steadyloop.control.nmpc import Objective
from steadyloop.control.ranked_qp import UNRANKED
from steadyloop.model.arrays import Array

_ECONOMIC_DISTANCE = 0.05  # of a span
_LEAST_LEAD = 100.0  # of the highest rank's weight over every other cost, span for span


class Stairs(NamedTuple):
    """The factor from one rank's weight to the next, and the most from the first to the last."""

    step: float
    spread: float


# A target settles the ranks at rest, and steeper stairs would only make the plan chase noise.
GENTLE = Stairs(10.0, 1e3)
# In a batch only weights can rank. Any steeper, and the plan's QP would lose its accuracy.
STEEP = Stairs(100.0, 1e4)


def ranked_weights(
    cost: Objective, ranks: Array, ends: Array, u_span: Array, stairs: Stairs
) -> Objective:
    """With limit weights that fall from rank to rank, span for span, and keep ratios within one.

    `ends` has the low and the high end of each variable's range. Limits with no rank come last. The
    highest rank keeps its weight, and `STEEP` stairs are lifted so that the lowest gets it.
    """
    y_span = ends[1] - ends[0]
    costs, ranked = cost.limit_weight * y_span**2, ranks != UNRANKED
    levels = np.unique(ranks[(costs > 0) & ranked])
    if not len(levels):
        return cost
    limited = (cost.low > ends[0]) | (cost.high < ends[1])
    steps = len(levels) - 1 + int((limited & (costs > 0) & ~ranked).any())
    step = min(stairs.step, stairs.spread ** (1 / max(steps, 1)))
    others = np.concatenate(
        [
            np.maximum(cost.weight * y_span, np.abs(cost.linear_weight)) * y_span,
            np.maximum(cost.target_weight * u_span, np.abs(cost.input_linear_weight)) * u_span,
        ]
    )
    top = max(costs[ranks == levels[0]].max(), _LEAST_LEAD * others.max())
    top *= step**steps if stairs is STEEP else 1.0
    scaled = np.minimum(costs, top / step**steps)
    for below, rank in enumerate(levels):
        own = ranks == rank
        scaled[own] = costs[own] / costs[own].max() * top / step**below
    return replace(cost, limit_weight=scaled / y_span**2)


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
