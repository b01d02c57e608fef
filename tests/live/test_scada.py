"""One running service, as SCADA and Prometheus see it."""

import math

import pytest
from asyncua import Client, ua

from support.processes import Processes, Site, cli, free_port, until

BAD = ua.StatusCode(ua.StatusCodes.BadSensorFailure)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("scada")) as processes:
        site = Site(processes)
        site.start("plant", "--speed=40", "--scenario=healthy")
        site.start("run", "--speed=40", "--set=server.anonymous=engineer", site.state)
        yield site


@pytest.fixture
async def scada(shared):
    async with shared.scada() as nodes:
        await nodes.becomes("Mode.Actual", 3)
        yield nodes


@pytest.mark.parametrize(
    ("node", "value", "status"),
    [
        ("CV.H2.Setpoint", 1000.0, "BadOutOfRange"),
        ("CV.H2.Setpoint", math.nan, "BadOutOfRange"),
        ("CV.H2.Setpoint", "12", "BadTypeMismatch"),
        ("CV.H2.Setpoint", [12.0, 13.0], "BadTypeMismatch"),
        ("CV.H2.Setpoint", ua.DataValue(12.0, BAD), "BadWriteNotSupported"),
        ("Tuning.H2_weight", -1.0, "BadOutOfRange"),
        ("Tuning.H2_weight", math.inf, "BadOutOfRange"),
        ("MV.v2.High", 7.0, "BadOutOfRange"),
        ("Mode.Requested", 5, "BadOutOfRange"),
        ("Mode.Requested", 2.0, "BadTypeMismatch"),
        ("Mode.Actual", 0, "BadNotWritable"),
    ],
)
async def test_a_refused_write_has_its_own_status_and_changes_nothing(
    shared, scada, node, value, status
):
    before = await scada.read(node)
    assert await scada.write(node, value) == status
    assert await scada.read(node) == before
    await shared.scans_pass(2)
    assert await scada.read(node) == before


async def test_limits_cannot_be_crossed_and_take_effect(scada):
    assert await scada.write("MV.v1.High", 2.5) == "Good"
    assert await scada.write("MV.v1.Low", 2.6) == "BadOutOfRange"
    await scada.becomes("MV.v1.Value", 2.5)
    assert await scada.write("MV.v1.High", 6.0) == "Good"


async def test_a_setpoint_holds_from_the_moment_it_is_written(shared, scada):
    for value in (13.0, 13.2, 13.4):
        assert await scada.write("CV.H1.Setpoint", value) == "Good"
        assert {await scada.read("CV.H1.Setpoint") for _ in range(30)} == {value}
    await scada.becomes("CV.H1.Value", 13.4, within=0.05)
    assert shared.metric("steadyloop_setpoint", tag="H1") == 13.4


async def test_manual_mode_reaches_the_plant(shared, scada):
    assert await scada.write("MV.v1.Manual", 4.0) == "BadInvalidState"
    assert await scada.write("Mode.Requested", 2) == "Good"
    assert await scada.write("MV.v1.Manual", 4.0) == "Good"
    async with shared.plc() as plc:
        await plc.becomes("v1", 4.0)
    assert await scada.write("Mode.Requested", 3) == "Good"


async def test_metrics_and_health(shared, scada):
    assert await scada.write("Tuning.v1_move_weight", 0.25) == "Good"
    await until(lambda: shared.metric("steadyloop_tuning", name="v1_move_weight") == 0.25)
    for name in ("scans_total", "scan_duration_seconds_count", "scan_lateness_seconds_count"):
        assert shared.metric(f"steadyloop_{name}", unit="quadtank") > 0
    assert shared.metric("steadyloop_scan_overruns_total") >= 0
    assert shared.metric("steadyloop_mode") == 3
    assert shared.metric("steadyloop_fault_active", fault="a3_change") == 0
    assert [shared.get(route)[0] for route in ("/", "/healthz", "/readyz")] == [200] * 3


async def test_a_user_name_gains_nothing_and_nodes_cannot_be_added_or_deleted(shared, scada):
    admin = Client(shared.server_url)
    admin.set_user("admin")
    admin.set_password("anything")
    with pytest.raises(ua.UaStatusCodeError):
        await admin.connect()
    with pytest.raises(ua.UaStatusCodeError):
        await scada.client.nodes.objects.add_variable(2, "extra", 1.0)
    with pytest.raises(ua.UaStatusCodeError):
        await scada.node("Mode.Actual").delete()


@pytest.mark.parametrize("key", ["server.endpoint", "http.port", "state_dir"])
async def test_a_second_service_is_refused_before_it_reaches_the_plant(shared, scada, key):
    own = {
        "server.endpoint": f"opc.tcp://127.0.0.1:{free_port()}",
        "http.port": free_port(),
        "state_dir": shared.processes.folder / "other",
    }
    apart = [f"--set={name}={value}" for name, value in own.items() if name != key]
    done = cli("run", "quadtank", *shared.options, shared.state, *apart)
    assert done.returncode == 2
    assert f"{key}: " in done.stderr
    assert "connected to the plant" not in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("options", "setpoint"),
    [([], "BadUserAccessDenied"), (["--set=server.anonymous=operator"], "Good")],
)
async def test_rights_follow_the_anonymous_role(site, options, setpoint):
    site.start("run", *options)
    async with site.scada() as scada:
        assert await scada.write("CV.H1.Setpoint", 13.0) == setpoint
        assert await scada.write("Tuning.H1_weight", 2.0) == "BadUserAccessDenied"


async def test_anonymous_clients_can_be_shut_out(site):
    site.start("run", "--set=server.anonymous=none")
    await site.scans_pass(0)
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await Client(site.server_url).connect()
