import signal

import pytest
from asyncua import ua

from support.journal import recorded_scans
from support.processes import Site, cli, connect, until


async def test_units_share_the_ports_and_none_holds_up_another(site, processes):
    other = Site(processes, "tclab")
    site.start("plant", "--speed=10")
    plant = other.start("plant", "--speed=10", "--scenario=healthy")
    own = f"--set=tclab:plant.endpoint={other.plant_url}"
    rights = "--set=server.anonymous=operator"
    service = site.start("run", "tclab", own, rights, site.state, "--speed=10")
    await until(lambda: site.get("/readyz")[0] == 200)
    periods = [site.metric("steadyloop_scan_period_seconds", unit=u) for u in ("quadtank", "tclab")]
    assert periods == [0.5, 0.1]
    assert site.get("/metrics")[1].count("# TYPE steadyloop_mode gauge") == 1

    async with connect(site.server_url, "urn:steadyloop") as scada:

        async def tank_goes_on():
            await scada.becomes("quadtank.Mode.Actual", 3)
            count = await scada.read("quadtank.Timing.Count")
            await until(lambda: site.metric("steadyloop_scans_total", unit="quadtank") > count + 2)
            assert site.get("/readyz?unit=quadtank")[0] == 200

        assert await scada.write("tclab.CV.T1.Setpoint", 50.0) == "Good"
        await until(lambda: site.metric("steadyloop_setpoint", unit="tclab", tag="T1") == 50)
        for name in ("quadtank.CV.H1.Value", "tclab.CV.T1.Value"):
            await until(lambda name=name: scada.node(name).read_raw_history(numvalues=1))

        plant.signal_all(signal.SIGSTOP)
        await scada.becomes("tclab.Alarms.Shed.Active", True)
        await tank_goes_on()
        assert site.get("/readyz") == (503, "tclab: no data from the plant\n")

        events = []

        class Listener:
            def event_notification(self, event):
                events.append((event.SourceName, event.Message.Text))

        client, ids = scada.client, ua.ObjectIds
        subscription = await client.create_subscription(50, Listener())
        await subscription.subscribe_events(evtypes=ids.AlarmConditionType)
        await client.get_node(ids.ConditionType).call_method(
            ua.NodeId(ids.ConditionType_ConditionRefresh), subscription.subscription_id
        )
        await until(lambda: any(unit == "tclab" and "Shed" in text for unit, text in events))

        last_scan = max(service.members(), key=lambda process: process.pid)
        last_scan.kill()
        await until(lambda: site.get("/healthz") == (503, "tclab: the scan process has ended\n"))
        await tank_goes_on()
    assert "H1" in recorded_scans(site.state_dir / "quadtank")[0]

    service.kill()
    site.unit = "tclab"
    site.start("run", site.state)
    await until(lambda: site.metric("steadyloop_setpoint", tag="T1") == 50)


@pytest.mark.parametrize(
    ("second", "option", "cause"),
    [
        ("", "", "is called 'quadtank' too"),
        ('name = "b"', "", "'quadtank' writes v1 at"),
        ('name = "b"\nstart_mode = "shadow"\nhttp.port = 2', "quadtank:http.port=1", "share one"),
        ('name = "b"\nstart_mode = "shadow"\nserver.anonymous = "none"', "", "server.anonymous"),
        ('name = "b"', "b:plant.endpoint=opc.tcp://LOCALHOST:{port}/", "'quadtank' writes v1"),
        ('name = "b"', "c:plant.timeout_s=1", "no unit is 'c'"),
    ],
)
def test_units_that_cannot_share_a_service_are_refused(site, tmp_path, second, option, cause):
    (tmp_path / "b.toml").write_text(f'extends = "quadtank"\n{second}')
    options = [
        *site.options[:2],
        *([f"--set={option.format(port=site.plant_port)}"] if option else []),
    ]
    done = cli("run", "quadtank", tmp_path / "b.toml", *options)
    assert (done.returncode, cause in done.stderr) == (2, True)
