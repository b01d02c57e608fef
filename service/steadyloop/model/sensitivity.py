"""How strongly a model's equations amplify an error in each parameter."""

import casadi as ca
import numpy as np

from steadyloop.model.process import Process

_NEARBY = (0.8, 1.0, 1.25)  # times the parameter's value


def steepness(process: Process) -> dict[str, float]:
    """How many times each parameter's relative change is amplified, as in an exponent; at least 1.

    It is |p f''| / |f'|, less the 1 that a mere divisor adds. The least of a few nearby values of p
    is taken, because the ratio is also large where f happens to be at a peak.
    """
    x, w = ca.SX.sym("x", len(process.states)), ca.SX.sym("w", len(process.w_nominal))
    rates, result = process.rates(x, w) / ca.DM(process.x_scale), {}
    for name in process.model.parameters:
        slot = process.slot[name]
        slope = ca.jacobian(rates, w[slot])
        ratio = ca.norm_2(w[slot] * ca.jacobian(slope, w[slot])) / ca.norm_2(slope)
        measure, value = ca.Function("ratio", [x, w], [ratio]), process.w_nominal[slot]
        points = (process.w_nominal + (k - 1) * value * process.direction(slot) for k in _NEARBY)
        ratios = [r for at in points if np.isfinite(r := float(measure(process.x_nominal, at)))]
        result[name] = max(float(f"{min(ratios, default=0.0) - 1:.2g}"), 1.0)
    return result
