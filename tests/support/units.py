"""Units for tests, and ways to run them."""

import shutil
from pathlib import Path

import numpy as np

from steadyloop.config.spec import load_unit, shipped_units
from steadyloop.studies.simulate import Simulation
from steadyloop.studies.summary import Summary
from steadyloop_sim.scenario import Event, Scenario, load_scenario

PLANTS = Path(__file__).parents[1] / "plants"


def unit(name, *overrides):
    """A shipped unit, or one of tests/plants."""
    return load_unit(PLANTS / name if (PLANTS / name).is_dir() else name, overrides)


def copy_of(name, folder):
    return Path(shutil.copytree(shipped_units()[name].parent, folder / name))


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def event(kind, target, value=None, at_s=0.0, **more):
    return Event(kind=kind, target=target, value=value, at_s=at_s, **more)


def scenario(duration_s, *events):
    return Scenario(duration_s=duration_s, event=[*events])


class Run:
    def __init__(self, spec, story, seed=0):
        story = load_scenario(spec, story) if isinstance(story, str) else story
        self.steps = list(Simulation(spec, story, seed))
        summary = Summary(spec)
        for step in self.steps:
            summary.add(step)
        self.events, self.result = summary.events, summary.as_dict()
        self.faults = {event.fault for event in self.events}

    def true(self, tag):
        return np.array([step.truth[tag] for step in self.steps])

    def value(self, tag):
        return np.array([step.outputs.values[tag] for step in self.steps])


MARKUP = "<img src=x onerror=alert(1)></script><b>$&'"


def marked_up(folder):
    """The quadruple tank, with HTML in its name, in a tag with a fault, and in a description."""
    path = folder / "marked.toml"
    path.write_text(
        f'''extends = "quadtank"
name = "tank {MARKUP}"
[measurements."{MARKUP}"]
of = "H3"
range = [0, 25]
noise = 0.02
unit = "<i>cm</i>"
description = "=1+1 <u>\\u0007"
[diagnosis.glr]
faults = ["{MARKUP}_bias"]
window = 8
'''
    )
    return path
