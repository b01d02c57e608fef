"""The fault bank over OPC UA."""

import pytest
from asyncua import ua

from support.processes import Site, until


async def call_clear(scada, fault):
    await scada.node(f"Faults.{fault}").call_method(scada.node(f"Faults.{fault}.Clear").nodeid)


async def test_the_mills_fault_is_published_and_can_be_cleared(processes, tmp_path):
    story = tmp_path / "story.toml"
    story.write_text(
        "duration_s = 1\n"
        'event = [{at_s = 400, until_s = 1100, kind = "stuck", target = "MIW", value = 0}]'
    )
    site = Site(processes, "mill")
    site.start("demo", "--speed=50", f"--scenario={story}", "--set=server.anonymous=operator")
    async with site.scada() as scada, site.plc() as plc:
        await scada.becomes("Faults.MIW_stuck.Active", True)
        assert await scada.read("Faults.MIW_stuck.Magnitude") == pytest.approx(0, abs=1)
        assert await scada.read("Faults.MIW_stuck.Statistic") > await scada.read(
            "Faults.MIW_stuck.Threshold"
        )

        async def explained():  # the scan that names the fault still shows the test that led to it
            names = "Diagnosis.Energy.Statistic", "Diagnosis.Energy.Threshold"
            return await scada.read(names[0]) < await scada.read(names[1])

        await until(explained)
        assert (await scada.read("Diagnosis.Verdict")).startswith("MIW_stuck")
        assert await scada.read("MV.MIW.Status") == 1
        assert site.metric("steadyloop_fault_active", fault="MIW_stuck") == 1
        assert site.metric("steadyloop_fault_active", fault="unanticipated") == 0
        assert site.metric("steadyloop_detection_statistic", test="energy") > 0

        async def repaired():
            return await plc.read("Simulator.Time") > 1100

        await until(repaired)
        assert await scada.read("Faults.MIW_stuck.Active")
        await call_clear(scada, "MIW_stuck")
        await scada.becomes("Faults.MIW_stuck.Active", False)
        await site.scans_pass(40)
        assert await scada.read("Diagnosis.Verdict") == "no fault"


async def test_a_viewer_cannot_clear_a_fault(processes):
    site = Site(processes, "cstr-jacketed")
    site.start("run")
    async with site.scada() as scada:
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await call_clear(scada, "V_bias")


async def test_timing_jitter_in_a_setpoint_change_is_no_fault_and_a_bias_is(processes, tmp_path):
    story = tmp_path / "story.toml"
    story.write_text(
        "duration_s = 1\nevent = [\n"
        '{at_s = 400, kind = "setpoint", target = "V", value = 54},\n'
        '{at_s = 400, kind = "setpoint", target = "T", value = 606},\n'
        '{at_s = 1200, kind = "bias", target = "Ca", value = 0.05}]'
    )
    site = Site(processes, "cstr-jacketed")
    demo = site.start("demo", "--speed=80", f"--scenario={story}")
    raised = await until(lambda: demo.logged("fault raised"), timeout=120)
    assert [(r["fault"], r["magnitude"]) for r in raised] == [
        ("Ca_bias", pytest.approx(0.05, rel=0.1))
    ]
