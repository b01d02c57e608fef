"""With `controller.robust`, the true plant stays inside its limits."""

import csv

import numpy as np
import pytest

from steadyloop.errors import InputError
from steadyloop.scada.export import address_space, tag_rows
from steadyloop.scan.checkpoint import Checkpoints
from steadyloop.scan.ladder import SolveLate, too_late
from steadyloop.scan.readout import readout
from steadyloop.scan.settings import REQUESTED_MODE
from steadyloop.scan.snapshot import Outlook, Snapshot, Totals
from steadyloop.scan.types import Mode
from steadyloop.scan.unit import Unit
from steadyloop.studies.check_limits import check_limits
from steadyloop.studies.step_trial import StepTrial
from steadyloop.studies.trace import trace_file
from steadyloop.web.metrics import UnitCollector
from support.loop import Loop
from support.units import Run, event, scenario, unit

STRONG, NOMINAL = "simulator.mismatch.gain=0.3", "controller.robust=false"


def heater(*overrides, events=(), scans=100):
    return Run(unit("heater", *overrides), scenario(10 * scans, *events))


def margins(run, end="high"):
    return np.array([getattr(step.outputs.margins["T"], end) for step in run.steps])


@pytest.mark.parametrize("seed", [0, 1])
def test_a_gain_behind_a_dead_time_is_not_learned_from_the_delay_lines_ripple(seed):
    spec = unit(
        "delayed",
        "model.pairs.y.u={gain = 1, lag = 80, dead_time = 60, uncertainty = {gain = 0.2}}",
        *("controlled.y={setpoint = 70, high = 60}", "controller.robust=true"),
        "simulator.mismatch.y_u_gain=0.3",
    )
    y = Run(spec, scenario(1000), seed).true("y")
    assert 59 < y.max() < 60


def test_the_limit_is_kept_and_learning_wins_the_margin_back():
    assert heater(STRONG, NOMINAL).true("T").max() > 55
    run = heater(STRONG)
    assert run.true("T").max() < 50
    assert margins(run)[0] > 10 > 1 > margins(run)[10:].max()
    assert run.true("T")[10:].min() > 49
    assert not margins(run, "low").any()  # the end of a range is no limit


def test_a_parameter_that_the_data_have_said_nothing_of_is_still_guarded_against():
    step = event("setpoint", "T", 50, at_s=500)
    run = heater(STRONG, "controlled.T.setpoint=0", events=[step])
    assert 49 < run.true("T").max() < 50


def test_the_margin_grows_to_cover_an_error_that_nobody_declared():
    run = heater("simulator.process_noise.T=1", scans=300)
    assert (run.true("T")[30:] > 50).mean() < 0.02


def test_the_margin_opens_when_a_learned_parameter_changes_and_then_closes():
    run = heater(events=[event("parameter", "gain", 1.2, at_s=500)], scans=300)
    before = margins(run)[49]
    assert margins(run)[50:60].max() > 2 * before > margins(run)[-1]
    assert run.true("T")[56:].max() < 50


def test_a_cost_that_presses_on_a_soft_limit_does_not_cross_it():
    quiet = ["simulator.noise.T=0", "measurements.T.noise=0.001", "controller.robust_sigmas=0.1"]
    pressing = [*quiet, "controlled.T.setpoint=100"]
    assert heater(*pressing, NOMINAL).true("T")[-1] > 50.03
    assert 49.95 < heater(*pressing).true("T")[-1] < 50.005


def test_margins_never_close_the_band():
    run = heater("controlled.T.low=49.9", "controlled.T.setpoint=49.95", scans=30)
    assert (margins(run) + margins(run, "low")).max() == pytest.approx(0.08)
    assert run.true("T")[-10:].mean() == pytest.approx(49.95, abs=0.1)


def test_the_declared_mean_is_where_learning_starts():
    known = "uncertain.gain={ mean = 1.3, spread = 0.001 }"
    assert 48 < heater(STRONG, known, scans=5).true("T").max() < 50


def test_a_limit_that_an_operator_sets_gets_a_margin():
    loop = Loop(unit("heater"))
    assert loop.scan({"CV.T.Low": 10}).margins["T"].low > 0


def test_with_the_option_off_a_declaration_changes_nothing():
    plain, declared = heater(NOMINAL, "uncertain={}", scans=20), heater(NOMINAL, scans=20)
    assert (plain.value("power") == declared.value("power")).all()
    assert not declared.steps[-1].outputs.margins


@pytest.mark.parametrize(
    ("name", "words"),
    [("quadtank", r"under \[uncertain\].*parameters are: "), ("cstr-endothermic", "only NMPC")],
)
def test_the_option_is_refused_where_it_can_do_nothing(name, words):
    with pytest.raises(InputError, match=f"controller.robust.*{words}"):
        unit(name, "controller.robust=true")


def test_check_leads_to_the_option_and_does_not_hold_a_margin_against_the_loop():
    [remark] = check_limits(unit("heater", NOMINAL))
    assert "controller.robust = true" in remark.text
    assert not StepTrial(unit("heater", "measurements.T.noise=0.5")).run({}).failure


def test_a_table_declares_its_own_uncertainty():
    pair = "model.pairs.xD.R.uncertainty.gain=2"
    assert [*unit("woodberry", pair, "controller.robust=true").robust_to] == ["xD_R_gain"]


def test_a_checkpoint_replays_exactly_also_past_an_abandoned_solve():
    def abandoned(solve):
        solve()
        raise SolveLate

    spec = unit("heater", STRONG, "controlled.T.setpoint=0")
    loop, twin = Loop(spec), Unit(spec)
    checkpoints = Checkpoints(loop.unit)
    loop.run(5)
    Checkpoints(twin).restore(checkpoints.take())
    loop.scan({"CV.T.Setpoint": 50}, runner=abandoned)
    twin.scan(*loop.given, too_late)
    for _ in range(5):
        first, again = loop.scan(), twin.scan(*loop.given)
        assert (first.write, first.margins) == (again.write, again.margins)


async def test_each_margin_is_a_node_a_metric_and_a_column(tmp_path):
    spec, step = unit("heater"), heater(scans=5).steps[-1]
    margin = step.outputs.margins["T"].high
    nodes = [row[0] async for row in tag_rows(await address_space([spec]))]
    assert {"heater.CV.T.LowMargin", "heater.CV.T.HighMargin"} <= set(nodes)
    assert readout(spec, step.outputs)["CV.T.HighMargin"] == margin

    outlook = Outlook(Snapshot(step.outputs, Totals(), True, 0, 0.0, 0.0), None, {})
    metrics = {m.name: m.samples for m in UnitCollector(spec, 10, lambda: outlook).collect()}
    assert [sample.value for sample in metrics["steadyloop_limit_high_margin"]] == [margin]

    with trace_file(tmp_path / "run.csv", spec) as add:
        add(step)
    (row,) = csv.DictReader((tmp_path / "run.csv").read_text().splitlines())
    assert float(row["T.high_margin"]) == margin

    manual = Loop(spec).scan({REQUESTED_MODE: Mode.MANUAL})
    assert np.isnan(readout(spec, manual)["CV.T.HighMargin"])


@pytest.mark.soak
@pytest.mark.parametrize(
    # do-mpc's multi-stage controller takes 147, 194, 103 and 210 scans. In the first corner that
    # leaves no time for a margin against noise.
    ("errors", "most_scans"),
    [((0.3, 0.3), 149), ((0.3, -0.3), 194), ((-0.3, 0.3), 103), ((-0.3, -0.3), 210)],
)
def test_the_batch_reactor_keeps_its_limits_at_each_corner(errors, most_scans):
    mismatch = "simulator.mismatch={{ dH = {}, k0 = {} }}".format(*errors)
    run = Run(unit("polymer", mismatch), scenario(50 * most_scans + 1))
    assert np.abs(run.true("TR") - 363.15).max() < 2
    assert run.true("Tad")[1:].max() < 382.15  # with dH 30% high, the batch starts above it
    assert run.true("fed").max() < 30_000
    assert run.true("mP")[-1] >= 20_680
