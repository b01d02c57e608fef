"""do-mpc on one of our problems, by its usual collocation and IPOPT."""

import warnings

import casadi as ca
import numpy as np

from problems import Controller, Problem, Step
from steadyloop.model.arrays import Array

with warnings.catch_warnings(action="ignore"):  # it warns of each optional feature it lacks
    import do_mpc

# Our own tolerance, and a warm start of the multipliers too.
_TUNED = {"ipopt.tol": 1e-3, "ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-4}


def do_mpc_controller(problem: Problem, tuned: bool) -> Controller:
    """It has no move blocking or move limits of its own, so these are added as constraints.

    Soft limits on outputs are left out, to its advantage: none is reached in these problems.
    """
    process, config = problem.spec.process, problem.spec.config.controller
    nominal = process.w_nominal[process.inputs]
    model = do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x", (len(problem.start), 1))
    u = model.set_variable("_u", "u", (len(nominal), 1))
    model.set_variable("_tvp", "target", (len(problem.controlled), 1))
    w = ca.vertcat(u, process.w_nominal[len(nominal) :])
    model.set_rhs("x", process.rates(x, w))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon = config.steps
    mpc.settings.t_step = process.sample_time_s
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts |= _TUNED if tuned else {}
    mpc.set_objective(lterm=ca.SX(0), mterm=ca.SX(0))
    mpc.set_rterm(u=problem.per_input("Tuning.{}_move_weight"))
    mpc.bounds["lower", "_u", "u"] = process.input_low
    mpc.bounds["upper", "_u", "u"] = process.input_high
    targets = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _time: targets)

    mpc.prepare_nlp()
    _add_cost(mpc, problem)
    _add_constraints(mpc, problem)
    mpc.create_nlp()
    mpc.x0, mpc.u0 = problem.start, nominal
    mpc.set_initial_guess()

    def step(state: Array, _now: Array) -> Array:
        inputs = mpc.make_step(state).ravel()
        if not mpc.solver_stats["success"]:
            raise RuntimeError(f"do-mpc failed: {mpc.solver_stats['return_status']}")
        return inputs

    def aim(setpoint: Array) -> Step:
        targets["_tvp", :, "target"] = ca.DM(setpoint)
        return step

    return aim


def _add_cost(mpc: do_mpc.controller.MPC, problem: Problem) -> None:
    """Each step's outputs go with the input that led to them, which `lterm` cannot say."""
    process = problem.spec.process
    for k in range(mpc.settings.n_horizon):
        end, held = mpc.opt_x["_x", k + 1, 0, -1], mpc.opt_x["_u", k, 0]
        y = process.measure(end, ca.vertcat(held, process.w_nominal[held.numel() :]))
        error = y[problem.controlled] - mpc.opt_p["_tvp", k]
        away = held - problem.per_input("Tuning.{}_target")
        mpc.nlp_obj += ca.dot(problem.per_output("Tuning.{}_weight"), error**2)
        mpc.nlp_obj += ca.dot(problem.per_input("Tuning.{}_target_weight"), away**2)


def _add_constraints(mpc: do_mpc.controller.MPC, problem: Problem) -> None:
    config, before = problem.spec.config.controller, mpc.opt_p["_u_prev"]
    limited = [i for i, mv in enumerate(problem.spec.inputs.values()) if mv.max_move]
    for k in range(config.steps):
        change, before = mpc.opt_x["_u", k, 0] - before, mpc.opt_x["_u", k, 0]
        interval = config.move_interval or 1
        if k % interval or k // interval >= config.moves:
            rows, most = change, np.zeros(change.numel())
        elif limited:
            rows, most = change[limited], problem.per_input("MV.{}.MaxMove")[limited]
        else:
            continue
        mpc.nlp_cons.append(rows)
        mpc.nlp_cons_lb.append(ca.DM(-most))
        mpc.nlp_cons_ub.append(ca.DM(most))
