"""The quadratic programme of one SQP iteration. Its rows r are the changes of [z, moves, y].

    minimise    slope . r + 1/2 curvature . r^2  +  the like in the last state and input
                + (distance of a row outside its room)^2 / (2 compliance)
    subject to  [dx', dz, dy] = slopes [dx, dz], with each defect added to dx'

A row's room is a hard limit where its compliance is zero, and none where that is infinite. The
answer is `rows`, `dx` and the defects' multipliers `costates`, if `solved`.

riccati.c and active_set.c solve it in a time that is linear in the horizon, plus that of a dense
system in the rows that bind. They may fail where limits conflict and their weights are over about
1e12 times the least curvature. With no C compiler, dense_qp.py stands in.
"""

import ctypes
import functools
from collections.abc import Iterator, Mapping
from importlib.resources import files

import casadi as ca
import numpy as np

from steadyloop.control.dense_qp import DenseQp
from steadyloop.control.horizon import Horizon
from steadyloop.model.arrays import Array
from steadyloop.model.compiled import compile_library
from steadyloop.model.kernel import Kernel

_UNROLLED = 16  # states and inputs; up to here it pays to write out the products with the slopes

_SIZES = "n steps"
_INDICES = "move_of_step step_of_move working length"
_NUMBERS = (
    "slopes defects slope curvature end_slope end_curvature room_below room_above compliance "
    "rows dx costates solved influence side age gains "
    "cost_to_go product end v residual force unit unmet change normals cholesky"
)


def quadratic_programme(
    horizon: Horizon, pattern: ca.Sparsity, shared: Mapping[str, Array]
) -> "RiccatiQp | DenseQp":
    """A solver on the `shared` arrays. `pattern` is that of one step's slopes."""
    sources = (files(__package__).joinpath(name) for name in ("riccati.c", "active_set.c"))
    header = _header(pattern, len(shared["u_now"]))
    if library := compile_library("qp", "\n".join([*header, *(s.read_text() for s in sources)])):
        return RiccatiQp(library, horizon, pattern, shared)
    return DenseQp(horizon, pattern, shared)


def _header(pattern: ca.Sparsity, nu: int) -> Iterator[str]:
    """The shape of one step is compiled in. The horizon is not."""
    (ne, ns), (by_row, entries) = pattern.shape, pattern.transpose()
    yield f"enum {{ nx = {ns - nu}, nu = {nu}, ny = {ne - ns}, ns = {ns} }};"
    yield "#define UNROLLED " + ('_Pragma("GCC unroll 64")' if ns <= _UNROLLED else "")
    tables = {
        "column_start": pattern.colind(),
        "row_of_entry": pattern.row(),
        "row_start": by_row.colind(),
        "entry_by_row": entries,
        "column_by_row": by_row.row(),
    }
    for name, values in tables.items():
        yield f"static const long {name}[] = {{{', '.join(map(str, values))}}};"
    yield "typedef struct {"
    for kind, names in (("long ", _SIZES), ("long *", _INDICES), ("double *", _NUMBERS)):
        yield from (f"{kind}{name};" for name in names.split())
    yield "} Qp;"


class RiccatiQp(Kernel):
    """All that one QP leaves for the next is in `arrays`, which is what a checkpoint saves."""

    def __init__(
        self,
        library: ctypes.CDLL,
        horizon: Horizon,
        pattern: ca.Sparsity,
        shared: Mapping[str, Array],
    ) -> None:
        nu, count = len(shared["u_now"]), len(shared["rows"])
        (ne, ns), n = pattern.shape, nu * horizon.moves
        self.arrays = {"age": np.zeros(1), "gains": np.zeros(n * (ns + nu))}
        indices = {
            "move_of_step": horizon.move_of_step,
            "step_of_move": np.searchsorted(horizon.move_of_step, range(horizon.moves)),
            **dict.fromkeys(["working", "length"], np.zeros(count)),
        }
        scratch = {
            **dict.fromkeys(["cost_to_go", "product"], ne * ns),
            "end": ns,
            **dict.fromkeys(["v", "residual"], n),
            **dict.fromkeys(["force", "unit", "unmet"], count),
            "change": 2 * count,
            # Only the parts that binding rows touch take up memory.
            "normals": count * n,
            "cholesky": count * (count + 1) // 2,
        }
        self._memory_in_use = memory = {
            **shared,
            **self.arrays,
            **{name: np.array(values, dtype=ctypes.c_long) for name, values in indices.items()},
            **{name: np.zeros(size) for name, size in scratch.items()},
        }
        sizes = n, horizon.steps
        addresses = (memory[name].ctypes.data for name in f"{_INDICES} {_NUMBERS}".split())
        words = [*sizes, *addresses]  # on Linux a pointer is as wide as a long
        structure = (ctypes.c_ulong * len(words))(*words)
        self.run = functools.partial(library.solve, structure)
        self.measure_influence = functools.partial(library.measure_influence, structure)

    def forget(self) -> None:
        """Drop the factorisation."""
        self.arrays["age"][0] = 0
