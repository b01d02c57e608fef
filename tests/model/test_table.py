"""Tables of gains, lags and dead times: against python-control, in files, and in closed loop."""

import json
import tomllib

import numpy as np
import pytest
import tomli_w

import control as ct
from steadyloop import model_from_table
from steadyloop.config.spec import load_unit
from steadyloop.errors import InputError
from steadyloop.journal.codec import model_id
from steadyloop.records.samples import Samples
from steadyloop.scan.settings import Refusal, Settings
from steadyloop.scan.types import Command
from steadyloop.studies.evaluation.trial import Subject, _built
from steadyloop.studies.fit_parameters import ParameterFit, stretches_of
from steadyloop.studies.new_unit import create_unit
from steadyloop_sim.plant import Plant
from support.loop import Loop
from support.responses import predicted, simulated, spec_of
from support.units import PLANTS, Run, event, scenario, unit

s = ct.tf("s")
MINUTES = np.arange(1.0, 31.0)
COLUMN = (PLANTS / "woodberry" / "unit.toml").read_text()


def single(**pair):
    return model_from_table(
        time_unit="min", outputs={"y": 50}, inputs={"u": 3}, pairs={"y": {"u": pair}}
    )


@pytest.mark.parametrize(
    ("pair", "system"),
    [
        ({"lag": 4}, 1 / (4 * s + 1)),
        ({"lag": (4, np.float32(2)), "lead": -3}, (1 - 3 * s) / (4 * s + 1) / (2 * s + 1)),
        ({"lag": [2, 0, 2]}, 1 / (2 * s + 1) ** 2),
        ({"lag": 2, "damping": 0.3, "lead": 1}, (s + 1) / (4 * s**2 + 1.2 * s + 1)),
        ({"lag": [2, 3], "damping": 0.5}, 1 / (4 * s**2 + 2 * s + 1) / (3 * s + 1)),
        ({"integrating": True}, 1 / s),
        ({"integrating": True, "lag": 2, "lead": -5}, (1 - 5 * s) / s / (2 * s + 1)),
    ],
)
def test_a_pair_responds_as_its_transfer_function(pair, system):
    model = single(gain=-2, dead_time=2.5, **pair)
    fine = ct.step_response(-2 * system, np.arange(0, 30, 0.5)).y[0, 0]
    exact = 50 + fine[np.maximum(2 * MINUTES - 5, 0).astype(int)]
    assert simulated(model, "y", 60 * MINUTES, {"u": 4}) == pytest.approx(exact, abs=1e-6)
    assert predicted(model, "y", 60 * MINUTES, {"u": 4}) == pytest.approx(
        exact, abs=0.05 * np.ptp(exact)
    )


def test_integrating_pairs_share_a_state_and_delays_of_one_input_share_a_line():
    ramp = {"gain": 1, "integrating": True, "dead_time": 2}
    model = model_from_table(
        time_unit="s",
        outputs={"level": 0, "flow": 0},
        inputs={"a": 0, "b": 0},
        pairs={
            "level": {"a": ramp, "b": ramp},
            "flow": {"a": {"gain": 1, "lag": 9, "dead_time": 3}},
        },
    )
    assert [x for x in model.states if "delay" not in x] == ["flow_a", "level_integral"]
    assert [(line.name, len(line.delays)) for line in model.lines] == [("a", 2), ("b", 1)]


def test_every_number_is_a_parameter_with_its_declared_uncertainty():
    model = single(gain=2, lag=[4, 1], dead_time=2, uncertainty={"gain": 0.5, "lag": [1, 0.25]})
    spec = spec_of(model, ["y"], model_error={"parameters": {"y_u_lag": 3.0}})
    spreads = {"y_u_gain": 0.5, "y_u_lag": 3.0, "y_u_lag2": 0.25, "y_u_dead_time": 0.1}
    assert spec.uncertainties == pytest.approx(spreads)


def test_an_engineer_cannot_set_a_lag_or_a_dead_time_to_zero():
    settings = Settings(unit("woodberry", "controller.type=none"))
    refused = [settings.refusal(Command(f"Parameters.xD_R_{k}", 0)) for k in ("lag", "dead_time")]
    assert refused == [Refusal.OUT_OF_RANGE] * 2


def test_states_are_scaled_by_the_spans_of_their_signals():
    process = unit("woodberry").process
    scales = dict(zip(process.states, process.x_scale, strict=True))
    assert [scales["xD_R"], scales["R_delay2"]] == pytest.approx([10, 1.5], rel=0.02)


def test_a_table_is_the_same_in_a_file_in_a_copy_and_in_a_worker(tmp_path):
    data = tomllib.loads(COLUMN)
    (tmp_path / "steps.TOML").write_text(tomli_w.dumps(data["model"]), encoding="utf-16")
    (tmp_path / "unit.toml").write_text(tomli_w.dumps(data | {"model": "steps.TOML"}))
    specs = [unit("woodberry"), load_unit(tmp_path)]
    for i, spec in enumerate([*specs]):
        create_unit(tmp_path / f"copy{i}", spec)
        specs.append(load_unit(tmp_path / f"copy{i}"))
    specs.append(_built(Subject.of(specs[0]), True)[0].spec)
    assert {model_id(spec.model) for spec in specs} == {model_id(model_from_table(**data["model"]))}
    assert json.dumps(tomllib.loads(specs[1].model_text)) == json.dumps(data["model"])


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.version=2", "model.version: .*2"),
        ("model.pairs.xD.R.deadtime=1", "model.pairs.xD.R.deadtime: .* mean 'dead_time'"),
        ("model.pairs.xD.R.lag=-1", "model.pairs.xD.R.lag.*-1 is not valid"),
        ("model.pairs.xD.R={gain=1, lead=2}", "a lead needs a lag"),
        ("model.pairs.xD.R={gain=1, damping=0.5}", "damping needs a lag"),
        ("model.pairs.xD.R.uncertainty.lead=1", "uncertainty is given for lead"),
        ("model.pairs.xD.r={gain=1}", "model.pairs.xD: 'r' is not listed .* mean 'R'"),
        ("model.outputs.T=0", "model.outputs.T: nothing moves it"),
        ('model.inputs."FC-1"=0', "use letters, digits and underscores"),
        ("model.inputs.F=0", "'F' is declared twice"),
        ("model=3", "model: 3 is not valid: give a file's name"),
        ("parameters.xD_R_lag=0", "xD_R_lag is a lag, so it must be above 0"),
    ],
)
def test_a_faulty_table_is_refused_with_its_key(setting, message):
    with pytest.raises(InputError, match=f"unit.toml.*{message}"):
        unit("woodberry", setting)


def test_a_wrong_column_settles_and_blames_no_instrument():
    wrong = "{xD_R_gain=0.1, xB_S_gain=-0.1, xD_S_lag=0.1, xB_R_dead_time=0.1, xD_R_dead_time=-0.1}"
    faults = '["xD_bias", "xB_bias", "R_stuck", "S_stuck"]'
    spec = unit("woodberry", f"simulator.mismatch={wrong}", f"diagnosis.glr.faults={faults}")
    events = event("setpoint", "xD", 97, 600), event("parameter", "F", 2.79, 7200)
    run = Run(spec, scenario(18000, *events))
    assert run.faults <= {"unanticipated"}
    for tag, setpoint in (("xD", 97), ("xB", 5)):
        assert run.true(tag)[-40:].mean() == pytest.approx(setpoint, abs=0.02)


def test_fit_finds_the_gains_lags_and_dead_times_of_a_table():
    true = {"xD_R_gain": 0.15, "xB_R_dead_time": 0.2, "xB_S_lag": -0.1}
    spec = unit("woodberry", *(f"simulator.mismatch.{name}={by}" for name, by in true.items()))
    plant, rows = Plant(spec, scenario(1), 0), []
    for k in range(200):
        plant.advance_to(60 * k)
        plant.commands = {"R": 1.95 + 0.1 * (k // 30 % 2), "S": 1.71 + 0.1 * (k // 50 % 2)}
        rows.append(plant.read())
    values = {tag: np.array([row[tag] for row in rows]) for tag in spec.tags}
    names = [name for name in spec.parameters if name not in spec.model.unmeasured]
    fit = ParameterFit(spec, stretches_of(spec, [Samples("", np.arange(200), values, [])]), names)
    fit.run()
    assert len(fit.estimates) == 12
    for name, found in fit.estimates.items():
        value = spec.parameters[name] * (1 + true.get(name, 0))
        assert abs(found.value - value) < found.high - found.low < 0.3 * abs(value)


def test_a_start_away_from_the_operating_point_predicts_no_move():
    loop = Loop(unit("woodberry", "start_mode=shadow"))
    loop.plant.commands["R"] += 0.2
    loop.plant.advance_to(12000)
    truth = loop.plant.truth()
    for outputs in loop.run(10):
        assert outputs.estimates == pytest.approx(truth, abs=0.07)
