"""python-control's systems, against its own responses."""

import numpy as np
import pytest

import control as ct
from steadyloop import model_from_control
from steadyloop.errors import InputError
from steadyloop.model.loader import load_model
from support.responses import simulated, spec_of
from support.units import Run, event, scenario

TIMES = np.arange(1.0, 21.0)
s = ct.tf("s")
MATRIX = ct.combine_tf(
    [
        [2 * (1 - 3 * s) / ((4 * s + 1) * (s + 1)), 0.1 / s],
        [(s + 2) / (s**2 + 0.4 * s + 1) + 0.5, 0.3 / (s * (2 * s + 1))],
    ]
)
SPACE = ct.ss([[-0.5, 1], [0, -0.2]], [[0, 1], [1, 0]], [[1, 0], [1, 2]], [[0, 0], [0.5, 0]])
NAMES = {"inputs": {"a": 1.0, "b": -2.0}, "outputs": {"p": 10.0, "q": 20.0}}


def step(system, delay=0.0):
    """At TIMES. A jump shows just after its time."""
    fine = ct.step_response(system, np.arange(0, 20.5, 0.5)).outputs
    return np.where(delay < TIMES, fine[np.rint(2 * (TIMES - delay)).astype(int)], 0.0)


@pytest.mark.parametrize("system", [MATRIX, SPACE, ct.c2d(SPACE, 0.5)], ids=["tf", "ss", "z"])
@pytest.mark.parametrize("delays", [{}, {"a": 1.5, "q": 2.0, ("p", "b"): 3.5}])
def test_each_pair_responds_as_the_system_does(system, delays):
    model = model_from_control(system, **NAMES, dead_times=delays)
    for (i, y), (j, u) in [(row, column) for row in enumerate("pq") for column in enumerate("ab")]:
        delay = sum(delays.get(key, 0) for key in (y, u, (y, u)))
        values = simulated(model, y, TIMES, {u: NAMES["inputs"][u] + 1})
        assert values - NAMES["outputs"][y] == pytest.approx(step(system[i, j], delay), abs=1e-6)


def test_a_pole_that_pairs_share_is_one_state():
    shared = ct.combine_tf([[1 / (s - 1), 2 / (s - 1)], [3 / (s - 1), 6 / (s - 1)]])
    assert len(model_from_control(shared).states) == 1
    assert len(model_from_control(MATRIX).states) == 6


@pytest.mark.parametrize("zeros", [1, 3])
def test_the_delay_of_a_discrete_transfer_function_becomes_a_dead_time(zeros):
    system = ct.tf([0.3], [1, -0.8, *[0] * zeros], 0.5, inputs="u", outputs="y")
    model = model_from_control(system)
    assert model.parameters["y_u_dead_time"] == 0.5 * zeros
    assert simulated(model, "y", TIMES, {"u": 1.0}) == pytest.approx(step(system), abs=1e-7)


def test_a_model_file_may_hold_the_bare_system(tmp_path):
    file = tmp_path / "model.py"
    file.write_text("import control\nmodel = control.tf(2, [5, 1], inputs='heat', outputs='T')")
    model = load_model(file)
    assert (dict(model.inputs), model.outputs) == ({"heat": 0.0}, ("T",))


@pytest.mark.soak
def test_a_wrong_system_is_controlled_with_no_offset():
    system = ct.combine_tf([[2 * (1 - 2 * s) / ((8 * s + 1) * (3 * s + 1)), 1 / (5 * s + 1)]])
    model = model_from_control(
        system, inputs=["u", "load"], outputs=["y"], unmeasured=["load"], dead_times={"u": 2.5}
    )
    keys = {
        "start_mode": "auto",
        "inputs": {"u": {"range": [-5, 5]}},
        "measurements": {"y": {"range": [-10, 10], "noise": 0.01}},
        "controlled": {"y": {"setpoint": 1.0}},
        "simulator": {"mismatch": {"u_gain": 0.1, "u_dead_time": 0.1}},
    }
    run = Run(spec_of(model, [], **keys), scenario(250, event("parameter", "load", 1.0, 100)))
    assert run.true("y")[-30:] == pytest.approx(1.0, abs=0.05)


@pytest.mark.parametrize(
    ("system", "keys", "message"),
    [
        (np.eye(2), {}, "not a ndarray"),
        (s + 1, {}, "from u0 to y0: .* more zeros than poles"),
        (ct.tf(1, [1, 0.5], 1.0), {}, "no continuous system has the discrete pole -0.5"),
        (ct.tf(1, [1, -0.5], True), {}, "no sample time"),
        (SPACE, {"inputs": ["a"]}, "inputs: the system has 2"),
        (SPACE, {**NAMES, "disturbances": ["c"]}, "'c' is not among the inputs"),
        (SPACE, {**NAMES, "dead_times": {("a", "p"): 1}}, r"a pair \(output, input\)"),
        (SPACE, {**NAMES, "dead_times": {"a": -1}}, "0 or more"),
    ],
)
def test_what_cannot_be_converted_is_refused_with_its_cause(system, keys, message):
    with pytest.raises(InputError, match=message):
        model_from_control(system, **keys)
