"""Integration to a tolerance, with CVODES: the yardstick for the fixed-step methods."""

import io
from contextlib import redirect_stderr

import casadi as ca

from steadyloop.model.arrays import Array


class AdaptiveIntegrator:
    """Integrates dx/dt = rates(x, w) over any interval, with w held."""

    def __init__(self, rates: ca.Function, scale: Array) -> None:
        x, w = ca.SX.sym("x", rates.size1_in(0)), ca.SX.sym("w", rates.size1_in(1))
        seconds = ca.SX.sym("seconds")
        self._scale = scale
        self._integrator = ca.integrator(
            "adaptive",
            "cvodes",
            {
                "x": x,
                "p": ca.vertcat(w, seconds),
                "ode": seconds * rates.call([x * ca.DM(scale), w])[0] / ca.DM(scale),
            },
            0.0,
            1.0,
            {
                "abstol": 1e-10,
                "reltol": 1e-9,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            },
        )

    def advance(self, x: Array, w: Array, seconds: float) -> Array:
        """Return the state after `seconds`. Raises ArithmeticError where the solution blows up."""
        try:
            with redirect_stderr(io.StringIO()):  # CasADi dumps its arguments on a failure
                result = self._integrator(x0=x / self._scale, p=[*w.tolist(), seconds])
        except RuntimeError as error:
            raise ArithmeticError("the equations have no finite solution from here") from error
        end: Array = result["xf"].full().ravel() * self._scale
        return end
