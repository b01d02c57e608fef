"""Nonlinear MPC by a warm-started Gauss-Newton SQP, with multiple shooting and condensing.

    minimise  sum over costed steps   weight (y - setpoint)^2 + linear_weight y
            + sum over all steps      limit_weight (y outside its limits)^2
                                      + target_weight (u - target)^2 + input_linear_weight u
            + sum over moves          move_weight (change of u)^2
            + (v - point)' matrix (v - point), where v is the last state and input

within hard limits on u and on its changes. A step is taken only as far as it lowers an exact
penalty function, and the iterations are capped. There is no plan when the model is not finite near
the current state, when a QP fails, or when the cap is reached with the model's equations unmet.
Condensing loses accuracy once an unstable mode grows more than about 1e6 times over the horizon.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from steadyloop.control.condensing import BlasCondensing
from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc_kernels import Horizon, NmpcKernels
from steadyloop.control.nmpc_shortcut import Shortcut
from steadyloop.control.qp import BoxQp, Rows
from steadyloop.model.arrays import Array
from steadyloop.model.compiled import compile_functions
from steadyloop.model.kernel import Kernel
from steadyloop.model.process import Process

_REGULARISATION = 1e-8
_SUFFICIENT_DECREASE = 0.1
_SHORTEST_STEP = 1e-4
_EASY = 2  # iterations
_FAINT = 1e-4  # of the most influence that an input has had
_USABLE_DEFECT = 1e-2  # of a state's scale


@dataclass(frozen=True)
class Objective:
    """Weights and targets in engineering units: one entry per controlled variable or input."""

    setpoint: Array
    weight: Array
    linear_weight: Array
    low: Array
    high: Array
    limit_weight: Array
    move_weight: Array
    target: Array
    target_weight: Array
    input_linear_weight: Array


class Plan(NamedTuple):
    """The inputs to apply at each step, and the controlled variables and states after it."""

    inputs: Array
    outputs: Array
    iterations: int
    converged: bool
    states: Array


class _Step(NamedTuple):
    """The QP's largest change of an input, the share of it that was taken, and the defect left."""

    size: float
    length: float
    defect: float
    needed_rows: bool


class Nmpc:
    """A controller for the sensors at the indices `controlled`. It keeps its last solution.

    A second one for the same problem can take its compiled code from the one that it is `like`.
    """

    def __init__(
        self,
        process: Process,
        controlled: list[int],
        horizon: Horizon,
        objective: Objective,
        limits: InputLimits,
        max_iterations: int = 20,
        tolerance: float = 1e-3,
        like: "Nmpc | None" = None,
    ) -> None:
        self._horizon, self._max_iterations, self._tolerance = horizon, max_iterations, tolerance
        self._span = process.input_high - process.input_low
        self._y_span = process.y_span[controlled]
        self._functions: tuple[ca.Function, ...] = (
            like._functions
            if like
            else compile_functions(*NmpcKernels(process, controlled, horizon).functions)
        )
        shift, linearise, attempt, advance, *condense = self._functions
        self._shift = Kernel(shift)
        self._linearise = Kernel(linearise, self._shift.arrays)
        self._condense = (
            Kernel(condense[0], self._linearise.arrays)
            if condense
            else BlasCondensing(horizon, self._y_span, self._linearise.arrays)
        )
        self._attempt = Kernel(attempt, self._condense.arrays)
        a = self._arrays = self._attempt.arrays
        self._shortcut = Shortcut(self._shift, self._linearise, Kernel(advance, a), tolerance)
        self._offsets = a["w"][: len(self._span)]

        n = len(self._span) * horizon.moves
        if condense:
            a["move_selector"].flat[:] = np.eye(horizon.moves)[horizon.move_of_step]
        self._G, self._G_weighted = a["G"].reshape(-1, n), a["G_weighted"].reshape(-1, n)
        self._inputs = a["u_plan"].reshape(horizon.steps, -1)
        self._outputs = a["y_plan"].reshape(horizon.steps, -1)
        self._states = a["trial"][n:].reshape(horizon.steps, -1)
        self._end_scale = np.append(np.ones(len(process.states)), self._span)
        self._end_weight = np.zeros((len(self._end_scale),) * 2)
        self._differences = np.eye(n) - np.eye(n, k=-len(self._span))
        self._hessian = np.zeros((n, n))
        self._qp = BoxQp(self._hessian, a["gradient"], a["dz_low"], a["dz_high"])
        self.forget()
        self.configure(objective, limits)

    def configure(self, objective: Objective, limits: InputLimits) -> None:
        """Take new weights, setpoints and limits. Nothing is rebuilt."""
        a, span, horizon = self._arrays, self._span, self._horizon
        quadratic = [objective.weight * self._y_span**2, objective.target_weight * span**2]
        linear = [objective.linear_weight * self._y_span, objective.input_linear_weight * span]
        # The cost is normalised, so that the solver's tolerances mean the same in any units.
        size = self._size = (
            np.abs(np.hstack([*quadratic, *linear, objective.move_weight * span**2])).max() or 1.0
        )
        costed = np.arange(1, horizon.steps + 1)[:, None] >= horizon.first_costed
        values = {
            "setpoint": objective.setpoint,
            "weight": costed * objective.weight / size,
            "linear_weight": costed * objective.linear_weight / size,
            "y_low": objective.low,
            "y_high": objective.high,
            "limit_weight": objective.limit_weight / size,
            "move_weight": objective.move_weight * span**2 / size,
            "target": objective.target / span,
            "target_weight": objective.target_weight * span**2 / size,
            "u_linear_weight": objective.input_linear_weight * span / size,
        }
        for name, value in values.items():
            a[name].flat[:] = value
        self.limit(limits)
        self._scale_end()
        moves = np.tile(a["move_weight"], horizon.moves)
        held = np.outer(np.bincount(horizon.move_of_step), a["target_weight"]).ravel()
        self._input_hessian = 2 * (self._differences.T * moves) @ self._differences + np.diag(
            2 * held + _REGULARISATION
        )

    def limit(self, limits: InputLimits) -> None:
        """Take new input limits alone. Equal limits take an input out of the optimisation."""
        a = self._arrays
        a["u_low"][:], a["u_high"][:] = limits.low / self._span, limits.high / self._span
        a["max_move"][:] = limits.max_move / self._span

    def follow(self, setpoint: Array) -> None:
        """Take new setpoints alone: one row for all steps, or a row for each."""
        self._arrays["setpoint"].reshape(self._outputs.shape)[:] = setpoint

    def bound(self, low: Array, high: Array) -> None:
        """Take new output limits alone: one row for all steps, or a row for each."""
        self._arrays["y_low"].reshape(self._outputs.shape)[:] = low
        self._arrays["y_high"].reshape(self._outputs.shape)[:] = high

    def aim(self, target: Array) -> None:
        """Take new input targets alone."""
        self._arrays["target"][:] = target / self._span

    def weigh_end(self, matrix: Array) -> None:
        """Take the terminal cost's symmetric matrix, for the last state and then the last input."""
        self._end_weight = matrix * np.outer(self._end_scale, self._end_scale)
        self._scale_end()

    def end_at(self, point: Array) -> None:
        """Take the state, and then the input, at which the terminal cost is zero."""
        self._arrays["end_point"][:] = point / self._end_scale

    def _scale_end(self) -> None:
        if self._horizon.terminal:
            self._arrays["end_weight"][:] = self._end_weight / self._size
        self._shortcut.forget()

    def forget(self) -> None:
        """Drop all that earlier solves have left behind."""
        self._warm = False
        self._shortcut.forget()
        self._faint = np.full(len(self._span), 1e-20)

    def solve(self, x: Array, w: Array, now: Array) -> Plan | None:
        """Plan from the state `x` and the commands in force `now`.

        `w` is what acts on the plant now. Where its inputs differ from the commands, that offset
        is taken to last.
        """
        a = self._arrays
        a["x0"][:] = x
        a["u_now"][:] = now
        a["w"][:] = w
        self._offsets -= now
        if steps := self._shortcut.solve():
            return self._plan(steps, True)
        plan = self._iterate() if self._warm else None
        # Staying put is a safe guess for any plant; simulating an unstable one is not.
        plan = plan or self._start_from(now / self._span)
        self._warm = plan is not None
        if plan:
            np.fmax(self._faint, _FAINT * a["influence"], out=self._faint)
            if (faint := a["influence"] < self._faint).any():
                return self._escape(plan, faint)
            if plan.converged and plan.iterations <= _EASY:
                self._shortcut.offer(self._hessian)
        return plan

    def _start_from(self, z: Array) -> Plan | None:
        a, horizon = self._arrays, self._horizon
        a["trial"][:] = np.hstack([np.tile(z, horizon.moves), np.tile(a["x0"], horizon.steps)])
        return self._iterate()

    def _escape(self, plan: Plan, faint: NDArray[np.bool_]) -> Plan:
        """Try mid-range for inputs that have no slope here, as a stopped pump or a shut valve."""
        a = self._arrays
        trial, cost = a["trial"].copy(), a["cost"][0]
        other = self._start_from(
            np.where(faint, (a["u_low"] + a["u_high"]) / 2, a["u_now"] / self._span)
        )
        if other and a["cost"][0] < cost:
            return other
        a["trial"][:] = trial
        return plan

    def _iterate(self) -> Plan | None:
        a, tolerance = self._arrays, self._tolerance
        self._shift.run()
        self._linearise.run()
        a["penalty"].fill(0.0)
        iterations = 0
        while True:
            iterations += 1
            if (step := self._step()) is None:
                return None
            converged = step.size < tolerance and step.defect < tolerance
            if converged or step.length == 0 or iterations == self._max_iterations:
                break
            a["iterate"][:] = a["trial"]
            self._linearise.run()
            if step.length == 1 and step.defect < tolerance and not step.needed_rows:
                # Most scans end here: the last Hessian will do to see that little is left to move.
                dz = self._qp.solve()
                if converged := dz is not None and bool(np.abs(dz).max() < tolerance):
                    break
            a["penalty"][:] = a["next_penalty"]
        if not step.defect <= _USABLE_DEFECT:
            return None
        return self._plan(iterations, converged)

    def _plan(self, iterations: int, converged: bool) -> Plan:
        return Plan(
            self._inputs.copy(), self._outputs.copy(), iterations, converged, self._states.copy()
        )

    def _step(self) -> _Step | None:
        """Solve the QP at the last linearisation, and go as far along its solution as pays."""
        a = self._arrays
        if not math.isfinite(a["finite"][0]):
            return None
        self._condense.run()
        np.dot(self._G.T, self._G_weighted, out=self._hessian)
        self._hessian += self._input_hessian
        if self._horizon.terminal:
            n, nu = len(self._hessian), len(self._span)
            end = np.vstack([a["S_end"].reshape(-1, n), np.eye(nu, n, n - nu)])
            self._hessian += 2 * end.T @ a["end_weight"] @ end
        if (dz := self._qp.solve()) is None:
            return None
        a["dz"][:] = dz
        promised, gained, size, defect, violation = self._try(1.0)
        if violation > 0:
            if (dz := self._qp.refine(dz, self._rows())) is None:
                return None
            a["dz"][:] = dz
            promised, gained, size, defect, _ = self._try(1.0)
        if not math.isfinite(promised):
            return None

        length = 1.0
        negligible = size < self._tolerance and defect < self._tolerance and math.isfinite(gained)
        while not (negligible or length == 0 or gained >= _SUFFICIENT_DECREASE * length * promised):
            length = length / 2 if length > _SHORTEST_STEP else 0.0
            _, gained, _, defect, _ = self._try(length)
        return _Step(size, length, defect, violation > 0)

    def _try(self, length: float) -> list[float]:
        self._arrays["length"][0] = length
        self._attempt.run()
        verdict: list[float] = self._arrays["verdict"].tolist()
        return verdict

    def _rows(self) -> Rows:
        """The move limits, which are hard, and the output limits, which are soft."""
        a, horizon = self._arrays, self._horizon
        move = np.tile(a["max_move"], horizon.moves)
        y_low, y_high = a["y_low"].ravel(), a["y_high"].ravel()
        weight = np.tile(a["limit_weight"], horizon.steps)
        return Rows(
            np.vstack([self._differences, self._G]),
            np.concatenate([-move - a["moves"], y_low - a["y_free"]]),
            np.concatenate([move - a["moves"], y_high - a["y_free"]]),
            np.concatenate([np.full(len(move), np.inf), weight]),
        )
