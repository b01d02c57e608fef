"""A table of values against one or two variables, for use in a model's equations.

It interpolates linearly, and compiles. Outside the grid it holds the value at the edge, or with
`extrapolate` continues the last slope.
"""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from steadyloop.errors import InputError
from steadyloop.model.arrays import Array


class Lookup:
    """`Lookup(x, values)` is a curve. `Lookup(x, y, values)` is a surface, with a row for each x.

    Call it with one expression or number for each variable.
    """

    def __init__(self, *table: ArrayLike, extrapolate: bool = False) -> None:
        if len(table) not in (2, 3):
            raise InputError("Lookup: give (x, values), or (x, y, values) with a row for each x")
        grids = [_numbers(name, grid) for name, grid in zip("xy", table[:-1], strict=False)]
        values = _numbers("values", table[-1])
        for name, grid in zip("xy", grids, strict=False):
            _check_grid(name, grid)
        if values.shape != (shape := tuple(map(len, grids))):
            wanted, given = (" rows of ".join(map(str, s)) or "1" for s in (shape, values.shape))
            raise InputError(f"Lookup: the grid needs {wanted} values, but there are {given}")
        values = values[np.ix_(*map(np.argsort, grids))]
        self._grids, self._extrapolate = [sorted(grid.tolist()) for grid in grids], extrapolate
        self._function = ca.interpolant("lookup", "linear", self._grids, values.ravel(order="F"))

    def __call__(self, *point: Any) -> Any:
        if len(point) != len(self._grids):
            raise InputError(
                f"Lookup: this table takes {len(self._grids)} values, not {len(point)}"
            )
        if not self._extrapolate:  # not fmin and fmax, which halve the slope at the very edge
            point = tuple(
                ca.if_else(at < grid[0], grid[0], ca.if_else(at > grid[-1], grid[-1], at))
                for at, grid in zip(point, self._grids, strict=True)
            )
        value = self._function(ca.vertcat(*point))
        return float(value) if isinstance(value, ca.DM) else value


def _numbers(name: str, values: ArrayLike) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"Lookup: {name} must hold only numbers, in rows of one length") from None
    if not np.isfinite(array).all():
        raise InputError(f"Lookup: {name} holds {array[~np.isfinite(array)][0]}; fill it in")
    return array


def _check_grid(name: str, grid: Array) -> None:
    if grid.ndim != 1 or len(grid) < 2:
        raise InputError(f"Lookup: {name} must be a list of at least two numbers")
    steps = np.diff(grid)
    if len(wrong := np.flatnonzero(steps * np.sign(steps[0]) <= 0)):
        before, after = grid[wrong[0] : wrong[0] + 2]
        raise InputError(
            f"Lookup: {name} must rise or fall throughout, but {after:g} follows {before:g}"
        )
