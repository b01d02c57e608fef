import json
from contextlib import asynccontextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from playwright.async_api import expect

from steadyloop.display.scan_store import AllRows, RecentRows
from steadyloop.display.wording import fault_sentence
from steadyloop.studies.reports import RunReport
from support.browser import lines_of, opened
from support.processes import cli
from support.units import MARKUP, Run, marked_up, scenario, unit


@asynccontextmanager
async def report(folder, *command):
    """The command's report, open in a browser, and its JSON result."""
    done = cli(*command, "--json", "--report", "report.html", cwd=folder)
    assert done.returncode == 0, done.stderr
    async with opened((folder / "report.html").as_uri()) as page:
        await page.wait_for_selector("body.drawn")
        yield page, json.loads(done.stdout)


async def test_simulate_replay_and_fit_each_report_their_own_result(tmp_path):
    async with report(tmp_path, "simulate", "quadtank", "--out", "run.csv") as (page, result):
        named = [event["fault"] for event in result["events"]]
        await expect(page.locator("td.warning")).to_have_text(named)
        written = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
        drawn = await lines_of(page, "H1")
        assert drawn["Reading"] == pytest.approx(written["H1"], rel=1e-6)
        assert drawn["True value"] == pytest.approx(written["H1true"], rel=1e-6)
    async with report(tmp_path, "replay", "quadtank", "run.csv") as (page, _):
        await expect(page.locator("td.warning")).to_have_text(named)
        assert "True value" not in await lines_of(page, "H1")
    cli("simulate", "quadtank", "--scenario=healthy", "--out=healthy.csv", cwd=tmp_path)
    async with report(tmp_path, "fit", "quadtank", "healthy.csv", "--parameter=a1") as (page, fit):
        await expect(page.locator("table").first).to_contain_text(
            f"{fit['parameters']['a1']['value']:.5g}"
        )
        left = np.array((await lines_of(page, "Residual of H2"))["Reading less model"])
        assert np.sqrt(np.mean(left**2)) == pytest.approx(fit["rms_error"]["H2"], rel=1e-3)


async def test_tune_reports_the_densities_before_and_after(tmp_path):
    async with report(tmp_path, "tune", "cstr-endothermic") as (page, result):
        await expect(page.locator("table").last).to_contain_text(f"{result['after']['Kp']:.5g}")
        assert [*map(float, sorted(await lines_of(page, "After")))] == result["levels"]


async def test_names_with_html_in_them_stay_text_in_a_report(tmp_path):
    story = (
        f'duration_s = 400\nevent = [{{at_s = 150, kind = "bias", target = "{MARKUP}", value = 1}}]'
    )
    (tmp_path / "story.toml").write_text(story)
    command = "simulate", marked_up(tmp_path), "--scenario=story.toml"
    async with report(tmp_path, *command) as (page, _):
        await expect(page.locator("td.warning")).to_have_text(f"{MARKUP}_bias")
        await expect(page.locator("svg text", has_text=f"{MARKUP}_bias")).to_be_visible()
        await expect(page.locator("img, b, i, u")).to_have_count(0)


@pytest.mark.parametrize("target", ["data.csv", "out.csv", "missing/report.html", "."])
def test_a_report_never_takes_the_place_of_data(tmp_path, target):
    data = "time_s,H1,H2,H3,H4,v1,v2\n0,12,12,1,1,3,3\n5,12,12,1,1,3,3\n"
    (tmp_path / "data.csv").write_text(data)
    done = cli("replay", "quadtank", "data.csv", "--out=out.csv", "--report", target, cwd=tmp_path)
    assert (done.returncode, "--report" in done.stderr) == (2, True)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("data.csv", data)]


@settings(deadline=None, max_examples=30)
@given(st.integers(1, 30_000), st.data())
def test_a_long_run_is_thinned_with_its_peaks_and_its_order(count, data):
    table = np.c_[np.arange(count), np.zeros(count), np.full(count, np.nan)]
    table[data.draw(st.integers(0, count - 1)), 1:] = 7.0, -3.0
    rows = AllRows(3)
    for row in table.tolist():
        rows.add(row)
    kept = rows.table()
    assert len(kept) <= 3300
    assert (kept[0, 0], kept[-1, 0], kept[:, 1].max(), np.nanmin(kept[:, 2])) == (
        0,
        count - 1,
        7,
        -3,
    )
    assert (np.diff(kept[:, 0]) >= 0).all()


def test_only_the_most_recent_rows_are_kept():
    rows = RecentRows(4, 1)
    for value in range(6):
        rows.add([value])
    assert (rows.last(9).ravel().tolist(), rows.last(2).ravel().tolist()) == ([2, 3, 4, 5], [4, 5])


@pytest.mark.parametrize(
    ("fault", "size", "sentence"),
    [
        ("T1_bias", -5.0, "The sensor T1 (Temperature 1) reads 5 °C too low."),
        ("Q1_offset", 20.0, "The actuator Q1 (Heater 1) gives 20 % more than it is told."),
        ("Q2_stuck", 12.34, "The actuator Q2 (Heater 2) is stuck at 12.3 %."),
    ],
)
def test_a_fault_is_told_in_a_sentence(fault, size, sentence):
    assert fault_sentence(unit("tclab"), fault, size) == sentence


def test_a_journal_whose_runs_had_other_sensors_can_be_charted():
    fewer = unit("quadtank", "measurements.H4.enabled=false", "diagnosis={}")
    run, charts = Run(fewer, scenario(20)), RunReport(unit("quadtank"))
    for step in run.steps:
        charts.add(step)
    [others] = [s for s in charts.sections(run.result) if s.title == "Other measurements"]
    assert [len(chart.as_dict()["lines"]) for chart in others.charts] == [3, 0]
