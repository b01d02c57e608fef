"""Targets and schedules, as SCADA and Prometheus see them."""

import pytest
from pytest import approx

from support.processes import cli, until

SPEED, CLOCK = "--speed=25", "CV.H1.TimeInSchedule"
OPTIONS = [
    "--set=server.anonymous=operator",
    "--set=diagnosis={}",
    "--set=controller.terminal_cost=false",
    "--set=controller.loops={}",
    "--set=controlled.H1.schedule=[{at_s=0, value=14, ramp_s=1e5}]",
    "--set=controlled.H1.high=20",
    "--set=controlled.H1.rank=2",
    "--set=controlled.H2.low=5",
    "--set=controlled.H2.rank=1",
]


async def test_a_conflict_shows_in_nodes_and_metrics(site):
    site.start("demo", SPEED, "--scenario=healthy", *OPTIONS)
    async with site.scada() as scada:
        await scada.becomes("SteadyState.Found", True)
        assert await scada.write("CV.H1.High", 3.0) == "Good"
        assert await scada.write("CV.H2.Low", 18.0) == "Good"
        await scada.becomes("CV.H2.Target", 18, within=1e-3)
        tags = "CV.H1", "CV.H2", "MV.v1"
        assert [await scada.read(f"{tag}.BindingLimit") for tag in tags] == [1, -1, -1]
        assert await scada.read("CV.H2.GivenUp") == 0
        assert await scada.read("CV.H1.GivenUp") > 1
        assert await scada.read("CV.H2.ShadowPrice") > 0
        assert site.metric("steadyloop_target", tag="H2") == approx(18, abs=1e-3)
        assert site.metric("steadyloop_binding_limit", tag="v1") == -1
        assert site.metric("steadyloop_limit_given_up", tag="H1") > 1
        assert site.metric("steadyloop_shadow_price", tag="v1") > 0


@pytest.mark.soak
async def test_a_schedule_and_its_stop_outlast_restarts(site):
    async def restarted(service, whole):
        if whole:
            service.popen.terminate()
            service.popen.wait(30)
            service = site.start("run", SPEED, site.state, *OPTIONS)
        else:
            service.child("scan").kill()
            await until(lambda: site.metric("steadyloop_mode") != 3)
        await until(lambda: site.metric("steadyloop_mode") == 3)
        await site.scans_pass(5)
        return service

    site.start("plant", SPEED, "--scenario=healthy")
    service, before = site.start("run", SPEED, site.state, *OPTIONS), 100
    await site.scans_pass(30)
    for whole in (False, True):
        service = await restarted(service, whole)
        async with site.scada() as scada:
            assert await scada.read(CLOCK) > before
            before = await scada.read(CLOCK)
    async with site.scada() as scada:
        assert await scada.write("CV.H1.Setpoint", 12.3) == "Good"
    for whole in (False, True):
        service = await restarted(service, whole)
        async with site.scada() as scada:
            assert (await scada.read(CLOCK), await scada.read("CV.H1.Setpoint")) == (-1, 12.3)
    assert cli("replay", "quadtank", site.state_dir).returncode == 0
