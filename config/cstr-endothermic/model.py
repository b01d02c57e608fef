"""An endothermic reactor with a first-order reaction. Units: gmol, L, kg, cal, K."""

import casadi as ca

from steadyloop import Model


def equations(v):
    rate = v.k0 * ca.exp(-v.E_R / v.T) * v.CA
    return {
        "dCA/dt": v.F / (v.rho * v.Vr) * (v.CA0 - v.CA) - rate,
        "dT/dt": (v.F * v.Cp * (v.T0 - v.T) - v.Vr * v.dH * rate + v.Q) / (v.Vr * v.rho * v.Cv),
    }


model = Model(
    time_unit="s",
    states={"CA": 0.25, "T": 349.993},
    inputs={"Q": 699927.0},
    parameters={
        "CA0": 1.0,  # inlet concentration, gmol/L: the unmeasured input
        "T0": 400.0,  # inlet temperature
        "F": 10.0,  # kg/s
        "Vr": 100.0,  # L
        "rho": 1.0,  # kg/L
        "Cp": 1000.0,  # cal/(kg K)
        "Cv": 1000.0,
        "dH": 160000.0,  # cal/gmol
        "E_R": 20000.0,  # K
        "k0": 1.97e24,  # 1/s
    },
    bounds={"CA": (0, None)},
    equations=equations,
)
