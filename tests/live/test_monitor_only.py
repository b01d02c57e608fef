"""A unit with no inputs, or nothing to control, watches the plant and never writes to it."""

import json

import numpy as np
import pytest

from steadyloop.field.needs import needs
from steadyloop.records.samples import Samples
from steadyloop.scan.types import Mode
from steadyloop.studies.check import check_model
from steadyloop.studies.fit import fit_unit
from support.loop import Loop
from support.processes import STEADYLOOP, Site, cli
from support.units import PLANTS, Run, scenario, unit


@pytest.mark.parametrize(
    "settings",
    [
        ["pipe", "controlled={}"],
        ["pipe", "controller.type=none"],
        ["exchanger", "start_mode=auto", "controlled.oil={setpoint=60, ramp_per_s=1}"],
    ],
)
def test_no_request_takes_it_out_of_monitor(settings):
    loop = Loop(spec := unit(*settings))
    for mode in (Mode.AUTO, Mode.MANUAL, Mode.SHADOW):
        outputs = loop.scan({"Mode.Requested": mode})
        assert (outputs.mode, outputs.write, outputs.heartbeat) == (Mode.MONITOR, {}, False)
    assert [(need.key, need.written) for need in needs(spec)] == [(t, False) for t in spec.tags]


@pytest.mark.soak
async def test_it_names_a_fault_live_and_its_journal_replays(processes, tmp_path):
    story = tmp_path / "story.toml"
    story.write_text(
        'duration_s = 1\nevent = [{at_s = 600, kind = "parameter", target = "UA", value = 0.7}]'
    )
    site = Site(processes, "exchanger")
    options = "--speed=100", f"--scenario={story}", "--set=server.anonymous=operator", site.state
    demo = processes.start([*STEADYLOOP, "demo", PLANTS / "exchanger", *site.options, *options])
    async with site.scada() as scada, site.plc() as plc:
        await scada.becomes("Faults.UA_change.Active", True)
        assert await scada.write("Mode.Requested", Mode.AUTO.value) == "BadOutOfRange"
        assert await plc.read("Heartbeat") == 0
    assert site.metric("steadyloop_fault_active", fault="UA_change") == 1
    assert site.get("/readyz")[0] == site.get("/")[0] == 200
    demo.popen.terminate()
    assert demo.popen.wait(30) == 0
    replay = cli("replay", PLANTS / "exchanger", *site.state_dir.glob("*.sqlite"), "--json")
    assert [e["fault"] for e in json.loads(replay.stdout)["events"]][-1] == "UA_change"


def test_it_is_fitted_and_checked_with_no_inputs():
    spec = unit("exchanger", "diagnosis={}")
    run = Run(unit("exchanger", "simulator.mismatch.UA=0.2"), scenario(1000))
    samples = Samples("run", np.arange(100), {tag: run.value(tag) for tag in spec.tags}, [])
    fitted = fit_unit(spec, [samples], ["UA"], lambda _: None)
    assert fitted.parameters.estimates["UA"].value == pytest.approx(1.2, abs=0.01)
    assert any("only monitors" in remark.text for remark in check_model(spec))
