"""A stirred tank in which a strong base neutralises a strong acid with a little carbonate in it."""

from steadyloop import Model


def equations(v):
    flow, hydrogen = v.waste + v.caustic, 10**-v.pH
    first, second = 10**-6.35 / hydrogen, 10**-16.6 / hydrogen**2  # of the dissolved CO2
    carbonate = v.carbon * (first + 2 * second) / (1 + first + second)
    return {
        "dexcess/dt": (v.waste * v.acid - v.caustic * v.base - flow * v.excess) / v.volume,
        "dcarbon/dt": (v.waste * v.buffer - flow * v.carbon) / v.volume,
        "residual pH": v.excess + 1e-14 / hydrogen + carbonate - hydrogen,
    }


model = Model(
    time_unit="s",
    states={"excess": -4.3e-4, "carbon": 5.2e-4},  # mol/L
    inputs={"caustic": 19.5},  # mL/s
    parameters={
        "waste": 17.0,
        "acid": 2.5e-3,
        "base": 2.985e-3,
        "buffer": 1.116e-3,
        "volume": 2900,
    },
    algebraic={"pH": 7.0},
    bounds={"pH": (0, 14), "carbon": (0, None)},
    equations=equations,
)
