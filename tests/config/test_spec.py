import re
from pathlib import Path
from typing import get_args

import pytest

from steadyloop.config.node_address import NodeAddress
from steadyloop.config.schema import UnitConfig
from steadyloop.config.spec import load_unit, shipped_units
from steadyloop.config.toml_file import Table
from steadyloop.errors import InputError
from steadyloop_sim.scenario import Scenario
from support.units import copy_of, edit, unit


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "sample_time_s",
            "sample_tme_s",
            "sample_tme_s: unknown key; did you mean 'sample_time_s'",
        ),
        (
            "noise = 0.02",
            "nosie = 0.02",
            "measurements.H1.nosie: unknown key; did you mean 'noise'",
        ),
        ("window", "windw", "diagnosis.explicit.windw: unknown key; did you mean 'window'"),
        ("Kp = 1.0", "kp = 1.0", "controller.loops.H1.kp: unknown key; did you mean 'Kp'"),
        ("H3 = {", "H9 = {", "measurements.H9: 'H9' is not a state or output"),
        ("H2 = { setpoint", "L2 = { setpoint", "controlled.L2: 'L2' is not an enabled measurement"),
        ("[0.5, 6]", "[6, 0.5]", "inputs.v1.range: [6, 0.5] is not valid: the limits are crossed"),
        ("move_weight = 0.1", "low = 4, high = 2", "inputs.v1.low: the limits are crossed"),
        ("move_weight = 0.1", "high = 9", "inputs.v1.high: 9 is outside the tag's range"),
        ("setpoint = 12.3", "setpoint = 99", "controlled.H1.setpoint: 99 is outside"),
        ("setpoint = 12.3", "setpoint = nan", "controlled.H1.setpoint: nan is not valid"),
        ("setpoint = 12.3", 'setpoint = "12.3"', "controlled.H1.setpoint: '12.3' is not valid"),
        ('input = "v2"', 'input = "v1"', "'v1' is already moved by the loop on H1"),
        ('"a4"', '"a5"', "diagnosis.explicit.parameters: 'a5' is not a parameter"),
        ("version = 1", "version = 2", "version: format 2 is unknown"),
        ("sample_time_s = 5", "sample_time_s = 5,0", "not valid TOML"),
        ('"model.py"', '"gone.py"', "model: there is no file"),
        ("horizon = 20", "horizon = 20\ncontrol_horizon = 21", "reach beyond prediction_horizon"),
    ],
)
def test_a_mistake_is_reported_by_file_key_and_cause(tmp_path, old, new, message):
    path = copy_of("quadtank", tmp_path) / "unit.toml"
    edit(path, old, new)
    with pytest.raises(InputError, match=f"{re.escape(str(path))}: .*{re.escape(message)}"):
        load_unit(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def outflow(area, level):", "def outflow(area, level)", r"line 10: expected ':'"),
        ("ca.sqrt", "ca.sqroot", r"line 12: AttributeError"),
        ("ca.fmax", "max", r"line 12: .*use ca.if_else"),
        ("v.k2", "v.K2", r"line \d+: equations: 'K2' is not declared; did you mean 'k2'"),
        ("GRAVITY = 981.0", "raise SystemExit", r"line 7: SystemExit"),
        ("model = Model", "plant = Model", r"must set `model"),
    ],
)
def test_a_broken_model_file_is_reported_by_line(tmp_path, old, new, message):
    folder = copy_of("quadtank", tmp_path)
    edit(folder / "model.py", old, new)
    with pytest.raises(InputError, match=f"model.py.*{message}"):
        load_unit(folder)


def test_set_takes_toml_values_and_bare_strings():
    config = unit(
        "quadtank",
        "server.endpoint=opc.tcp://localhost:1234/a=b",
        "fault_tolerance=false",
        'diagnosis.explicit.parameters=["a1"]',
        "parameters.a1 = 0.08",
    ).config
    assert config.server.endpoint == "opc.tcp://localhost:1234/a=b"
    assert config.fault_tolerance is False
    assert config.diagnosis.explicit.parameters == ["a1"]
    assert config.parameters == {"a1": 0.08}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("http.prot=1", r"\(with --set\): http.prot: unknown key; did you mean 'port'"),
        ("parameters.A1=0", "parameters: equations: 'dH1/dt' is not finite"),
        ("inputs.v1.range=[0, 1e200]", "the span must lie between"),
        ("model=~nobody-at-all/x.py", "there is no file"),
        ("http.port", "write it as KEY=VALUE"),
        ("name.first=x", "name is a value, not a table"),
        ("plant.endpoint=http://x", "write it as opc.tcp://HOST:PORT"),
        ("measurements.H1.node=H1", "write a NodeId as"),
    ],
)
def test_a_bad_override_is_refused(override, message):
    with pytest.raises(InputError, match=message):
        unit("quadtank", override)


def test_a_password_in_an_endpoint_is_refused_and_not_repeated():
    with pytest.raises(InputError, match="user name or password") as caught:
        unit("quadtank", "plant.endpoint=opc.tcp://me:secret@127.0.0.1:4841")
    assert "secret" not in str(caught.value)


def test_anonymous_writes_beyond_loopback_need_an_opt_in():
    exposed = ["server.endpoint=opc.tcp://0.0.0.0:4840", "server.anonymous=operator"]
    with pytest.raises(InputError, match="allow_remote_anonymous_write"):
        unit("quadtank", *exposed)
    assert unit("quadtank", *exposed, "server.allow_remote_anonymous_write=true")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_loads(tmp_path, encoding):
    path = copy_of("evaporator", tmp_path) / "unit.toml"
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert load_unit(path).config == unit("evaporator").config


def test_a_legacy_code_page_is_refused_with_its_line(tmp_path):
    path = copy_of("evaporator", tmp_path) / "unit.toml"
    path.write_text(path.read_text(), encoding="cp1252")
    with pytest.raises(InputError, match=r"line \d+: not UTF-8"):
        load_unit(path)


@pytest.mark.parametrize(
    "text",
    [
        "ns=4;s=|var|CODESYS Control.Application.PLC_PRG.level",
        'nsu=http://vendor.example/plc;s="DB1"."a;b=c"',
        "ns=2;i=7",
        "ns=1;g=72962b91-fa75-4ae6-8d28-b404dc7daf63",
        "ns=1;b=AQI=",
    ],
)
def test_node_ids_are_kept_as_written(text):
    assert str(NodeAddress.parse(text)) == text


@pytest.mark.parametrize("name", shipped_units())
def test_a_shipped_unit_is_named_like_its_folder_and_starts_in_auto(name):
    config = unit(name).config
    assert (config.name, config.start_mode, config.return_after_shed) == (name, "auto", "automatic")


def keys(table):
    for name, field in table.model_fields.items():
        yield name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Table):
                yield from keys(kind)


@pytest.mark.parametrize(
    ("table", "page"), [(UnitConfig, "configuration"), (Scenario, "simulator")]
)
def test_every_key_is_documented(table, page):
    text = (Path(__file__).parents[2] / "docs" / f"{page}.md").read_text()
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    assert set(keys(table)) - documented == set()


def test_a_users_own_unit_named_shell_comes_before_the_shipped_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_unit("shell").config.name == "shell"
    copy_of("quadtank", tmp_path).rename("shell")
    assert load_unit("shell").config.name == "quadtank"
