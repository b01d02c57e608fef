"""Ranked limits, and variables with limits only, in the closed loop."""

import csv
import json

import numpy as np
import pytest
from pytest import approx

from steadyloop.errors import InputError
from steadyloop.scan.heading import Binding, tag_targets
from steadyloop.scan.readout import target_readout
from steadyloop.scan.settings import Settings
from steadyloop.scan.types import Command
from steadyloop.web.status import status_line
from support.loop import Loop
from support.processes import cli
from support.units import Run, event, scenario, unit

QUIET = "diagnosis={}"


def tank(H1, H2, *more):
    entries = f"controlled={{H1={{{H1}}}, H2={{{H2}}}}}"
    return unit(
        "quadtank", QUIET, "controller={prediction_horizon=20, terminal_cost=false}", entries, *more
    )


def ends(run, tag):
    return run.true(tag)[-40:].mean()


@pytest.mark.parametrize("first", ["H1", "H2"])
def test_the_first_rank_is_kept_against_heavier_weights_and_a_wrong_model(first):
    """No inputs give H1 over 18 with H2 under 6."""
    light, heavy = "rank=1, limit_weight=1e-3", "rank=2, limit_weight=1e6"
    H1, H2 = (light, heavy) if first == "H1" else (heavy, light)
    spec = tank(
        f"setpoint=5, weight=100, low=18, {H1}",
        f"setpoint=20, weight=100, high=6, {H2}",
        "simulator.mismatch={a1=0.1, a2=-0.1}",
    )
    run = Run(spec, scenario(1200))
    kept, lost = ("H1", "H2") if first == "H1" else ("H2", "H1")
    assert ends(run, kept) == approx({"H1": 18, "H2": 6}[kept], abs=0.02)
    targets = run.result["targets"]
    assert (targets[kept]["given_up"], targets[lost]["given_up"] > 1) == (0, True)
    for tag in ("H1", "H2"):
        assert ends(run, tag) == approx(targets[tag]["target"], abs=0.15)
    messages = {alarm["alarm"]: alarm["message"] for alarm in run.result["alarms"]}
    assert f"it gives way to the limit of {kept}" in messages[f"{lost}_deviation"]


def test_a_setpoint_gives_way_entirely_to_a_ranked_limit_and_only_by_weight_to_another():
    for rank, outside in ((", rank=1", 0), ("", 1)):
        spec = tank(
            f"setpoint=18, weight=1, high=14, limit_weight=3{rank}", "setpoint=13, weight=1"
        )
        run = Run(spec, scenario(700))
        assert ends(run, "H1") == approx(14 + outside, abs=0.02)
        assert run.result["targets"]["H1"]["given_up"] == approx(outside, abs=1e-3)
        assert run.result["targets"]["H1"]["shadow_price"] == approx(2 * (4 - outside), rel=1e-3)


def test_an_economic_term_stops_at_the_limits_of_variables_with_no_setpoint():
    prices = "inputs.v1.linear_weight=5", "inputs.v2.linear_weight=5"
    spec = tank("low=10, rank=1", "low=9, rank=2", *prices)
    run = Run(spec, scenario(1200))
    assert (ends(run, "H1"), ends(run, "H2")) == approx((10, 9), abs=0.03)
    assert (run.result["rms_error"], run.result["alarms"]) == ({}, [])
    assert "setpoint" not in status_line(spec, run.steps[-1].outputs)
    settings = Settings(spec)
    assert settings.refusal(Command("CV.H1.Setpoint", 12))
    assert settings.refusal(Command("Tuning.H1_weight", 1))


def test_the_target_allows_for_an_input_that_is_out_of_cascade():
    spec = tank("setpoint=12.3, low=14, rank=1", "setpoint=12.8", "inputs.v2.cascade=ns=2;s=c")
    run = Run(spec, scenario(900, event("local", "v2")))
    assert ends(run, "H1") == approx(14, abs=0.02)
    v2 = run.result["targets"]["v2"]
    assert (v2["target"], v2["binding_limit"]) == (approx(3), None)


@pytest.mark.parametrize("kind", ["nmpc", "pid"])
def test_a_unit_with_no_ranks_comes_to_rest_at_the_target_that_it_shows(kind):
    spec = unit("quadtank", QUIET, f"controller.type={kind}", "inputs.v1.high=3.3")
    loop = Loop(spec)
    loop.scan({"CV.H1.Setpoint": 16})
    outputs = loop.run(250)[-1]
    targets = tag_targets(spec, outputs)
    assert (targets["v1"].binding, targets["v2"].binding) == (Binding.HIGH, Binding.NONE)
    for tag, target in targets.items():
        assert outputs.values[tag] == approx(target.value, abs=0.15)
    nodes = target_readout(spec, loop.scan({"Mode.Requested": 2}))
    assert not nodes["SteadyState.Found"]
    assert np.isnan(nodes["CV.H1.Target"])


def test_simulate_reports_the_time_and_distance_outside_each_limit(tmp_path):
    limits = "--set=controlled.H1.high=14", "--set=controlled.H1.low=12.5"
    arguments = "simulate", "quadtank", "--scenario=healthy", "--set=controller.type=pid", *limits
    done = cli(*arguments, f"--set={QUIET}", "--json", "--out", tmp_path / "run.csv")
    result, rows = json.loads(done.stdout), [*csv.DictReader((tmp_path / "run.csv").open())]
    true = np.array([float(row["H1.true"]) for row in rows])
    assert [*result["limits"]] == ["H1"]
    for side, distance in (("low", 12.5 - true), ("high", true - 14)):
        kept, outside = result["limits"]["H1"][side], distance[distance > 0]
        assert kept["time_outside_s"] == 5 * len(outside) > 0
        assert (kept["max_distance"], kept["mean_distance"]) == approx(
            (max(outside), outside.mean())
        )
    assert float(rows[-1]["v1.target"]) == result["targets"]["v1"]["target"]


@pytest.mark.parametrize(
    ("entry", "says"),
    [
        ("setpoint=12, rank=1", "H1.rank: rank = 1 ranks limits; add low or high"),
        ("setpoint=12, low=5, rank=0", "H1.rank"),
        ("low=5, weight=1", "H1.setpoint: weight needs a setpoint"),
        ("low=5, ramp_per_s=1", "ramp_per_s needs a setpoint"),
        ("low=5", "the loop on H1 needs a setpoint"),
        ("setpoint=12, schedule=[{at_s=9, value=30}]", r"schedule\[1\].value: 30 is outside"),
        (
            "setpoint=12, schedule=[{at_s=9, value=3, ramp_s=9}, {at_s=12, value=4}]",
            r"schedule\[2\].at_s: 12 is before the end of the change above it, at 18 s",
        ),
    ],
)
def test_a_wrong_entry_is_refused_with_its_mend(entry, says):
    with pytest.raises(InputError, match=says):
        unit("quadtank", f"controlled.H1={{{entry}}}")


def test_a_scenario_can_move_both_limits_past_each_other():
    moves = event("low_limit", "v1", 4, 5, until_s=10), event("high_limit", "v1", 5, 5, until_s=10)
    spec = unit("quadtank", QUIET, "controller.type=pid", "inputs.v1.high=3.5")
    settings = [step.outputs.settings for step in Run(spec, scenario(15, *moves)).steps]
    assert [(s["MV.v1.Low"], s["MV.v1.High"]) for s in settings] == [(0.5, 3.5), (4, 5), (0.5, 3.5)]
