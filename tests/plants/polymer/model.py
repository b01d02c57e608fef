"""A semi-batch polymerisation reactor, cooled by a jacket and by an external heat exchanger.

From Lucia, Finkler and Engell (2013), J. Process Control 23, 1306. Units are kg, K, kJ and hours.
`Tad` is the temperature that the reactor would reach if its cooling failed.
"""

import casadi as ca

from steadyloop import Model

WATER_SHARE = 0.333  # of the feed; the rest is monomer
FEED_K = 298.15
CP_CONTENTS, CP_FEED, CP_WATER, CP_STEEL = 5.0, 3.0, 4.2, 0.47
AREA, STEEL_KG = 65.0, 39_000.0
JACKET_KG, JACKET_FLOW = 5000.0, 300_000.0
LOOP_KG, LOOP_FLOW = 200.0, 20_000.0  # product in the exchanger
COOLANT_KG, COOLANT_FLOW, EXCHANGER_UA = 1000.0, 100_000.0, 3.6e6


def equations(v):
    mass = v.mW + v.mA + v.mP
    conversion = v.mP / (v.mA + v.mP)

    def reaction(kelvin, kilograms):
        gel_effect = 4 * (1 - conversion) + 32 * conversion
        return v.k0 * ca.exp(-8500 / (8.314 * kelvin)) * gel_effect * kilograms * v.mA / mass

    in_tank, in_loop = reaction(v.TR, mass - LOOP_KG), reaction(v.TE, LOOP_KG)
    wall = AREA * (17_280 * v.mW + 3600 * v.mA + 360 * v.mP) / mass
    to_steel, to_jacket = wall * (v.TR - v.TS), wall * (v.TS - v.TM)
    to_loop, to_coolant = LOOP_FLOW * CP_CONTENTS * (v.TR - v.TE), EXCHANGER_UA * (v.TE - v.TW)
    to_feed = v.feed * CP_FEED * (v.TR - FEED_K)
    return {
        "dmW/dt": WATER_SHARE * v.feed,
        "dmA/dt": (1 - WATER_SHARE) * v.feed - in_tank - in_loop,
        "dmP/dt": in_tank + in_loop,
        "dTR/dt": (v.dH * in_tank - to_feed - to_steel - to_loop) / (CP_CONTENTS * mass),
        "dTS/dt": (to_steel - to_jacket) / (CP_STEEL * STEEL_KG),
        "dTM/dt": (JACKET_FLOW * (v.TMin - v.TM) + to_jacket / CP_WATER) / JACKET_KG,
        "dTE/dt": (v.dH * in_loop + to_loop - to_coolant) / (CP_CONTENTS * LOOP_KG),
        "dTW/dt": (COOLANT_FLOW * (v.TEin - v.TW) + to_coolant / CP_WATER) / COOLANT_KG,
        "dfed/dt": v.feed,
        "Tad": v.TR + v.dH * v.mA / (CP_CONTENTS * mass),
    }


model = Model(
    time_unit="h",
    states={
        **{"mW": 10_000.0, "mA": 853.0, "mP": 26.5},
        **{"TR": 363.15, "TS": 363.15, "TM": 363.15, "TE": 308.15, "TW": 308.15},
        "fed": 300.0,
    },
    inputs={"feed": 0.0, "TMin": 363.15, "TEin": 333.15},
    parameters={"dH": 950.0, "k0": 7.0},
    outputs=["Tad"],
    bounds={"mA": (0, None), "mP": (1, None)},
    equations=equations,
)
