"""Which states must come to rest for a steady state of the controlled variables.

Two kinds need not, and are held at their estimates. One is a state on which no controlled variable
depends, such as a totaliser. The other only ages, as a mill's ball charge does: it takes over
10,000 samples to respond, and the inputs steer every controlled variable without it. Where it would
end is too far off to matter, and the least error in its estimated drift would move that far.
"""

import casadi as ca
import numpy as np

from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

STILL = 1e-9
"""A mode that needs more samples than the inverse of this is an integrator."""

_AGEING = 1e-4  # of its distance from rest, in a sample
_STILL_STEERS = 0.1  # of the weakest steady gain


def resting_states(process: Process, controlled: list[int]) -> list[int]:
    nx, span = len(process.states), process.input_high - process.input_low
    x, w = ca.SX.sym("x", nx), ca.SX.sym("w", len(process.w_nominal))
    rates, y = process.rates(x, w) * process.sample_time_s, process.measure(x, w)[controlled]
    slopes = ca.jacobian(ca.vertcat(rates, y), ca.vertcat(x, w[process.inputs]))
    depends = ca.DM(slopes.sparsity(), 1).full()[:, :nx] > 0
    rests = depends[nx:].any(axis=0)
    for _ in range(nx):
        rests |= depends[:nx][rests].any(axis=0)

    J = ca.Function("slopes", [x, w], [slopes])(process.x_nominal, process.w_nominal).full()
    J *= np.append(process.x_scale, span)
    J /= np.append(process.x_scale, process.y_span[controlled])[:, None]
    states: list[int] = np.flatnonzero(rests).tolist()
    for i in [i for i in states if STILL < -J[i, i] < _AGEING and np.isfinite(J).all()]:
        others = [j for j in states if j != i]
        if _weakest_gain(J, nx, others) > _STILL_STEERS * _weakest_gain(J, nx, states) + STILL:
            states = others
    return states


def _weakest_gain(J: Array, nx: int, states: list[int]) -> float:
    """From the inputs to the controlled variables, when only these `states` move."""
    A = J[np.ix_(states, states)] - STILL * np.eye(len(states))
    gains = J[nx:, nx:] - J[nx:, states] @ np.linalg.solve(A, J[states, nx:])
    return float(np.linalg.svd(gains, compute_uv=False).min(initial=np.inf))
