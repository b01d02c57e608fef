"""acados on the quadruple tank, in a Python of its own, since it brings its own CasADi.

It reads the problem as a line of JSON. Then it answers each line, a state with the inputs in force
and the setpoints, with the inputs. At `null` it solves all those steps again, back to back so that
waiting on the pipe does not count against it, and answers with their times.
"""

import json
import os
import sys
import time

import casadi as ca
import numpy as np
from acados.acados_template import AcadosModel, AcadosOcp, AcadosOcpSolver


def build(problem: dict) -> AcadosOcpSolver:
    """The last inputs join the state, so that the cost can hold the moves. It steps by RK4."""
    p, dt, horizon = problem["parameters"], problem["sample_time_s"], problem["horizon"]
    levels, last, pumps = ca.SX.sym("levels", 4), ca.SX.sym("last", 2), ca.SX.sym("pumps", 2)

    def rates(h: ca.SX) -> ca.SX:
        q = [p[f"a{i + 1}"] * h[i] * ca.sqrt(2 * 981 / ca.fmax(h[i], 0.04)) for i in range(4)]
        one, two = p["k1"] * pumps[0], p["k2"] * pumps[1]
        inflows = (
            p["g1"] * one + q[2],
            p["g2"] * two + q[3],
            (1 - p["g2"]) * two,
            (1 - p["g1"]) * one,
        )
        return ca.vertcat(*((inflows[i] - q[i]) / p[f"A{i + 1}"] for i in range(4)))

    k1 = rates(levels)
    k2 = rates(levels + dt / 2 * k1)
    k3 = rates(levels + dt / 2 * k2)
    end = levels + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rates(levels + dt * k3))

    ocp, model = AcadosOcp(), AcadosModel()
    model.name, model.x, model.u = "tank", ca.vertcat(levels, last), pumps
    model.xdot, model.disc_dyn_expr = ca.SX.sym("xdot", 6), ca.vertcat(end, pumps)
    ocp.model, ocp.dims.N = model, horizon
    cost, limits, options = ocp.cost, ocp.constraints, ocp.solver_options
    cost.Vx, cost.Vx_e = np.diag([1.0, 1, 0, 0, -1, -1])[[0, 1, 4, 5]], np.eye(2, 6)
    cost.Vu, cost.yref, cost.yref_e = np.eye(4, 2, -2), np.zeros(4), np.zeros(2)
    cost.W = np.diag(problem["weights"] + problem["move_weights"]) / dt  # it multiplies by dt
    cost.W_e = np.diag(problem["weights"])
    limits.idxbu, limits.lbu, limits.ubu = np.arange(2), *np.array(problem["limits"])
    limits.x0 = np.array(problem["start"])
    options.tf, options.integrator_type = horizon * dt, "DISCRETE"
    options.nlp_solver_type, options.hessian_approx = "SQP", "GAUSS_NEWTON"
    options.qp_solver, options.qp_solver_warm_start = "FULL_CONDENSING_QPOASES", 1
    options.tol = 1e-3
    AcadosOcpSolver.generate(ocp, json_file="tank.json")
    AcadosOcpSolver.build(ocp.code_export_directory)
    return AcadosOcpSolver(ocp, json_file="tank.json", generate=False, build=False)


class Controller:
    """Building it puts `solver` back to its start."""

    def __init__(self, solver: AcadosOcpSolver, problem: dict) -> None:
        self._solver, self._horizon, self._setpoint = solver, problem["horizon"], None
        for k in range(self._horizon + 1):
            solver.set(k, "x", np.array(problem["start"]))
        for k in range(self._horizon):
            solver.set(k, "u", np.array(problem["start"][4:]))

    def step(self, state: list[float], setpoint: list[float]) -> tuple[list[float], float]:
        """The inputs, and the time that they took."""
        solver, x = self._solver, np.array(state)
        for k in range(self._horizon + 1) if setpoint != self._setpoint else ():
            solver.cost_set(k, "yref", np.array(setpoint + [0.0, 0.0] * (k < self._horizon)))
        self._setpoint, started = setpoint, time.perf_counter()
        solver.set(0, "lbx", x)
        solver.set(0, "ubx", x)
        status, inputs = solver.solve(), solver.get(0, "u")
        seconds = time.perf_counter() - started
        if status:
            sys.exit(f"acados ended with status {status}")
        return inputs.tolist(), seconds


def main() -> None:
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # its build prints much
    problem = json.loads(sys.stdin.readline())
    solver = build(problem)
    controller, steps = Controller(solver, problem), []
    for line in sys.stdin:
        if step := json.loads(line):
            steps.append(step)
            print(json.dumps(controller.step(*step)[0]), file=answers)
        else:
            again = Controller(solver, problem)
            print(json.dumps([again.step(*step)[1] for step in steps]), file=answers)
            controller, steps = Controller(solver, problem), []


if __name__ == "__main__":
    main()
