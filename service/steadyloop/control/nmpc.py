"""Nonlinear MPC by a warm-started Gauss-Newton SQP, with multiple shooting.

    minimise  sum over costed steps   weight (y - setpoint)^2 + linear_weight y
            + sum over all steps      limit_weight (y outside its limits)^2
                                      + target_weight (u - target)^2 + input_linear_weight u
            + sum over moves          move_weight (change of u)^2
            + (v - point)' matrix (v - point), where v is the last state and input

within hard limits on u and on its changes. A step is taken only as far as it lowers an exact
penalty function, and the iterations are capped. There is no plan when the model is not finite near
the current state, when a QP fails, or when the cap is reached with the model's equations unmet.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from steadyloop.control.horizon import Horizon
from steadyloop.control.limits import InputLimits
from steadyloop.control.nmpc_kernels import NmpcKernels
from steadyloop.control.qp import quadratic_programme
from steadyloop.model.arrays import Array
from steadyloop.model.compiled import compile_functions
from steadyloop.model.kernel import Kernel
from steadyloop.model.process import Process

_SUFFICIENT_DECREASE = 0.1
_SHORTEST_STEP = 1e-4
_FAINT = 1e-4  # of the most influence that an input has had
_WATCH_EVERY = 10  # scans between looks for a faint input, each of which costs about a QP
_USABLE_DEFECT = 1e-2  # of a state's scale
_ASTRAY = 0.05  # of a state's scale: a plant this far from the last plan may have a better optimum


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
        self._code: tuple[ca.Sparsity, tuple[ca.Function, ...]]
        if like:
            self._code = like._code
        else:
            kernels = NmpcKernels(process, controlled, horizon)
            self._code = kernels.pattern, compile_functions(*kernels.functions, exact=False)
        pattern, (weigh, pose, linearise, advance) = self._code
        nu, ns = len(self._span), pattern.size2()
        own = {
            "end_weight": np.zeros((ns, ns)),
            "end_point": np.zeros(ns),
            "influence": np.zeros(nu),
        }
        self._weigh = Kernel(weigh, own)
        self._pose = Kernel(pose, self._weigh.arrays)
        self._linearise = Kernel(linearise, self._pose.arrays)
        self._advance = Kernel(advance, self._linearise.arrays)
        a = self._arrays = self._advance.arrays
        self._qp = quadratic_programme(horizon, pattern, a)
        self._inputs, self._outputs, self._states, self._setpoint, self._low, self._high = (
            array.reshape(horizon.steps, -1)
            for array in (
                *(a["u_plan"], a["y_plan"], a["trial"][nu * horizon.moves :]),
                *(a["setpoint"], a["y_low"], a["y_high"]),
            )
        )
        self.forget()
        self.configure(objective, limits)

    def configure(self, objective: Objective, limits: InputLimits) -> None:
        """Take new weights, setpoints and limits. Nothing is rebuilt."""
        a = self._arrays
        a["weight"][:], a["linear_weight"][:] = objective.weight, objective.linear_weight
        a["limit_weight"][:], a["move_weight"][:] = objective.limit_weight, objective.move_weight
        a["target_weight"][:] = objective.target_weight
        a["u_linear_weight"][:] = objective.input_linear_weight
        self.follow(objective.setpoint)
        self.bound(objective.low, objective.high)
        self.aim(objective.target)
        self.limit(limits)
        self._weighed = False

    def limit(self, limits: InputLimits) -> None:
        """Take new input limits alone. Equal limits take an input out of the optimisation."""
        a = self._arrays
        a["u_low"][:], a["u_high"][:], a["max_move"][:] = limits.low, limits.high, limits.max_move

    def follow(self, setpoint: Array) -> None:
        """Take new setpoints alone: one row for all steps, or a row for each."""
        self._setpoint[:] = setpoint

    def bound(self, low: Array, high: Array) -> None:
        """Take new output limits alone: one row for all steps, or a row for each."""
        self._low[:], self._high[:] = low, high

    def aim(self, target: Array) -> None:
        """Take new input targets alone."""
        self._arrays["target"][:] = target

    def weigh_end(self, matrix: Array) -> None:
        """Take the terminal cost's symmetric matrix, for the last state and then the last input."""
        self._arrays["end_weight"][:] = matrix
        self._weighed = False

    def end_at(self, point: Array) -> None:
        """Take the state, and then the input, at which the terminal cost is zero."""
        self._arrays["end_point"][:] = point

    def forget(self) -> None:
        """Drop all that earlier solves have left behind."""
        self._warm = self._weighed = False
        self._first_defect = 0.0
        self._faint, self._watch_in = np.full(len(self._span), 1e-20), 0

    def solve(self, x: Array, w: Array, now: Array) -> Plan | None:
        """Plan from the state `x` and the commands in force `now`.

        `w` is what acts on the plant now. Where its inputs differ from the commands, that offset
        is taken to last.
        """
        a = self._arrays
        a["x0"][:], a["w"][:], a["u_now"][:] = x, w, now
        if not self._weighed:
            self._weighed = True
            self._weigh.run()
            self._qp.forget()
        plan = self._iterate() if self._warm else None
        # Staying put is a safe guess for any plant; simulating an unstable one is not.
        if plan and self._first_defect > _ASTRAY:
            plan = self._or_from(now, plan)
        plan = plan or self._start_from(now)
        self._warm = plan is not None
        self._watch_in -= 1
        if plan and self._watch_in < 0:
            self._qp.measure_influence()
            np.fmax(self._faint, _FAINT * a["influence"], out=self._faint)
            if any(faint := (a["influence"] < self._faint).tolist()):
                # An input with no slope here, as a stopped pump has, is tried from mid-range.
                return self._or_from(np.where(faint, (a["u_low"] + a["u_high"]) / 2, now), plan)
            self._watch_in = _WATCH_EVERY
        return plan

    def _start_from(self, inputs: Array) -> Plan | None:
        a, horizon = self._arrays, self._horizon
        a["trial"][: -self._states.size].reshape(horizon.moves, -1)[:] = inputs / self._span
        self._states[:] = a["x0"]
        a["side"].fill(0.0)
        self._qp.forget()
        return self._iterate()

    def _or_from(self, inputs: Array, plan: Plan) -> Plan:
        """The cheaper of `plan` and the one that is found from holding these `inputs`."""
        a = self._arrays
        trial, side, cost = a["trial"].copy(), a["side"].copy(), a["promise"][2]
        other = self._start_from(inputs)
        if other and a["promise"][2] < cost:
            return other
        a["trial"][:], a["side"][:], a["promise"][2] = trial, side, cost
        self._qp.forget()
        return plan

    def _iterate(self) -> Plan | None:
        a, tolerance = self._arrays, self._tolerance
        a["last_side"][:] = a["side"]
        self._pose.run()
        self._linearise.run()
        merit, defect, _ = a["standing"].tolist()
        self._first_defect = defect
        if not math.isfinite(merit):
            return None
        for iterations in range(1, self._max_iterations + 1):
            self._qp.run()
            self._advance.run()
            size, merit, expected = a["promise"].tolist()
            if not math.isfinite(merit + expected):
                return None
            if size < tolerance and defect < tolerance:
                return self._plan(iterations, True)
            length, defect = self._search(merit, merit - expected, size < tolerance)
            if (converged := size < tolerance and defect < tolerance) or length == 0:
                break
        if not defect <= _USABLE_DEFECT:
            return None
        a["rows"].fill(0.0)  # so that the plan is the iterate itself
        a["dx"].fill(0.0)
        self._advance.run()
        return self._plan(iterations, converged)

    def _search(self, merit: float, promised: float, small: bool) -> tuple[float, float]:
        """Go as far towards the trial as pays. Returns that share, and the defect left there."""
        a, length = self._arrays, 1.0
        start, a["last_penalty"][:], a["iterate"][:] = a["iterate"].copy(), a["penalty"], a["trial"]
        while True:
            self._linearise.run()
            reached, defect, _ = a["standing"].tolist()
            negligible = small and defect < self._tolerance and math.isfinite(reached)
            if (
                negligible
                or not length
                or merit - reached >= _SUFFICIENT_DECREASE * length * promised
            ):
                return length, defect
            length = length / 2 if length > _SHORTEST_STEP else 0.0
            a["iterate"][:] = start + length * (a["trial"] - start)

    def _plan(self, iterations: int, converged: bool) -> Plan:
        return Plan(
            self._inputs.copy(), self._outputs.copy(), iterations, converged, self._states.copy()
        )
