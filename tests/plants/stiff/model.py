"""A fast equilibrium that feeds a slow tank: the time constants are 0.1 ms and 30 s."""

from steadyloop import Model


def equations(v):
    return {
        "dfast/dt": 1e4 * (v.gain * v.feed - v.fast - 0.2 * v.fast**2),
        "dslow/dt": (v.fast - v.loss * v.slow) / 30,
    }


model = Model(
    time_unit="s",
    states={"fast": 1.0, "slow": 1.0},
    inputs={"feed": 1.2},
    parameters={"gain": 1.0, "loss": 1.0},
    equations=equations,
)
