"""Readings that jump: failed transmitters stay bad, and true fast moves are kept."""

import math

import numpy as np
import pytest

from steadyloop.scan.checkpoint import Checkpoints
from steadyloop.scan.types import Command, Mode, ScanInputs, Status
from steadyloop.scan.unit import Unit
from steadyloop.scan.validation import Validator
from support.loop import Loop
from support.units import event, unit

UNWATCHED = "diagnosis={}", "evaluate={}"
TWIN = 'measurements.H1_2={of="H1", range=[0, 25], noise=0.02}'


def settled(name, *overrides, events=()):
    loop = Loop(unit(name, *UNWATCHED, *overrides), *events)
    loop.run(20)
    return loop


def reading(loop, scans, **values):
    """Scans in which these tags read these values, with their usual noise."""
    rng, tags = np.random.default_rng(scans), loop.spec.tags
    return [
        loop.scan(readings={tag: rng.normal(v, tags[tag].noise) for tag, v in values.items()})
        for _ in range(scans)
    ]


def believed(outputs, tag="H1"):
    return [not math.isnan(scan.values[tag]) for scan in outputs]


@pytest.mark.parametrize(
    ("name", "tag", "value"),
    [
        ("quadtank", "H1", 0.0),
        ("quadtank", "H1", 25.0),
        ("quadtank", "H1", 17.0),
        ("mill", "PSE", 0.5),  # as far as CFF could take it, but THP would have moved too
        ("mill", "PSE", 1.0),
    ],
)
def test_a_transmitter_that_fails_to_a_value_stays_bad_and_the_unit_sheds(name, tag, value):
    loop = settled(name)
    outputs = reading(loop, 40, **{tag: value})
    assert not any(believed(outputs, tag))
    assert [scan.mode for scan in outputs] == [Mode.AUTO] * 10 + [Mode.SHED] * 30
    assert f"CV.{tag}.Accept" in outputs[-1].reason
    setpoint = loop.spec.config.controlled[tag].setpoint
    assert loop.plant.truth()[tag] == pytest.approx(setpoint, rel=0.03)
    assert loop.scan().mode is Mode.AUTO


def test_neither_an_outage_nor_a_request_for_auto_ends_the_doubt():
    loop = settled("quadtank")
    reading(loop, 3, H1=25)
    loop.run(15, outage="gone")
    loop.scan({"Mode.Requested": Mode.AUTO}, readings={"H1": 25.0})
    assert not any(believed(reading(loop, 5, H1=25)))


def test_after_an_outage_the_plant_may_be_anywhere():
    loop = settled("quadtank")
    loop.run(3, outage="gone")
    assert all(believed(reading(loop, 2, H1=27)))


@pytest.mark.parametrize("values", [[20, 25, 25, 25, 25], [0, 25, 0, 25, 0], [14.5, 25, 25, 25]])
def test_a_failure_in_several_steps_is_not_believed(values):
    loop = settled("quadtank")
    assert not any(believed([loop.scan(readings={"H1": value}) for value in values]))


def test_sensors_that_fail_together_do_not_vouch_for_each_other():
    loop = settled("quadtank")
    outputs = reading(loop, 3, H1=0) + reading(loop, 9, H1=0, H2=0, H3=0, H4=0)
    assert not any(believed(outputs))


def test_a_prediction_that_drifts_past_a_failed_reading_does_not_redeem_it():
    loop = settled("quadtank", "start_mode=manual")
    reading(loop, 2, H3=5.5)
    loop.scan({"MV.v2.Manual": 6.0}, readings={"H3": 5.5})
    outputs = reading(loop, 40, H3=5.5)
    assert outputs[-1].estimates["H3"] > 5.5
    assert not any(believed(outputs, "H3"))


def test_a_second_sensor_vouches_for_a_jump_only_if_it_jumps_too():
    loop = settled("quadtank", TWIN)
    assert believed(reading(loop, 1, H1=20, H1_2=20)) == [True]
    loop = settled("quadtank", TWIN)
    outputs = reading(loop, 1, H1=20) + reading(loop, 2, H1=20, H1_2=20)
    assert believed(outputs) == [False, True, True]
    loop = settled("quadtank", TWIN)
    outputs = reading(loop, 15, H1=0)
    assert outputs[-1].mode is Mode.AUTO
    outputs = reading(loop, 5, H1=0, H1_2=0)
    assert not any(believed(outputs) + believed(outputs, "H1_2"))


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("mill", event("stuck", "CFF", 490, 200)),
        ("mill", event("stuck", "CFF", 100, 200)),
        ("mill", event("parameter", "Pmax", 1000, 200)),
        ("quadtank", event("parameter", "a1", 4 * 0.071, 100)),
    ],
    ids=lambda item: getattr(item, "target", None),
)
def test_a_true_fast_move_is_believed_within_three_readings(name, fault):
    loop = settled(name, events=[fault])
    outputs = loop.run(14)
    for tag in loop.spec.measurements:
        marks = "".join("+" if good else "-" for good in believed(outputs, tag))
        assert "---" not in marks, tag


def test_a_jump_is_believed_when_another_sensor_shows_an_upset():
    loop = settled("quadtank")
    outputs = [loop.scan(readings={"H1": 2.0, "H2": level}) for level in (11.7, 10.6, 9.5, 8.4)]
    assert believed(outputs)[::3] == [False, True]


def test_a_stated_max_step_replaces_the_models_reach():
    loop = settled("quadtank", "measurements.H1.max_step=0.5")
    assert not any(believed(reading(loop, 5, H1=13.3)))


def test_the_operator_can_accept_a_reading_and_the_end_of_that_bias_is_believed_too():
    loop = settled("quadtank", "start_mode=manual")
    reading(loop, 12, H1=20)
    loop.scan({"CV.H1.Accept": 0}, readings={"H1": 20.0})
    outputs = reading(loop, 30, H1=20)
    assert all(believed(outputs))
    assert outputs[0].mode is Mode.MANUAL
    assert believed(loop.run(3)) == [False, True, True]
    assert not any(believed(reading(loop, 5, H1=20)))


def test_a_jump_that_is_named_as_a_bias_is_corrected_and_control_goes_on():
    loop = Loop(unit("tclab"), event("bias", "T1", -5, 60))
    outputs = loop.run(90)
    assert {scan.mode for scan in outputs} == {Mode.AUTO}
    assert outputs[-1].verdict.standing == ["T1_bias"]
    assert believed(outputs, "T1")[-1]


def test_diagnosis_alone_sees_a_doubted_reading_and_only_from_its_second_scan():
    spec = unit("reactor", "disturbances.Tf.max_step=2")
    validator, process = Validator(spec), spec.process
    healthy = Loop(spec).plant.read()

    def check(**changes):
        inputs, nothing = ScanInputs(healthy | changes), np.full(len(process.sensors), np.nan)
        parameters = process.w_nominal[process.parameters]
        return validator.check(inputs, parameters, process.x_nominal, lambda _: nothing)

    jumped = {"T": healthy["T"] + 70, "Tf": healthy["Tf"] + 10}
    for readings in (check(), check(**jumped)):
        assert readings.suspect is readings.sample
    readings, i, slot = check(**jumped), [*spec.measurements].index("T"), process.slot["Tf"]
    assert readings.doubted == ("T", "Tf")
    assert math.isnan(readings.sample.y[i])
    assert readings.sample.w_now[slot] == healthy["Tf"]
    assert (readings.suspect.y[i], readings.suspect.w_now[slot]) == (jumped["T"], jumped["Tf"])
    readings = check(T=1e4)
    assert readings.suspect is readings.sample


def test_doubts_and_alarms_are_in_a_checkpoint():
    spec = unit("quadtank", *UNWATCHED)
    loop, copy = Loop(spec), Unit(spec)
    saved, restored = Checkpoints(loop.unit), Checkpoints(copy)
    loop.run(5)
    loop.run(8, readings={"H1": 25.0, "v1": 0.0})
    restored.restore(saved.take())
    for commands in ({}, {"CV.H1.Accept": 0}, {}):
        ours = loop.scan(commands, {"H1": 25.01, "v1": 0.0})
        theirs = copy.scan(loop.given[0], [Command(key) for key in commands])
        assert (theirs.statuses, theirs.alarms) == (ours.statuses, ours.alarms)
    assert (ours.statuses["H1"], [*ours.alarms]) == (Status.NORMAL, ["v1_readback"])


@pytest.mark.parametrize(
    ("levels", "all_believed"),
    [([0.5, 1.5, 3.5, 7.5], True), ([0.5, 1.5, 9.0], False), ([0.5, 1.5, -1.5], False)],
)
def test_a_reading_that_speeds_up_is_believed_but_not_one_that_leaps_or_turns(levels, all_believed):
    loop = settled("quadtank")
    outputs = [loop.scan(readings={"H1": 12.3 + level}) for level in levels]
    assert all(believed(outputs)) == all_believed
