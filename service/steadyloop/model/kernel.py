"""Calls a CasADi function on preallocated arrays, at about a hundredth of the usual overhead."""

from collections.abc import Callable, Mapping

import casadi as ca
import numpy as np

from steadyloop.model.arrays import Array


class Kernel:
    """A function bound to one array per input and output, found by name in `arrays`.

    Fill the inputs in place, call `run()`, and read the outputs before the next call overwrites
    them. Kernels that are given the same `shared` arrays pass data to each other with no copy.
    CasADi stores by column and NumPy by row, so a matrix appears transposed.
    """

    def __init__(self, function: ca.Function, shared: Mapping[str, Array] | None = None) -> None:
        self.arrays: dict[str, Array] = dict(shared or {})
        self._buffer, run = function.buffer()
        self.run: Callable[[], None] = run
        for i, name in enumerate(function.name_in()):
            self._buffer.set_arg(i, self._memory(name, function.sparsity_in(i)))
        for i, name in enumerate(function.name_out()):
            self._buffer.set_res(i, self._memory(name, function.sparsity_out(i)))

    def _memory(self, name: str, sparsity: ca.Sparsity) -> memoryview:
        rows, columns = sparsity.shape
        array = self.arrays.setdefault(name, np.zeros(rows if columns == 1 else (columns, rows)))
        if not sparsity.is_dense() or array.size != rows * columns:
            raise ValueError(f"{name} must be dense, and of one size in every kernel")
        return array.data


def named_function(
    name: str, inputs: Mapping[str, ca.SX | ca.MX], outputs: Mapping[str, ca.SX | ca.MX]
) -> ca.Function:
    """A function with named, dense outputs, as `Kernel` needs."""
    results = [ca.densify(value) for value in outputs.values()]
    return ca.Function(name, [*inputs.values()], results, [*inputs], [*outputs], {"cse": True})
