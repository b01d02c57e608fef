"""A mixer at the end of a pipe, whose delay is as long as its lag."""

from steadyloop import Model

model = Model(
    time_unit="min",
    states={"strength": 2.0},
    inputs={"dose": 1.0},
    parameters={"gain": 2.0, "lag": 3.0, "delay": 3.0},
    dead_times={"dose": "delay"},
    equations=lambda v: {"dstrength/dt": (v.gain * v.dose - v.strength) / v.lag},
)
