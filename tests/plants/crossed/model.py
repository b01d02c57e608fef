"""Johansson's four tanks with most of each flow led across, so that levels go the wrong way."""

import casadi as ca

from steadyloop import Model


def equations(v):
    def outflow(area, level):
        return area * ca.sqrt(1962 * ca.fmax(level, 1e-3))

    left, right = v.left_pump * v.left, v.right_pump * v.right
    from_3, from_4 = outflow(v.wide, v.H3), outflow(v.narrow, v.H4)
    return {
        "dH1/dt": (v.left_share * left + from_3 - outflow(v.wide, v.H1) - v.leak) / 28,
        "dH2/dt": (v.right_share * right + from_4 - outflow(v.narrow, v.H2)) / 32,
        "dH3/dt": ((1 - v.right_share) * right - from_3) / 28,
        "dH4/dt": ((1 - v.left_share) * left - from_4) / 32,
    }


model = Model(
    time_unit="s",
    states={"H1": 12.44, "H2": 13.17, "H3": 4.73, "H4": 4.99},
    inputs={"left": 3.15, "right": 3.15},
    parameters={
        "wide": 0.071,
        "narrow": 0.057,
        "left_pump": 3.14,
        "right_pump": 3.29,
        "left_share": 0.43,
        "right_share": 0.34,
        "leak": 0.0,
    },
    bounds=dict.fromkeys(["H1", "H2", "H3", "H4"], (0, None)),
    equations=equations,
)
