"""Chooses the cheapest fixed-step integrator that is accurate and stable for a model.

The model is driven from its nominal point with each input at each end of its range. Candidates are
compared with the exact path, one sample at a time, along each. A plant that is much stiffer
somewhere these paths do not reach needs its integrator named in unit.toml.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import casadi as ca
import numpy as np
import structlog

from steadyloop.model.adaptive import AdaptiveIntegrator
from steadyloop.model.arrays import Array
from steadyloop.model.integrators import rosenbrock, runge_kutta

log = structlog.get_logger()

_METHODS = {"rk4": runge_kutta, "rosenbrock": rosenbrock}
_PATH_SAMPLES = 30
_TOLERANCE = 2e-4  # of a state's scale, in one sample
_RK4_STABLE = 2.5
_FEW = 4  # substeps; a model that needs more is stiff
_SURELY_STABLE = 2.78 / 1.5  # the exact limit, with room for errors in the parameters
_STEADY_STIFFNESS = 2.0  # the most over the median; beyond this it may be far more elsewhere
_COST = {"rk4": 1, "rosenbrock": 3}  # of a substep with its slopes, to compile and to run


@dataclass(frozen=True)
class Scheme:
    """An integration method, and how many steps of it make one sample."""

    method: str
    substeps: int

    def substep(self, rates: ca.Function, sample_time_s: float) -> ca.Function:
        """(x, w) -> x after one substep."""
        x, w = ca.SX.sym("x", rates.size1_in(0)), ca.SX.sym("w", rates.size1_in(1))
        end = _METHODS[self.method](lambda at: rates(at, w), x, sample_time_s / self.substeps)
        return ca.Function("substep", [x, w], [end], {"cse": True})


_CHEAPEST_FIRST = (
    *(Scheme("rk4", n) for n in range(1, _FEW + 1)),
    *sorted(
        [
            *(Scheme("rk4", n) for n in (6, 8, 12, 16, 24, 32)),
            *(Scheme("rosenbrock", n) for n in (1, 2, 4, 8, 16, 32)),
        ],
        key=lambda scheme: _COST[scheme.method] * scheme.substeps,
    ),
)


def choose_scheme(
    rates: ca.Function,
    sample_time_s: float,
    start: Array,
    drives: list[Array],
    scale: Array,
    plausible: Callable[[Array, Array], bool],
    method: str = "auto",
) -> Scheme:
    """Pick a scheme for `rates(x, w)`, from `start` under each w in `drives`, where `plausible`."""
    x, w, exact = _probes(rates, sample_time_s, start, drives, scale, plausible)
    candidates = _CHEAPEST_FIRST if method == "auto" else [Scheme(method, 2**n) for n in range(8)]
    if not len(x):
        return candidates[-1]
    slope = rates.factory("slope", rates.name_in(), [f"jac:{rates.name_out(0)}:{rates.name_in(0)}"])
    slopes = np.nan_to_num([slope(*point).full() for point in zip(x, w, strict=True)])
    stiffness = sample_time_s * np.abs(np.linalg.eigvals(slopes)).max(axis=1)

    errors = {}
    for scheme in candidates:
        if scheme.method == "rk4" and not _rk4_holds(stiffness, scheme.substeps, method == "rk4"):
            continue
        substep = scheme.substep(rates, sample_time_s).map(len(x))
        end = ca.DM(x.T)
        for _ in range(scheme.substeps):
            end = substep(end, w.T)
        error = np.nan_to_num(np.abs(end.full().T - exact) / scale, nan=1e9).max(axis=1)
        # The odd sample that holds an ignition or a kink defeats any fixed step.
        errors[scheme] = max(np.quantile(error, 0.95), error.max() / 100)
        if errors[scheme] <= _TOLERANCE:
            return scheme
    best = min(errors, key=errors.__getitem__, default=candidates[-1])
    log.warning(
        "no integrator follows this model closely over its whole range; "
        "shorten sample_time_s or set integrator.substeps",
        method=best.method,
        substeps=best.substeps,
    )
    return best


def _rk4_holds(stiffness: Array, substeps: int, asked_for: bool) -> bool:
    """Unlike Rosenbrock's method it can blow up, so on a stiff model it must be surely stable."""
    most = float(stiffness.max())
    if asked_for or substeps <= _FEW:
        return most / substeps <= _RK4_STABLE
    steady = most <= _STEADY_STIFFNESS * float(np.median(stiffness))
    return steady and most / substeps <= _SURELY_STABLE


def _probes(
    rates: ca.Function,
    sample_time_s: float,
    start: Array,
    drives: list[Array],
    scale: Array,
    plausible: Callable[[Array, Array], bool],
) -> tuple[Array, Array, Array]:
    """Starting points, what is held over the sample, and the exact end points."""
    integrator = AdaptiveIntegrator(rates, scale)
    starts, held, ends = [], [], []
    for w in drives:
        x = start
        with suppress(ArithmeticError):
            for _ in range(_PATH_SAMPLES):
                end = integrator.advance(x, w, sample_time_s)
                # The sample that leaves the ranges counts, as it may be a reactor's ignition.
                if plausible(x, w):
                    starts.append(x)
                    held.append(w)
                    ends.append(end)
                x = end
    return np.array(starts), np.array(held), np.array(ends)
