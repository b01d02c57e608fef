"""Acid meets caustic in a buffered tank, whose gain changes tenfold between its setpoints."""

import casadi as ca

from steadyloop import Model


def equations(v):
    excess = v.caustic_strength * v.caustic - v.acid_strength * v.acid
    return {
        "dexcess/dt": (excess - (v.caustic + v.acid) * v.excess) / v.volume,
        "dprobe/dt": (7 + ca.asinh(v.excess / v.buffer) / ca.log(10) - v.probe) / v.probe_lag,
    }


model = Model(
    time_unit="s",
    states={"excess": 0.0, "probe": 7.0},
    inputs={"caustic": 1.0},
    parameters={
        "acid": 10.0,
        "acid_strength": 0.01,
        "caustic_strength": 0.1,
        "buffer": 2e-4,
        "volume": 1500.0,
        "probe_lag": 15.0,
    },
    equations=equations,
)
