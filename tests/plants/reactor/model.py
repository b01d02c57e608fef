"""An exothermic reactor at its unstable steady state, which ignites if left alone."""

import casadi as ca

from steadyloop import Model


def equations(v):
    rate = v.k0 * ca.exp(-v.E / v.T) * v.Ca
    return {
        "dCa/dt": 1.0 - v.Ca - rate,
        "dT/dt": v.Tf - v.T + 209.2 * rate + v.UA * (v.Tc - v.T),
    }


model = Model(
    time_unit="min",
    states={"Ca": 0.5, "T": 350.0},
    inputs={"Tc": 300.0},
    disturbances={"Tf": 350.0},
    parameters={"k0": 7.2e10, "E": 8750.0, "UA": 2.092},
    bounds={"Ca": (0, None)},
    equations=equations,
)
