"""The usual scan, in which no limit binds and the plant has hardly moved, with no QP.

    dz = -H^-1 g

with the exact gradient g, and the inverse Hessian of an earlier scan. A few such steps are taken.
The result stands only if each is well below the one before, none meets a limit, and the last is
within the SQP's tolerance: it is then the SQP's own solution. Otherwise the SQP runs.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from steadyloop.model.arrays import Array
from steadyloop.model.kernel import Kernel

_SHELF_LIFE = 50  # scans for which one Hessian serves
_PAUSE = 5  # scans, after a Hessian that served for none
_MOST_STEPS = 5
_CONTRACTION = 0.5
_NEGLIGIBLE = 1e-3  # of the tolerance


class Shortcut:
    """It shares its arrays with the SQP, through the kernels."""

    def __init__(self, shift: Kernel, linearise: Kernel, advance: Kernel, tolerance: float) -> None:
        self._shift, self._linearise, self._advance = shift, linearise, advance
        self._tolerance = tolerance
        self._gain: Array | None = None
        self._age = self._pause = 0

    def forget(self) -> None:
        self._gain, self._pause = None, 0

    def offer(self, hessian: Array) -> None:
        """Take the Hessian of a solve that was easy."""
        self._pause -= 1
        if self._pause < 0:
            _, gain, failed = dposv(hessian, -np.eye(len(hessian)))
            self._gain, self._age = None if failed else gain, 0

    def solve(self) -> int:
        """Update the plan in the shared arrays. Returns the steps taken; 0 if it failed."""
        if (gain := self._gain) is None:
            return 0
        a, tolerance = self._advance.arrays, self._tolerance
        self._shift.run()
        size, _, clear = self._step(gain)
        for steps in range(2, _MOST_STEPS + 1) if clear else ():
            a["iterate"][:], most = a["ahead"], _CONTRACTION * size + _NEGLIGIBLE * tolerance
            size, defect, clear = self._step(gain)
            if not (clear and size <= most):
                break
            if size < tolerance and defect < tolerance:
                a["trial"][:] = a["ahead"]
                self._age += 1
                self._gain = gain if self._age < _SHELF_LIFE else None
                return steps
        self._gain, self._pause = None, 0 if self._age else _PAUSE
        return 0

    def _step(self, gain: Array) -> list[float]:
        a = self._advance.arrays
        self._linearise.run()
        gain.dot(a["gradient"], a["dz"])
        self._advance.run()
        progress: list[float] = a["progress"].tolist()
        return progress
