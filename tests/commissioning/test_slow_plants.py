"""Dead time and laboratory samples."""

import numpy as np
import pytest

from steadyloop import Model
from steadyloop.errors import InputError
from steadyloop.scan.types import Mode, Status
from steadyloop_sim.plant import Plant
from support.loop import Loop
from support.units import Run, event, scenario, unit

LABORATORY = "measurements.strength.laboratory={interval_s = 600, delay_s = 200}"


def test_a_step_arrives_after_the_dead_time():
    plant, seen = Plant(unit("pipe"), scenario(1), 0), []
    plant.commands["dose"] = 2.0
    times = np.arange(10, 1200, 10)
    for time_s in times:
        plant.advance_to(time_s)
        seen.append(plant.truth()["strength"])
    exact = 4 - 2 * np.exp(-np.maximum(times - 180, 0) / 180)
    assert seen == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("overrides", [[], [LABORATORY]])
def test_nmpc_leaves_no_offset_behind_a_dead_time(overrides):
    spec = unit("pipe", "simulator.mismatch={gain = 0.2, delay = 0.1}", *overrides)
    run = Run(spec, scenario(12000, event("setpoint", "strength", 3, 600)))
    assert run.result["scans_by_mode"] == {"Auto": 600}
    assert run.true("strength")[-100:] == pytest.approx(3, abs=0.05)
    assert (len(set(run.value("strength"))) < 30) == bool(overrides)


def test_a_laboratory_that_stops_reporting_sheds_after_three_intervals():
    loop = Loop(unit("pipe", LABORATORY))
    outputs = loop.run(110, readings={"strength": 2.0})
    assert (outputs[85].mode, outputs[85].statuses["strength"]) == (Mode.AUTO, Status.NORMAL)
    assert outputs[-1].reason == "strength has no recent result"


@pytest.mark.parametrize("delays", [{"y": 1.0}, {"u": 0.0}, {"u": "nothing"}])
def test_a_wrong_dead_time_is_refused(delays):
    with pytest.raises(InputError, match="dead_times"):
        Model(
            time_unit="s",
            states={"x": 0},
            inputs={"u": 0},
            dead_times=delays,
            equations=lambda v: {"dx/dt": v.u},
        )
