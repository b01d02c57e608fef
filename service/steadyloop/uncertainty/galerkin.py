"""Generalised polynomial chaos: the closed loop projected onto a basis of its uncertain inputs.

With z(xi) = sum of c_i psi_i(xi), Galerkin projection gives a deterministic system

    c_i' = E[ step(sum of c_j psi_j(xi), w(xi)) psi_i(xi) ]

and the expectation is taken by quadrature, so any model will do as it is written. Convergence is
slow where the response is not smooth in xi, as when an input saturates for only some of them.
"""

import casadi as ca
import numpy as np

from steadyloop.model.arrays import Array
from steadyloop.model.compiled import compile_functions
from steadyloop.model.kernel import Kernel, named_function
from steadyloop.uncertainty.basis import Basis
from steadyloop.uncertainty.closed_loop import ClosedLoop


class Galerkin:
    """Advances `cases` expansions at once, `stride` samples a call.

    Arrays of coefficients are [case, term, state or signal].
    """

    def __init__(self, loop: ClosedLoop, basis: Basis, stride: int, cases: int = 1) -> None:
        self.basis, self._shape = basis, (cases, basis.terms, -1)
        nodes, nw, n = len(basis.nodes), len(loop.process.w_nominal), len(loop.inputs)
        c, w = ca.MX.sym("c", loop.size, basis.terms), ca.MX.sym("w", nw, nodes)
        tuning = ca.MX.sym("tuning", 7, n)
        spread, gather = ca.DM(basis.at_nodes.T), ca.DM(basis.projection.T)
        ahead = loop.step.map(nodes)(c @ spread, w, tuning, ca.DM.zeros(n)) @ gather
        one = ca.Function("galerkin_step", [c, w, tuning], [ahead])
        end = c
        for _ in range(stride):
            end = one(end, w, tuning)
        signals = loop.signals.map(nodes)(end @ spread, w) @ gather
        case = ca.Function("galerkin_case", [c, w, tuning], [end, signals])

        c, tuning = (
            ca.MX.sym("c", loop.size, basis.terms * cases),
            ca.MX.sym("tuning", 7, n * cases),
        )
        end, signals = case.map(cases)(c, w, tuning)
        function = named_function(
            "galerkin", {"c": c, "w": w, "tuning": tuning}, {"end": end, "signals": signals}
        )
        self._kernel = Kernel(*compile_functions(function))

    def run(self, start: Array, w: Array, spreads: Array, tuning: Array, calls: int = 1) -> Array:
        """The signals after each of `calls` strides, with a first axis for those.

        Variable i moves `w` by row i of `spreads`, per standard deviation.
        """
        a, cases = self._kernel.arrays, self._shape[0]
        a["c"].reshape(self._shape)[:] = start
        a["w"][:] = w + self.basis.nodes @ spreads
        a["tuning"].reshape(cases, -1, 7)[:] = tuning
        path = np.empty((calls, *a["signals"].shape))
        for k in range(calls):
            self._kernel.run()
            a["c"][:], path[k] = a["end"], a["signals"]
        return path.reshape(calls, *self._shape)

    def certain(self, z: Array) -> Array:
        """The expansion of a known state, or of each of its rows."""
        coefficients = np.zeros((*z.shape[:-1], self.basis.terms, z.shape[-1]))
        coefficients[..., 0, :] = z
        return coefficients


def moments(coefficients: Array) -> tuple[Array, Array]:
    """The mean and the variance of expansions whose terms are the last axis but one."""
    return coefficients[..., 0, :], (coefficients[..., 1:, :] ** 2).sum(axis=-2)
