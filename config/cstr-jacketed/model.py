"""A jacketed exothermic reactor at its unstable steady state. Units: ft³, lbmol, Btu, °R."""

import casadi as ca

from steadyloop import Model


def equations(v):
    rate = v.k0 * ca.exp(-v.E / (v.R * v.T)) * v.Ca
    cooling = v.UA * (v.T - v.Tj)
    dilution = v.Fi / v.V
    return {
        "dV/dt": v.Fi - v.Fo,
        "dCa/dt": dilution * (v.Ca0 - v.Ca) - rate,
        "dT/dt": dilution * (v.T0 - v.T) - (v.dH * rate + cooling / v.V) / (v.rho * v.Cp),
        "dTj/dt": (v.Fj * (v.Tj0 - v.Tj) + cooling / (v.rhoj * v.Cj)) / v.Vj,
    }


model = Model(
    time_unit="h",
    states={"V": 48.0, "Ca": 0.245, "T": 600.0, "Tj": 594.641},
    inputs={"Fj": 49.9021, "Fo": 39.9925, "Fi": 39.9925},
    parameters={
        "k0": 7.08e10,  # 1/h
        "E": 30000.0,  # Btu/lbmol
        "R": 1.99,  # Btu/(lbmol °R)
        "dH": -30000.0,  # Btu/lbmol
        "UA": 37500.0,  # 150 Btu/(h ft² °R) over 250 ft²
        "rho": 50.0,  # lb/ft³
        "Cp": 0.75,  # Btu/(lb °R)
        "rhoj": 62.3,
        "Cj": 1.0,
        "Vj": 3.85,
        "Ca0": 0.5,  # feed
        "T0": 530.0,  # feed
        "Tj0": 530.0,  # coolant
    },
    bounds={"V": (1, None), "Ca": (0, None)},
    equations=equations,
)
