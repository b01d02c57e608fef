"""An inverted pendulum on a cart, with no speed measured."""

import casadi as ca

from steadyloop import Model


def equations(v):
    return {
        "dposition/dt": v.speed,
        "dspeed/dt": v.push,
        "dangle/dt": v.spin,
        "dspin/dt": (9.81 * ca.sin(v.angle) - v.push * ca.cos(v.angle)) / v.length,
        "tip": v.position + v.length * ca.sin(v.angle),
    }


model = Model(
    time_unit="s",
    states={"position": 0.0, "speed": 0.0, "angle": 0.0, "spin": 0.0},
    inputs={"push": 0.0},
    parameters={"length": 0.5},
    outputs=["tip"],
    equations=equations,
)
