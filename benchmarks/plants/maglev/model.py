"""A steel ball that hangs below a magnet, whose coil lags. Only the gap is measured."""

from steadyloop import Model


def equations(v):
    return {
        "dgap/dt": v.speed,
        "dspeed/dt": 9.81 - v.pull / v.mass * (v.current / v.gap) ** 2,
        "dcurrent/dt": (v.volts - v.resistance * v.current) / v.inductance,
    }


model = Model(
    time_unit="s",
    states={"gap": 0.02, "speed": 0.0, "current": 1.0},
    inputs={"volts": 10.0},
    parameters={"pull": 1.962e-4, "mass": 0.05, "resistance": 10.0, "inductance": 0.1},
    bounds={"gap": (0.002, None)},
    equations=equations,
)
