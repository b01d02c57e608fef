"""A cooler that is only watched: it has a measured load, and nothing to move."""

from steadyloop import Model


def equations(v):
    duty = v.UA * (v.oil - v.water)
    return {"doil/dt": (v.inlet - v.oil - duty) / 2, "dwater/dt": 3 * (20 - v.water) + duty}


model = Model(
    time_unit="min",
    states={"oil": 60.0, "water": 30.0},
    disturbances={"inlet": 90.0},
    parameters={"UA": 1.0},
    equations=equations,
)
