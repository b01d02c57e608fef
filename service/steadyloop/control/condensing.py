"""Condensing by BLAS, for problems that are too large to write out as code.

    S_k+1 = A_k S_k + B_k E_k        G_k = C_k S_k + D_k E_k

where S_k is the slope of the state against all moves, and E_k picks the move in force at step k.
"""

from collections.abc import Mapping

import numpy as np

from steadyloop.control.nmpc_kernels import Horizon
from steadyloop.model.arrays import Array


class BlasCondensing:
    """Stands in for the `condense` kernel, on the same arrays."""

    def __init__(self, horizon: Horizon, y_span: Array, shared: Mapping[str, Array]) -> None:
        self._move_of_step, self._nx, self._nu = (
            horizon.move_of_step,
            len(shared["x0"]),
            len(shared["u_now"]),
        )
        self._scale = np.tile(y_span, horizon.steps) ** -2.0
        shape = len(self._scale), self._nu * horizon.moves
        own = {"G": np.zeros(shape), "G_weighted": np.zeros(shape), "influence": np.zeros(self._nu)}
        self.arrays = {**shared, **own, "S_end": np.zeros((self._nx, shape[1]))}

    def run(self) -> None:
        a, nx, nu, steps = self.arrays, self._nx, self._nu, len(self._move_of_step)
        G = a["G"]
        slopes, rows = a["slopes"].reshape(steps, nx + nu, -1), G.reshape(steps, -1, G.shape[1])
        S = np.zeros((nx, G.shape[1]))
        for J, G_k, move in zip(slopes, rows, self._move_of_step, strict=True):
            both = J[:nx].T @ S
            both[:, move * nu : (move + 1) * nu] += J[nx:].T
            S, G_k[:] = both[:nx], both[nx:]
        a["S_end"][:] = S
        np.multiply(G, 2 * a["weight"].reshape(-1, 1), out=a["G_weighted"])
        a["influence"][:] = self._scale @ G[:, :nu] ** 2
