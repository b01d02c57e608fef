"""Two carts joined by a barely damped spring: the first is pushed, and the second measured."""

from steadyloop import Model


def equations(v):
    tension = v.stiffness * (v.first - v.second) + v.damping * (v.first_speed - v.second_speed)
    return {
        "dfirst/dt": v.first_speed,
        "dsecond/dt": v.second_speed,
        "dfirst_speed/dt": (v.push - tension) / v.first_mass,
        "dsecond_speed/dt": (tension + v.drag) / v.second_mass,
    }


model = Model(
    time_unit="s",
    states=dict.fromkeys(["first", "second", "first_speed", "second_speed"], 0.0),
    inputs={"push": 0.0},
    parameters={
        "stiffness": 1.0,
        "damping": 0.02,
        "first_mass": 1.0,
        "second_mass": 1.0,
        "drag": 0.0,
    },
    equations=equations,
)
