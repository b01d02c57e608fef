"""Where a filter starts, before the readings correct it.

The plant is taken to have been at its present inputs for a while. The delay lines are then full of
them. The states of a table or a linear system, which no sensor reads one by one, are then at rest:

    x = x0 - M (M - small I)^-2 B (w - w0),    M = A - I

which is the steady state of every mode but an integrator, and leaves that where it is.
"""

import numpy as np

from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

_SMALL = 1e-7  # per sample: slower than any lag
_WILD = 100.0  # times a state's scale, which only a chain of integrators reaches


def first_guess(process: Process, w: Array) -> Array:
    x, nx = process.x_nominal, len(process.states)
    if process.model.linear:
        slopes, drives = process.nominal_slopes[0], process.parameters.start
        M = slopes[:, :nx] - np.eye(nx)
        push = slopes[:, nx : nx + drives] @ (w - process.w_nominal)[:drives]
        shifted = M - _SMALL * np.eye(nx)
        move = np.linalg.solve(shifted, np.linalg.solve(shifted, M @ push))
        x = x - move if (np.abs(move) < _WILD * process.x_scale).all() else x
    return process.filled(x, w) if process.model.lines else x
