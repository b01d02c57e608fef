"""What `check` says of the closed loop."""

import json

from steadyloop.studies.check import check_model
from steadyloop.studies.check_loop import check_loop
from steadyloop.studies.step_trial import StepTrial
from support.processes import cli
from support.units import PLANTS, unit

SHORT = "controller.prediction_horizon=10"


def test_a_horizon_that_destabilises_the_plant_fails_the_check():
    done = cli("check", PLANTS / "crossed", "--json", "--set", SHORT)
    result = json.loads(done.stdout)
    levels = {remark["topic"]: remark["level"] for remark in result["remarks"]}
    assert (done.returncode, levels["loop stability"], levels["verdict"]) == (1, "warning", "error")
    assert result["settings"]["controller.prediction_horizon"] == 10


def test_a_terminal_cost_mends_that_horizon():
    trial = StepTrial(unit("crossed", SHORT, "controller.terminal_cost=true"))
    assert trial.run({}).failure == ""


def test_a_pi_loop_that_acts_the_wrong_way_fails():
    verdict = check_loop(unit("evaporator", "controller.loops.W.action=direct"))[-1]
    assert (verdict.level, "action" in verdict.text) == ("error", True)


def test_a_pi_loop_is_fragile_near_its_ultimate_gain_and_not_at_a_third_of_it():
    def verdict(gain):
        loop = f'loops.strength = {{input = "dose", Kp = {gain}, tau_i_s = 400}}'
        return check_loop(unit("pipe", f'controller={{type = "pid", {loop}}}'))[-1]

    assert verdict(0.3).level == "ok"
    assert "fragile" in verdict(0.82).text


def test_a_batch_has_no_steady_state_and_is_not_judged():
    spec = unit("polymer")
    [steady] = [remark.text for remark in check_model(spec) if remark.topic == "steady state"]
    assert "batch, which has no steady state" in steady
    assert check_loop(spec)[-1].text.startswith("not judged")
