"""Setpoints that ramp, or follow a schedule."""

import numpy as np
import pytest
from pytest import approx

from steadyloop.scan.checkpoint import Checkpoints
from steadyloop.scan.ladder import too_late
from steadyloop.scan.settings import Settings
from steadyloop.scan.unit import Unit
from support.loop import Loop
from support.units import Run, event, scenario, unit

SETPOINT, CLOCK, MODE = "CV.H1.Setpoint", "CV.H1.TimeInSchedule", "Mode.Requested"
RAMP = "controlled.H1.ramp_per_s=0.01"
SCHEDULE = "controlled.H1.schedule=[{at_s=100, value=14}, {at_s=200, value=11, ramp_s=300}]"


def tank(*overrides):
    return unit("quadtank", "diagnosis={}", "controller.terminal_cost=false", *overrides)


def working(outputs):
    return np.array([out.setpoint("H1") for out in outputs])


@pytest.mark.parametrize(("kind", "error"), [("nmpc", 0.06), ("pid", 0.3)])
def test_a_written_setpoint_is_reached_at_the_rate(kind, error):
    run = Run(
        tank(RAMP, f"controller.type={kind}"), scenario(600, event("setpoint", "H1", 15, 100))
    )
    times = np.array([step.time_s for step in run.steps])
    wanted = (12.3 + 0.01 * (times - 95)).clip(12.3, 15)
    assert working(step.outputs for step in run.steps)[5:] == approx(wanted[5:])
    assert run.true("H1")[15:] == approx(wanted[15:], abs=error)
    assert run.result["rms_error"]["H1"] < error


def test_a_ramp_starts_from_where_the_variable_is_when_control_takes_over():
    loop = Loop(tank(RAMP))
    loop.scan({MODE: 2, SETPOINT: 18})
    assert working(loop.run(3)) == approx(18)
    path = working([loop.scan({MODE: 3}), *loop.run(3), loop.scan(elapsed=3)])
    assert path[0] == approx(12.3, abs=0.1)
    assert np.diff(path) == approx([0.05, 0.05, 0.05, 0.15])
    assert loop.scan({"CV.H1.RampRate": 0}).setpoint("H1") == 18


def test_a_schedule_is_followed_and_the_plan_sees_it_coming():
    run = Run(tank(SCHEDULE), scenario(600))
    times, level = np.array([step.time_s for step in run.steps]), run.true("H1")
    wanted = np.where(times < 100, 12.3, np.interp(times, [200, 500], [14, 11]))
    assert working(step.outputs for step in run.steps) == approx(wanted)
    assert level[times == 95] > 12.6
    assert level[times > 150] == approx(wanted[times > 150], abs=0.05)
    assert run.steps[-1].outputs.settings[CLOCK] == -1


def test_a_schedule_waits_outside_auto_and_an_operator_can_stop_and_start_it():
    loop = Loop(tank(SCHEDULE, "start_mode=shadow"))
    assert loop.run(3)[-1].settings[CLOCK] == 0
    loop.scan({MODE: 3})
    assert loop.run(4)[-1].settings[CLOCK] == 20
    loop.scan(outage="the plant has stopped", stopped=True)
    assert {out.settings[CLOCK] for out in loop.run(5, outage="gone", stopped=True)} == {25}
    assert loop.run(3)[-1].settings[CLOCK] == 35

    loop.scan({SETPOINT: 13})
    assert {(out.settings[CLOCK], out.setpoint("H1")) for out in loop.run(20)} == {(-1, 13)}
    assert loop.scan({CLOCK: 350}).setpoint("H1") == 12.5
    assert loop.scan().setpoint("H1") == approx(12.45)


def test_after_a_restart_a_schedule_goes_on_from_where_it_was():
    loop = Loop(spec := tank(SCHEDULE))
    saved = loop.run(50)[-1].settings
    commands = Settings(spec).reach({key: saved[key] for key in (SETPOINT, CLOCK)})
    again = Loop(spec)
    again.scan({command.key: command.value for command in commands})
    assert again.scan().setpoint("H1") == loop.scan().setpoint("H1")


@pytest.mark.parametrize(("rate", "alarms"), [(0.002, []), (0.03, ["H1_deviation"])])
def test_the_deviation_alarm_judges_against_the_working_setpoint(rate, alarms):
    """A pump that is limited to 3.5 V keeps up with the slow ramp only."""
    patience = "controlled.H1.alarm_delay_s=100", "controlled.H2.weight=0", "inputs.v2.high=3"
    spec = tank(f"controlled.H1.ramp_per_s={rate}", "inputs.v1.high=3.5", *patience)
    run = Run(spec, scenario(350, event("setpoint", "H1", 25)))
    assert [alarm["alarm"] for alarm in run.result["alarms"]] == alarms


def test_a_checkpoint_holds_ramps_schedules_and_the_target():
    spec = tank(SCHEDULE, RAMP, "controlled.H1.high=13", "controlled.H1.rank=1")
    loop, twin = Loop(spec), Unit(spec)
    ours, theirs = Checkpoints(loop.unit), Checkpoints(twin)
    loop.run(25)
    loop.scan(runner=too_late)
    theirs.restore(ours.take())
    for _ in range(25):
        first, second = loop.scan(), twin.scan(*loop.given)
        assert (first.write, first.working, first.heading) == (
            second.write,
            second.working,
            second.heading,
        )
