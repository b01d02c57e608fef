"""A flow heater that is fast beside its sample time. With a negative `loss` it runs away."""

from steadyloop import Model

model = Model(
    time_unit="s",
    states={"T": 20.0},
    inputs={"power": 0.0},
    parameters={"gain": 1.0, "loss": 1.0, "inlet": 20.0},
    equations=lambda v: {"dT/dt": (v.gain * v.power - v.loss * (v.T - v.inlet)) / 20},
)
