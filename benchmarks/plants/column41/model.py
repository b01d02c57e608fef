"""Skogestad's column A: 41 stages of a binary mixture, with constant flows and hold-ups."""

import numpy as np
from scipy.optimize import fsolve

from steadyloop import Model

STAGES, FEED_STAGE = 41, 20  # counted from the reboiler, at 0
INPUTS = {"reflux": 2.70629, "boilup": 3.20629}
PARAMETERS = {"volatility": 1.5, "feed": 1.0, "feed_share": 0.5, "holdup": 0.5}


def rates(x, reflux, boilup, volatility, feed, feed_share, holdup):
    """Each stage gains the light component that rises from below, less what rises from it."""
    rising = [boilup * volatility * a / (1 + (volatility - 1) * a) for a in x[:-1]]
    falling = [(reflux + feed * (i <= FEED_STAGE)) * a for i, a in enumerate(x)][1:]
    net = [up - down for up, down in zip(rising, falling, strict=True)]
    net = [(boilup - reflux - feed) * x[0], *net, (boilup - reflux) * x[-1]]
    fed = [feed * feed_share * (i == FEED_STAGE) for i in range(STAGES)]
    return [(net[i] - net[i + 1] + fed[i]) / holdup for i in range(STAGES)]


def equations(v):
    x = [getattr(v, f"x{i}") for i in range(STAGES)]
    found = rates(x, *(getattr(v, name) for name in INPUTS | PARAMETERS))
    return {f"dx{i}/dt": rate for i, rate in enumerate(found)}


rest = fsolve(rates, np.linspace(0.01, 0.99, STAGES), args=(*(INPUTS | PARAMETERS).values(),))
model = Model(
    time_unit="min",
    states={f"x{i}": share for i, share in enumerate(rest.tolist())},
    inputs=INPUTS,
    parameters=PARAMETERS,
    bounds={f"x{i}": (0, 1) for i in range(STAGES)},
    equations=equations,
)
