"""The Temperature Control Lab: two heaters that warm each other, each with a lagging sensor."""

from steadyloop import Model


def equations(v):
    exchange = v.kc * (v.H1 - v.H2)
    return {
        "dH1/dt": v.b1 * v.Q1 - v.k1 * (v.H1 - v.Ta) - exchange,
        "dH2/dt": v.b2 * v.Q2 - v.k2 * (v.H2 - v.Ta) + exchange,
        "dT1/dt": (v.H1 - v.T1) / v.s1,
        "dT2/dt": (v.H2 - v.T2) / v.s2,
    }


model = Model(
    time_unit="s",
    states={"H1": 54.8, "H2": 47.7, "T1": 54.8, "T2": 47.7},
    inputs={"Q1": 50.0, "Q2": 50.0},
    parameters={
        "b1": 0.0034866,
        "b2": 0.0016862,
        "k1": 0.00482199,
        "k2": 0.00425207,
        "kc": 0.00296229,
        "s1": 16.322,
        "s2": 10.5536,
        "Ta": 23.0,
    },
    equations=equations,
)
