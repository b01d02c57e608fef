"""A tank fed by a pump whose flow goes with the square of its speed, so has no slope at rest."""

from steadyloop import Model

model = Model(
    time_unit="s",
    states={"level": 0.0},
    inputs={"speed": 0.0},
    equations=lambda v: {"dlevel/dt": (1e-3 * v.speed**2 - v.level) / 20},
)
