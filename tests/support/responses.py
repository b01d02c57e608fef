"""A model's responses: the simulator's, and those of the controller's own equations."""

from pathlib import Path

import numpy as np

from steadyloop.config.schema import UnitConfig
from steadyloop.config.spec import UnitSpec
from steadyloop.config.toml_file import Source
from steadyloop.model.adaptive import AdaptiveIntegrator
from steadyloop.model.definition import equations_of
from steadyloop_sim.plant import Plant
from support.units import scenario


def spec_of(model, measured, **keys):
    """A unit that reads the `measured` quantities, once a second."""
    wide = {"range": [-100, 100]}
    data = {
        "name": "test",
        "sample_time_s": 1,
        "measurements": {name: wide | {"noise": 0.01} for name in measured},
        "inputs": dict.fromkeys(model.inputs, wide),
        "disturbances": dict.fromkeys(model.disturbances, wide),
    }
    return UnitSpec(UnitConfig.model_validate(data | keys), model, Source(Path("unit.toml")))


def simulated(model, name, times, commands=(), events=(), **simulator):
    """The true value of `name` at `times`, with `commands` given at time 0."""
    plant = Plant(spec_of(model, [name], simulator=simulator), scenario(1, *events), 0)
    plant.commands |= dict(commands)
    values = []
    for time_s in times:
        plant.advance_to(time_s)
        values.append(plant.truth()[name])
    return np.array(values)


def predicted(model, name, times, commands):
    """The same from the equations that the controller is given."""
    equations, x = equations_of(model), np.array([*model.states.values()])
    w = np.array([*{**model.inputs, **model.disturbances, **model.parameters, **commands}.values()])
    integrator, values = AdaptiveIntegrator(equations, np.ones(len(x))), []
    for seconds in np.diff(times, prepend=0.0):
        x = integrator.advance(x, w, seconds)
        values.append(float(equations(x, w)[1][[*model.states, *model.outputs].index(name)]))
    return np.array(values)
