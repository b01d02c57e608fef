"""Recording, retention and replay, with no network."""

import csv
import json
import shutil
import time
from contextlib import closing

import pytest

from steadyloop.config.spec import shipped_units
from steadyloop.errors import InputError
from steadyloop.journal.restore import restore
from steadyloop.journal.store import ChangeEntry, Journal
from steadyloop.scan.settings import Settings
from steadyloop.studies.replay import JournalReplay
from support.journal import recorded_scans, rows
from support.processes import cli
from support.recording import change, record
from support.units import event, unit


@pytest.mark.parametrize(
    ("name", "overrides", "events"),
    [
        ("quadtank", [], [event("parameter", "a1", 0.085, 300)]),
        ("cstr-jacketed", [], [event("bias", "V", 6, 300)]),
        ("mill", [], [event("stuck", "MIW", 0, 400)]),
        ("cstr-endothermic", ["self_tuning=true"], [event("parameter", "CA0", 1.2, 5)]),
    ],
)
def test_a_replay_is_exact_from_the_start_and_after_the_start_is_gone(
    tmp_path, name, overrides, events
):
    record(tmp_path, name, *overrides, events=events)
    for most_bytes in (10**9, 0):
        with closing(Journal(tmp_path / "journal.sqlite", writable=True)) as journal:
            journal.prune(0, most_bytes)
        replay = JournalReplay(unit(name), tmp_path)
        count = len(list(replay))
        assert (replay.first_mismatch, replay.skipped) == (None, 0)
        assert count == 260 if most_bytes else 0 < count < 200


def test_the_command_reports_the_faults_and_any_difference(tmp_path):
    record(tmp_path, "quadtank", events=[event("parameter", "a1", 0.085, 300)])
    result = json.loads(cli("replay", "quadtank", tmp_path, "--json").stdout)
    assert ({e["fault"] for e in result["events"]}, result["mismatches"]) == ({"a1_change"}, 0)
    change(tmp_path, "UPDATE scans SET extra = NULL WHERE number = 20")
    done = cli("replay", "quadtank", tmp_path)
    assert done.returncode == 1
    assert "differ from the journal; at 100 s" in done.stderr
    assert "no scan that was recorded with the model" in cli("replay", "mill", tmp_path).stderr


def test_old_scans_go(tmp_path):
    record(tmp_path, "quadtank")
    change(tmp_path, "UPDATE scans SET time_us = number WHERE number < 120")
    with closing(Journal(tmp_path / "journal.sqlite", writable=True)) as journal:
        journal.prune(time.time() - 3600, 10**9)
    assert rows(tmp_path, "SELECT min(number), max(number) FROM scans") == [(100, 259)]


def test_a_journal_that_cannot_be_read_is_refused_and_left_as_it_is(tmp_path):
    path, settings = tmp_path / "journal.sqlite", Settings(unit("quadtank"))
    record(tmp_path, "quadtank", scans=1)
    change(tmp_path, "PRAGMA user_version = 99")
    with pytest.raises(InputError, match="has format 99"):
        restore(path, "quadtank", settings, ())
    path.write_text("some notes " * 100)
    with pytest.raises(InputError, match="cannot be read"):
        restore(path, "quadtank", settings, ())
    assert path.read_text() == "some notes " * 100


def test_a_wider_range_lifts_no_limit_and_another_units_journal_is_refused(tmp_path):
    path, settings = (
        tmp_path / "journal.sqlite",
        Settings(unit("quadtank", "inputs.v1.range=[0, 7]")),
    )
    record(tmp_path, "quadtank", scans=1)
    with closing(Journal(path, writable=True)) as journal:
        journal.add_change(ChangeEntry(time.time(), "someone", "MV.v1.High", 6, 2.5, 6))
    with pytest.raises(InputError, match="belongs to the unit 'quadtank'"):
        restore(path, "its twin", settings, ())
    restore(path, "quadtank", settings, ())
    assert settings.values["MV.v1.High"] == 2.5


def test_an_incident_is_replayed_after_an_edit_and_only_a_flag_runs_the_stored_model(tmp_path):
    folder, ran = tmp_path / "plant", tmp_path / "ran"
    shutil.copytree(shipped_units()["quadtank"].parent, folder)
    text = (folder / "model.py").read_text()
    (folder / "model.py").write_text(f"{text}\nopen({str(ran)!r}, 'w').close()  # 5 °C\n")
    record(tmp_path, str(folder), events=[event("parameter", "a1", 0.085, 300)], scans=100)
    (folder / "model.py").write_text(text.replace("0.071", "0.075"))
    ran.unlink()

    refused = cli("replay", folder, tmp_path)
    assert (refused.returncode, "--stored-model" in refused.stderr) == (2, True)
    (folder / "model.py").write_text("half an edit (")
    shown = json.loads(cli("replay", folder, tmp_path, "--recorded", "--json").stdout)
    assert not ran.exists()
    again = json.loads(cli("replay", folder, tmp_path, "--stored-model", "--json").stdout)
    assert ran.exists()
    assert [again[key] for key in ("scans", "mismatches", "as_recorded")] == [100, 0, 0]
    assert [shown[key] for key in ("scans", "as_recorded")] == [100, 100]
    for key in ("rms_error", "scans_by_mode"):
        assert shown[key] == again[key]
    assert [e | {"onset_s": None} for e in again["events"]] == shown["events"] != []


def test_a_table_with_no_inputs_is_stored_and_replayed(tmp_path):
    (tmp_path / "unit.toml").write_text(
        """name = "watched"
sample_time_s = 1
measurements.y = { range = [-5, 5], noise = 0.01 }
controlled.y.setpoint = 0
[model]
time_unit = "s"
outputs.y = 0
unmeasured.load = 0
pairs.y.load = { gain = 1, lag = 9, dead_time = 2.5 }"""
    )
    record(tmp_path, str(tmp_path), events=[event("parameter", "load", 1.0, 5)], scans=20)
    again = JournalReplay(None, tmp_path)
    assert (len([*again]), again.mismatches) == (20, 0)
    assert len([*JournalReplay(None, tmp_path, recompute=False)]) == 20


def test_a_stored_model_that_gives_other_equations_is_refused(tmp_path):
    record(tmp_path, "quadtank", scans=1)
    change(tmp_path, "UPDATE runs SET model_text = replace(model_text, '0.071', '0.075')")
    with pytest.raises(InputError, match="no longer gives the recorded equations"):
        JournalReplay(None, tmp_path)
    change(tmp_path, "UPDATE runs SET model_text = NULL")
    with pytest.raises(InputError, match="stores no model"):
        JournalReplay(None, tmp_path)


def test_another_builds_scans_are_shown_as_recorded_unless_asked_for_again(tmp_path):
    record(tmp_path, "quadtank", events=[event("parameter", "a1", 0.085, 300)], scans=100)
    change(tmp_path, "UPDATE runs SET build = 'another'")
    change(tmp_path, "UPDATE scans SET extra = NULL WHERE number = 20")  # its results now differ
    out, page = tmp_path / "out.csv", tmp_path / "page.html"
    done = cli("replay", "quadtank", tmp_path, "--out", out, "--report", page)
    assert (done.returncode, "100 scans are shown as they were" in done.stdout) == (0, True)
    assert "a1_change" in page.read_text()
    with out.open(newline="") as file:
        shown = [(float(row["v1"]), float(row["H1.setpoint"])) for row in csv.DictReader(file)]
    assert shown == [(s["MV.v1.Value"], s["CV.H1.Setpoint"]) for s in recorded_scans(tmp_path)]

    again = JournalReplay(unit("quadtank"), tmp_path, recompute=True)
    assert len(list(again)) == 100
    assert again.mismatches
