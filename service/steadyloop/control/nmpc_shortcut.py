"""The usual scan, in which the plant has hardly moved, with no QP.

    dz = -H^-1 g

with the exact gradient g, and the Hessian of an earlier scan. The moves that were on a bound then
stay on it, and H is that of the others. A few such steps are taken. The result stands only if each
is well below the one before, none meets another limit, the last is within the SQP's tolerance, and
the bounds are still needed. Otherwise the SQP runs.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from steadyloop.model.arrays import Array
from steadyloop.model.kernel import Kernel

_SHELF_LIFE = 50  # scans for which one Hessian serves
_PAUSE = 5  # scans, after a Hessian that served for none
_MOST_STEPS = 5
_MARGIN = 1e-9  # of a span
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
        """Take the Hessian of a solve that was easy, and the bounds that its last QP met."""
        self._pause -= 1
        if self._pause >= 0:
            return
        a = self._advance.arrays
        low, high = a["dz"] < a["dz_low"] + _MARGIN, a["dz"] > a["dz_high"] - _MARGIN
        a["side"].flat[:] = np.where(low, -1.0, high)
        free = ~(low | high)
        reduced = hessian * np.outer(free, free) + np.diag(~free)
        _, gain, failed = dposv(reduced, np.diag(-1.0 * free))
        self._gain, self._age = None if failed else gain, 0

    def solve(self) -> int:
        """Update the plan in the shared arrays. Returns the steps taken; 0 if it failed."""
        if (gain := self._gain) is None:
            return 0
        a, tolerance = self._advance.arrays, self._tolerance
        self._shift.run()
        size, _, clear, _ = self._step(gain)
        for steps in range(2, _MOST_STEPS + 1) if clear else ():
            a["iterate"][:], most = a["ahead"], _CONTRACTION * size + _NEGLIGIBLE * tolerance
            size, defect, clear, pressed = self._step(gain)
            if not (clear and size <= most):
                break
            if size < tolerance and defect < tolerance:
                if not pressed:
                    break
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
