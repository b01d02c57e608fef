import math

import casadi as ca
import pytest

from steadyloop import Model
from steadyloop.errors import InputError
from steadyloop.model.definition import equations_of

LAG = {
    "time_unit": "min",
    "states": {"x": 1.0},
    "inputs": {"u": 4.0},
    "parameters": {"tau": 2.0},
    "equations": lambda v: {"dx/dt": (v.u - v.x) / v.tau},
}


def test_rates_are_per_second_whatever_the_time_unit():
    rates, _ = equations_of(Model(**LAG))(1.0, [4.0, 2.0])
    assert float(rates) == pytest.approx(1.5 / 60)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time_unit": "minutes"}, "time_unit: 'minutes' is unknown"),
        ({"states": ["x"]}, "states: give names with their values"),
        ({"states": {"x": math.nan}}, "x = nan is not a finite number"),
        ({"parameters": {"tau": 2.0, "x": 1.0}}, "'x' is declared twice"),
        ({"states": {}, "equations": lambda v: {}}, "at least one state"),
        ({"bounds": {"x": (2, None)}}, "x = 1 lies outside"),
        ({"outputs": ["y"]}, "'y' is missing"),
        ({"equations": lambda v: {"x": v.u}}, "'x' is neither"),
        ({"equations": lambda v: {"dx/dt": v.Tau}}, "did you mean 'tau'"),
        ({"equations": lambda v: {"dx/dt": math.sqrt(v.x)}}, "function from `math`"),
        ({"equations": lambda v: {"dx/dt": ca.sqrt(v.x - 1)}}, "no finite slope"),
        ({"equations": lambda v: {"dx/dt": ca.SX.sym("stray")}}, "stray is not declared"),
        ({"equations": lambda v: {"dx/dt": [v.x, v.u]}}, "not one number"),
        ({"equations": lambda v: None}, "return a dict"),
    ],
)
def test_a_faulty_model_is_refused_with_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        Model(**LAG | change)
