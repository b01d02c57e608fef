import pytest

from steadyloop.errors import InputError
from steadyloop.scan.unit import Unit
from support.units import Run, event, scenario, unit

SINGLE = ["measurements.V_2.enabled=false", "measurements.Ca_2.enabled=false"]


def alone(*overrides):
    return unit("cstr-jacketed", 'diagnosis={bias = {sensors = ["V", "Ca"]}}', *overrides)


@pytest.mark.parametrize("overrides", [[], SINGLE])
@pytest.mark.parametrize("ramp_s", [0, 5400])
def test_steps_and_slow_drifts_are_sized_and_corrected(overrides, ramp_s):
    biases = [
        event("bias", "V", 6, 900, ramp_s=ramp_s),
        event("bias", "Ca", 0.05, 900, ramp_s=ramp_s),
    ]
    run = Run(alone(*overrides), scenario(ramp_s + 4500, *biases))
    assert {e.fault: e.magnitude for e in run.events} == pytest.approx(
        {"V_bias": 6, "Ca_bias": 0.05}, rel=0.05
    )
    assert run.true("V")[-100:].mean() == pytest.approx(48, abs=0.3)
    assert run.true("Ca")[-100:].mean() == pytest.approx(0.245, abs=0.0025)


def test_any_number_of_sensors_are_fused():
    third = 'measurements.V_3={of = "V", range = [20, 80], noise = 0.05}'
    spec = alone(third, 'diagnosis.bias.sensors=["V", "V_2", "V_3"]')
    [found] = Run(spec, scenario(2700, event("bias", "V_2", -2, 900, until_s=1800))).events
    assert (found.fault, found.start_s, found.end_s) == ("V_2_bias", 900, 1800)


def test_a_declared_model_error_is_not_blamed_on_a_sensor():
    wrong = ["simulator.mismatch.k0=0.05", "diagnosis.drift.k0=5e7"]
    assert Run(alone(*wrong), "healthy").events == []


def test_biases_that_cannot_be_told_apart_are_refused():
    spec = alone(*SINGLE, 'diagnosis.bias.sensors=["V", "Ca", "T", "Tj"]')
    with pytest.raises(
        InputError, match=r"diagnosis\.bias\.sensors: a bias on 'Tj' cannot be told"
    ):
        Unit(spec)
