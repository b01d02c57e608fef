"""The van de Vusse reactor of Klatt and Engell: A -> B -> C and 2 A -> D, in a cooled tank."""

import casadi as ca

from steadyloop import Model

HEAT_CAPACITY = 0.9342 * 3.01  # kJ / (l K)


def equations(v):
    kelvin = v.T + 273.15
    main = v.k_main * ca.exp(-v.E_main / kelvin)
    to_b, to_c, to_d = main * v.A, main * v.B, v.k_side * ca.exp(-v.E_side / kelvin) * v.A**2
    released, removed = -4.2 * to_b + 11 * to_c + 41.85 * to_d, v.UA * (v.T - v.jacket)
    return {
        "dA/dt": v.flow * (v.A_feed - v.A) - to_b - to_d,
        "dB/dt": -v.flow * v.B + to_b - to_c,
        "dT/dt": v.flow * (130 - v.T) + (released - removed / 10.01) / HEAT_CAPACITY,
        "djacket/dt": (removed - v.cooling) / 10,
    }


model = Model(
    time_unit="h",
    states={"A": 1.234, "B": 0.9, "T": 134.15, "jacket": 128.96},
    inputs={"flow": 18.83, "cooling": 4496.0},
    parameters={
        "k_main": 1.287e12,
        "k_side": 9.043e9,
        "E_main": 9758.3,
        "E_side": 8560.0,
        "UA": 866.88,
        "A_feed": 5.1,
    },
    bounds={"A": (0, None), "B": (0, None)},
    equations=equations,
)
