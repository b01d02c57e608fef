"""do-mpc's multi-stage controller on the batch reactor, with the settings of its own example.

It has a horizon of 20, branches once into nine scenarios, and has hard limits. As in that example,
it is given the plant's true state, free of noise, and `Tad` is a state of its model.
"""

import warnings
from collections.abc import Callable, Mapping

import casadi as ca
import numpy as np

from steadyloop.config.spec import UnitSpec

with warnings.catch_warnings(action="ignore"):  # it warns of each optional feature it lacks
    import do_mpc

_HOUR = 3600.0
_SHARES = np.array([1.0, 1.3, 0.7])
# A plant that lies on a corner can leave the hard limits infeasible by a rounding error. IPOPT then
# takes up to a minute to give up. The cap spares do-mpc that; its usual step needs about 30.
_MOST_ITERATIONS = 70
_BOUNDS = {
    **dict.fromkeys(["mW", "mA"], (0.0, np.inf)),
    "mP": (26.0, np.inf),
    "TR": (361.15, 365.15),
    **dict.fromkeys(["TS", "TM"], (298.0, 400.0)),
    **dict.fromkeys(["TE", "TW"], (288.0, 400.0)),
    "fed": (0.0, 30_000.0),
    "Tad": (-np.inf, 382.15),
}


def multi_stage(spec: UnitSpec) -> Callable[[Mapping[str, float]], dict[str, float]]:
    """A control step: from the true value of each tag to each input's command."""
    process, model = spec.process, do_mpc.model.Model("continuous")
    x, u, p = (
        ca.vertcat(*(model.set_variable(kind, name) for name in names))
        for kind, names in (("_x", process.states), ("_u", spec.inputs), ("_p", spec.parameters))
    )
    model.set_variable("_x", "Tad")
    w = ca.vertcat(u, p, process.w_nominal[process.parameters.stop :])
    rates = _HOUR * process.rates(x, w)
    for i, name in enumerate(process.states):
        model.set_rhs(name, rates[i])
    adiabatic = process.measure(x, w)[[*spec.measurements].index("Tad")]
    model.set_rhs("Tad", ca.jtimes(adiabatic, x, rates))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.n_robust = 20, 1
    mpc.settings.t_step = process.sample_time_s / _HOUR
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts["ipopt.max_iter"] = _MOST_ITERATIONS
    mpc.set_objective(lterm=-model.x["mP"], mterm=-model.x["mP"])
    mpc.set_rterm(feed=0.002, TMin=0.004, TEin=0.002)
    for name, ends in _BOUNDS.items():
        mpc.bounds["lower", "_x", name], mpc.bounds["upper", "_x", name] = ends
    for name, mv in spec.inputs.items():
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = mv.range
    for name in ("mW", "mA", "mP", "fed"):
        mpc.scaling["_x", name] = 10
    mpc.scaling["_u", "feed"] = 100
    mpc.set_uncertainty_values(**{name: value * _SHARES for name, value in spec.parameters.items()})
    mpc.setup()

    def step(truth: Mapping[str, float]) -> dict[str, float]:
        state = np.array([truth[name] for name in (*process.states, "Tad")])
        if not mpc.flags["set_initial_guess"]:
            mpc.x0 = state
            mpc.set_initial_guess()
        return dict(zip(spec.inputs, mpc.make_step(state).ravel().tolist(), strict=True))

    return step
