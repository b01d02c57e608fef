"""A fermenter whose substrate inhibits growth, held where it would wash out if left alone."""

from steadyloop import Model


def equations(v):
    growth = v.fastest * v.sugar / (v.half + v.sugar + v.inhibition * v.sugar**2)
    return {
        "dcells/dt": (growth - v.dilution) * v.cells,
        "dsugar/dt": v.dilution * (v.feed - v.sugar) - growth * v.cells / v.conversion,
    }


model = Model(
    time_unit="h",
    states={"cells": 0.9951, "sugar": 1.5122},
    inputs={"dilution": 0.3},
    parameters={
        "fastest": 0.53,
        "half": 0.12,
        "inhibition": 0.4545,
        "feed": 4.0,
        "conversion": 0.4,
    },
    bounds={"cells": (0, None), "sugar": (0, None)},
    equations=equations,
)
