import csv
import json

import numpy as np
import pytest

from steadyloop.config.spec import load_unit
from steadyloop.errors import InputError
from steadyloop.studies.level_data import read_levels
from steadyloop.studies.tune import JointTuning
from support.processes import cli
from support.units import copy_of, unit

TWO_LEVELS = "--set=classifier.levels=[1, 1.25]"


@pytest.mark.soak
def test_tuning_lowers_cost_and_overlap_and_its_file_runs(tmp_path):
    fixed, free = (
        json.loads(cli("tune", "cstr-endothermic", "--json", *more, cwd=tmp_path).stdout)
        for more in ([], ["--free-setpoint"])
    )
    assert free["after"]["cost"] < fixed["after"]["cost"] < fixed["before"]["cost"]
    assert fixed["after"]["overlap"] < fixed["before"]["overlap"]
    assert fixed["after"]["setpoint"] == 0.25 < free["after"]["setpoint"]
    assert free["after"]["slowest_s"] <= 40
    assert free["means"] == pytest.approx(free["levels"], abs=0.02)
    assert free["spreads"] == pytest.approx([0.1] * 5, abs=0.012)
    assert (tmp_path / free["plot"]).read_bytes().startswith(b"\x89PNG")

    config = load_unit(tmp_path / free["settings"]).config
    assert (config.controller.loops["CA"].Kp, config.classifier.means) == (
        free["after"]["Kp"],
        free["means"],
    )
    done = cli("simulate", free["settings"], "--scenario=demo", "--out=run.csv", cwd=tmp_path)
    assert done.returncode == 0
    assert (
        list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))[-1]["CA0.class"]
        == "1.75"
    )


def test_calibration_finds_the_true_means_in_a_users_data(tmp_path):
    spec = unit(
        "cstr-endothermic",
        "classifier.levels=[1, 1.25]",
        "classifier.hold_s=10",
        "classifier.relative_noise=0",
    )
    (tmp_path / "story.toml").write_text(
        "duration_s = 2400\n"
        + "".join(
            f'[[event]]\nat_s = {t}\nkind = "parameter"\ntarget = "CA0"\n'
            f"value = {v}\nspread = 0.05\nhold_s = 10\n"
            for t, v in ((0, 1.06), (1200, 1.33))
        )
    )
    cli("simulate", "cstr-endothermic", "--scenario=story.toml", "--out=run.csv", cwd=tmp_path)
    path = tmp_path / "run.csv"
    path.write_text(path.read_text().replace(",1.06,", ",1,").replace(",1.33,", ",1.25,"))
    study = JointTuning(spec)
    study.calibrate([path], 0, lambda *_: None)
    assert study.levels.means == pytest.approx([1.06, 1.33], abs=0.015)
    assert study.levels.spreads == pytest.approx([0.05, 0.05], abs=0.015)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,Q\n0,1\n", "there is no column 'CA0.level'"),
        ("time_s,CA0.level,Q\n0,1,5\n1,1.1,5\n", "line 3: 1.1 is not among classifier.levels"),
        ("time_s;CA0.level;Q\n0;1;5,5\n", "line 2: '5,5' is not a number"),
        ("time_s,CA0.level,Q\n0,1\n", "line 2: 2 cells under 3 headings"),
    ],
)
def test_faulty_data_is_refused_by_line(tmp_path, text, message):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_levels([tmp_path / "data.csv"], unit("cstr-endothermic").config.classifier, 0.0)


def test_tune_overwrites_no_file_of_the_users(tmp_path):
    folder = copy_of("cstr-endothermic", tmp_path)
    (tmp_path / "notes.toml").write_text("mine")
    for out in (folder / "unit.toml", tmp_path / "notes.toml"):
        before = out.read_text()
        assert cli("tune", folder, "--out", out).returncode == 2
        assert out.read_text() == before
    assert "classifier: tune needs this table" in cli("tune", "evaporator", cwd=tmp_path).stderr
    assert {path.name for path in tmp_path.iterdir()} == {"cstr-endothermic", "notes.toml"}


def test_a_tuned_file_follows_its_own_unit_and_keeps_the_overrides(tmp_path):
    copy_of("cstr-endothermic", tmp_path)
    (tmp_path / "out").mkdir()
    done = cli("tune", "./cstr-endothermic", TWO_LEVELS, "--out=out/best.toml", cwd=tmp_path)
    assert "Tuning" in done.stderr
    assert load_unit(tmp_path / "out" / "best.toml").config.classifier.levels == [1, 1.25]


def test_a_file_that_extends_itself_is_refused(tmp_path):
    (tmp_path / "a.toml").write_text('extends = "b.toml"')
    (tmp_path / "b.toml").write_text('extends = "a.toml"')
    with pytest.raises(InputError, match=r"extends: .*leads back here"):
        load_unit(tmp_path / "a.toml")


def test_propagate_writes_statistics_over_time(tmp_path):
    done = cli(
        "propagate",
        "cstr-endothermic",
        "--out=p.csv",
        "--plot=p.svg",
        "--duration=150",
        cwd=tmp_path,
    )
    table = np.genfromtxt(tmp_path / "p.csv", delimiter=",", names=True)
    assert (done.returncode, table["time_s"][-1]) == (0, 150)
    assert table["Qsd"][-1] == pytest.approx(0.15 * 1.67e6, rel=0.02)
    assert table["Qp05"][-1] < table["Qmean"][-1] < table["Qp95"][-1]
    assert "<svg" in (tmp_path / "p.svg").read_text()


def test_the_result_keeps_to_bounds_that_exclude_the_start():
    spec = unit("cstr-endothermic", "tune.Kp=[1.2e5, 1.5e5]", "tune.tau_i_s=[0.3, 0.32]")
    assert JointTuning(spec).optimise(False, lambda *_: None).Kp > 1.19e5


def test_a_few_rows_are_too_little_data(tmp_path):
    rows = "".join(f"{k},1,{1e6 + 1e4 * (k % 7)}\n" for k in range(200))
    (tmp_path / "data.csv").write_text("time_s,CA0.level,Q\n" + rows)
    with pytest.raises(InputError, match="the level 1 needs 200 s of readings"):
        JointTuning(unit("cstr-endothermic")).calibrate([tmp_path / "data.csv"], 0, lambda *_: None)
