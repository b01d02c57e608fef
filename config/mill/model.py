"""A run-of-mine ore milling circuit: mill, sump and cyclone. Holdups in m³, flows in m³/h or t/h.

The mill holds water, solids, fines, rocks and balls; the sump water, solids and fines. Solids
include fines.
"""

import casadi as ca

from steadyloop import Model


def equations(v):
    load = v.Xmw + v.Xms + v.Xmr + v.Xmb
    filling = load / v.vmill
    rheology = ca.sqrt(ca.fmax(1e-6, 1 - (1 / v.eps_ws - 1) * v.Xms / v.Xmw))
    losses = v.dPv * (filling / v.vPmax - 1) ** 2 + v.dPs * (rheology / v.phiPmax - 1) ** 2
    power = v.Pmax * (1 - losses) * v.a_speed**v.aP
    discharge = v.VV * rheology * v.Xmw / (v.Xmw + v.Xms)  # of the slurry, per hour
    rock_wear = power * rheology * v.Xmr / (v.Ds * v.phi_r * (v.Xmr + v.Xms))
    ball_wear = power * rheology * v.Xmb / (v.phi_b * (v.Ds * (v.Xmr + v.Xms) + v.Db * v.Xmb))
    fines_made = power / (v.Ds * v.phi_f * (1 + v.a_phif * (filling - v.vPmax)))

    sump = v.Xsw + v.Xss
    pumped = v.CFF * ca.fmin(sump, 1)  # below 1 m³ the pump draws air, so the sump never runs dry
    water, solids, fines = (pumped * holdup / sump for holdup in (v.Xsw, v.Xss, v.Xsf))
    solids_in, fines_in = v.Xss / sump, v.Xsf / v.Xss  # fractions in the cyclone's feed
    split = (1 - 0.6 * ca.exp(-pumped / v.eps_c)) * (1 - (solids_in / 0.7) ** 4) * (1 - fines_in**4)
    coarse_under = (solids - fines) * split
    solids_under = 0.6 - (0.6 - solids_in) * ca.exp(-coarse_under / (v.a_su * v.eps_c))
    carried = coarse_under * (1 - solids_under) / (solids_under * (water + fines) - fines)
    water_under, fines_under = water * carried, fines * carried
    throughput = solids - coarse_under - fines_under

    ore = v.MFS / v.Ds
    return {
        "dXmw/dt": v.MIW + water_under - discharge * v.Xmw,
        "dXms/dt": (1 - v.a_r) * ore + coarse_under + fines_under - discharge * v.Xms + rock_wear,
        "dXmf/dt": v.a_f * ore + fines_under - discharge * v.Xmf + fines_made,
        "dXmr/dt": v.a_r * ore - rock_wear,
        "dXmb/dt": v.MFB / v.Db - ball_wear,
        "dXsw/dt": discharge * v.Xmw + v.SFW - water,
        "dXss/dt": discharge * v.Xms - solids,
        "dXsf/dt": discharge * v.Xmf - fines,
        "LOAD": load,
        "SVOL": sump,
        "PSE": (fines - fines_under) / throughput,
        "THP": throughput,
        "Pmill": power,
        "CFD": (v.Xsw + v.Ds * v.Xss) / sump,
    }


STATES = {
    **{"Xmw": 4.79099, "Xms": 4.84802, "Xmf": 1.00310, "Xmr": 1.80218, "Xmb": 8.59722},
    **{"Xsw": 4.12109, "Xss": 1.86891, "Xsf": 0.38669},
}

model = Model(
    time_unit="h",
    states=STATES,
    inputs={"MIW": 4.64, "MFS": 65.2, "MFB": 5.69, "SFW": 140.5, "CFF": 370.06775},
    parameters={
        "a_f": 0.055,  # fines in the ore
        "a_r": 0.465,  # rocks in the ore
        "phi_f": 29.57,  # energy per tonne of fines, kWh/t
        "phi_r": 6.03,  # rock abrasion, kWh/t
        "phi_b": 90.0,  # steel abrasion, kWh/t
        "Ds": 3.2,  # ore density, t/m³
        "Db": 7.8,  # steel density, t/m³
        "eps_ws": 0.6,  # solids fraction at which the slurry stops flowing
        "VV": 84.0,  # discharge rate, 1/h
        "Pmax": 1661.0,  # kW
        "dPv": 0.5,  # power lost to filling
        "dPs": 0.5,  # power lost to rheology
        "vPmax": 0.34,  # filling at peak power
        "phiPmax": 0.57,  # rheology at peak power
        "a_speed": 0.712,  # fraction of critical speed
        "aP": 1.0,  # power against speed
        "a_phif": 0.01,  # fines energy against filling
        "vmill": 59.1,  # m³
        "eps_c": 128.85,  # cyclone coarse split, m³/h
        "a_su": 0.87,  # cyclone underflow solids
    },
    outputs=["LOAD", "SVOL", "PSE", "THP", "Pmill", "CFD"],
    bounds=dict.fromkeys(STATES, (1e-3, None)),
    equations=equations,
)
