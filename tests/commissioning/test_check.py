import json

import pytest

from steadyloop.config.schema import HORIZON_KEYS
from steadyloop.config.spec import load_unit, shipped_units
from steadyloop.studies.check import check_model
from steadyloop.studies.new_unit import create_unit
from support.processes import cli
from support.units import unit


@pytest.mark.parametrize(
    ("name", "overrides", "text"),
    [
        ("reactor", [], "unstable"),
        ("quadtank", ["sample_time_s=300"], "too long"),
        ("quadtank", ["parameters.a1=0.1"], "settle H1 at"),
        ("tclab", ["controlled.T1.setpoint=99"], "no inputs within their ranges"),
        ("pipe", ["controller.prediction_horizon=10"], "too short for a dead time of 9"),
        (
            "pipe",
            ['diagnosis.glr.faults=["dose_offset", "lag_change"]'],
            "lag_change cannot be det",
        ),
        ("tclab", ['diagnosis.glr={faults = ["Q1_offset", "b1_change"]}'], "cannot be told apart"),
        ("woodberry", ["model.pairs.xB.R.lag=0.5", "diagnosis.glr={}"], "over three times its lag"),
    ],
)
def test_it_warns(name, overrides, text):
    warnings = [r.text for r in check_model(unit(name, *overrides)) if r.level == "warning"]
    assert any(text in warning for warning in warnings), warnings


def test_a_state_that_no_sensor_sees_is_named():
    spec = unit("tclab", "parameters.kc=0", "measurements.T2.of=T1", "diagnosis={}")
    [remark] = [r for r in check_model(spec) if r.topic == "observability"]
    assert (remark.level, "T2" in remark.text) == ("warning", True)


@pytest.mark.parametrize("name", shipped_units())
def test_a_new_unit_is_its_example_but_cautious(tmp_path, name):
    create_unit(tmp_path / "mine", unit(name))
    ours, theirs = (spec.config.model_dump() for spec in (load_unit(tmp_path / "mine"), unit(name)))
    listed = [load_unit(u).config.diagnosis.fault_names for u in (tmp_path / "mine", name)]
    assert set(listed[0]) >= set(listed[1])
    del ours["diagnosis"]
    theirs["controller"] |= dict.fromkeys(HORIZON_KEYS)
    changed = {key: value for key, value in ours.items() if value != theirs[key]}
    cautious = {"start_mode": "shadow", "return_after_shed": "operator", "state_dir": "state"}
    assert changed == {"name": "mine", **cautious}


def test_init_lists_a_fault_for_every_instrument(tmp_path):
    cli("init", tmp_path / "new", "--like", "mill")
    spec = unit(str(tmp_path / "new"))
    faults = {f"{t}_stuck" for t in spec.inputs} | {f"{t}_bias" for t in spec.measurements}
    assert sorted(spec.config.diagnosis.fault_names) == sorted(faults)
    assert spec.config.controller.tunes_itself


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "model.py").write_text("mine")
    assert "is not empty" in cli("init", tmp_path).stderr
    assert (tmp_path / "model.py").read_text() == "mine"


async def test_connecting_names_each_bad_node_and_writes_nothing(site):
    assert "no link to" in cli("check", "quadtank", "--quick", "--connect", *site.options).stdout
    site.start("plant", "--scenario=healthy")
    wrong = {
        "measurements.H2.node": "ns=2;s=nothing",
        "measurements.H3.node": "i=2255",
        "measurements.H4.node": "nsu=urn:other;s=H4",
        "inputs.v2.node": "ns=2;s=H1",
    }
    async with site.plc() as plc:
        options = [f"--set={key}={node}" for key, node in wrong.items()]
        done = cli("check", "quadtank", "--quick", "--connect", "--json", *site.options, *options)
        assert (done.returncode, await plc.read("Heartbeat"), await plc.read("v1")) == (1, 0, 3)
    errors = {
        r["topic"]: r["text"] for r in json.loads(done.stdout)["remarks"] if r["level"] == "error"
    }
    assert set(errors) == {"H2", "H3", "H4", "v2"}
    assert "may not be written" in errors["v2"]
