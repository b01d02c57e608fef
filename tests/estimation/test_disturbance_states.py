import pytest

from steadyloop.errors import InputError
from steadyloop.estimation.disturbance_states import choose_disturbances
from steadyloop.scan.unit import Unit
from support.units import Run, event, scenario, unit

LOWER_TANKS_ONLY = ["measurements.H3.enabled=false", "measurements.H4.enabled=false"]


@pytest.mark.parametrize("name", ["quadtank", "reactor", "pendulum", "stiff"])
def test_there_is_one_for_each_measured_quantity(name):
    process = unit(name).process
    assert len(choose_disturbances(process)) == len(process.sensors)


def test_a_second_sensor_on_one_quantity_adds_none():
    spec = unit("quadtank", 'measurements.H1_2={of = "H1", range = [0, 25], noise = 0.1}')
    assert list(choose_disturbances(spec.process)) == ["H1", "H2", "H3", "H4"]


def test_more_than_the_sensors_can_tell_apart_are_refused_by_name():
    spec = unit("evaporator", 'estimator.disturbance_states=["W", "T", "UA"]')
    with pytest.raises(InputError, match=r"estimator\.disturbance_states: .*'UA'"):
        Unit(spec)


@pytest.mark.parametrize("states", ['["v1", "v2"]', '["H1.output", "H2.output"]', '["a1", "a2"]'])
def test_any_full_set_removes_the_offset_and_an_empty_one_does_not(states):
    def offset(choice):
        spec = unit(
            "quadtank", *LOWER_TANKS_ONLY, "diagnosis={}", f"estimator.disturbance_states={choice}"
        )
        run = Run(spec, scenario(2500, event("parameter", "k1", 3.0, 50)))
        return abs(run.true("H1")[-100:].mean() - 12.3)

    assert offset(states) < 0.01
    assert offset("[]") > 0.1
