"""The field client against a server in this process, which records each request."""

import asyncio
from contextlib import asynccontextmanager, suppress

import pytest
import pytest_asyncio
from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from steadyloop.field.link import LinkError, PlantLink
from steadyloop.scan.types import Demand
from support.processes import free_port, until
from support.units import unit

pytestmark = pytest.mark.asyncio(loop_scope="module")

DEMANDS = {"v1": Demand(3.25, 0, 6), "v2": Demand(2.4, 0, 6)}
READ_LIMIT = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead


class Plc:
    def __init__(self):
        self.url, self.server = f"opc.tcp://127.0.0.1:{free_port()}", Server()
        self.requests, self.stall = [], 0.0

    async def build(self):
        await self.server.init()
        self.server.set_endpoint(self.url)
        await self.server.register_namespace("urn:other")
        index = await self.server.register_namespace("urn:steadyloop:plant")
        tags = dict.fromkeys(
            ["H1", "H2", "H3", "H4", "v1", "locked", 2259], ua.Variant(7.0, ua.VariantType.Float)
        )
        tags |= {"v2": ua.Variant(3, ua.VariantType.Int16), "Heartbeat": False, "text": "seven"}
        for tag, value in tags.items():
            node = await self.server.nodes.objects.add_variable(
                ua.NodeId(tag, index), f"{index}:{tag}", value
            )
            await node.set_writable(tag != "locked")
        for kind in (CallbackType.PreRead, CallbackType.PreWrite):
            self.server.subscribe_server_callback(kind, self._record)

    async def _record(self, event, _dispatcher):
        if event.is_external:
            self.requests.append(event.request_params)
            await asyncio.sleep(self.stall)

    @asynccontextmanager
    async def link(self, *overrides, period_s=10.0):
        link = PlantLink(unit("quadtank", f"plant.endpoint={self.url}", *overrides), period_s)
        task = asyncio.create_task(link.maintain())
        try:
            await link.tried.wait()
            self.requests.clear()
            yield link
        finally:
            self.stall = 0.0
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def plc():
    plc = Plc()
    await plc.build()
    async with plc.server:
        yield plc


async def test_a_scan_is_one_read_and_one_write_of_bare_values_in_their_own_types(plc):
    async with plc.link() as link:
        assert (await link.read())["H1"] == 7.0
        await link.write(DEMANDS)
        read, write = plc.requests
    assert len(read.NodesToRead) == 6
    values = [item.Value for item in write.NodesToWrite]
    assert [(v.Value.Value, v.Value.VariantType.name) for v in values] == [
        (True, "Boolean"),
        (3.25, "Float"),
        (2, "Int16"),
    ]
    assert all(v.SourceTimestamp is None and v.ServerTimestamp is None for v in values)


async def test_a_numeric_id_is_looked_up_in_its_own_namespace(plc):
    async with plc.link("measurements.H1.node=nsu=urn:steadyloop:plant;i=2259") as link:
        assert (await link.read())["H1"] == 7.0  # in namespace 0, this id is the server's state


async def test_a_read_back_can_come_from_another_node(plc):
    async with plc.link("inputs.v1.readback=nsu=urn:steadyloop:plant;s=H1") as link:
        await link.write(DEMANDS)
        assert (await link.read())["v1"] == 7.0


async def test_requests_are_split_to_the_servers_limit(plc):
    limit = plc.server.get_node(READ_LIMIT)
    await limit.write_value(ua.Variant(4, ua.VariantType.UInt32))
    async with plc.link() as link:
        await limit.write_value(ua.Variant(0, ua.VariantType.UInt32))
        assert len(await link.read()) == 6
        assert [len(request.NodesToRead) for request in plc.requests] == [4, 2]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        (
            "measurements.H1.node=ns=3;s=Typo",
            "H1: the plant answers BadNodeIdUnknown for ns=3;s=Typo",
        ),
        ("plant.namespace=urn:typo", "the plant has no namespace urn:typo; it has .*urn:other"),
        ("inputs.v2.max_move=0.5", "v2: .* holds whole numbers, so max_move = 0.5 stops it"),
        ("inputs.v1.node=ns=3;s=text", "v1: ns=3;s=text does not hold a number"),
    ],
)
async def test_a_tag_that_the_plant_lacks_is_named(plc, override, message):
    async with plc.link(override) as link:
        with pytest.raises(LinkError, match=message):
            await link.read()


async def test_a_refused_write_is_named(plc):
    async with plc.link("inputs.v1.node=ns=3;s=locked") as link:
        with pytest.raises(LinkError, match=r"v1 \(BadUserAccessDenied\)"):
            await link.write(DEMANDS)


async def test_a_slow_answer_misses_its_deadline_and_the_link_recovers(plc):
    async def reads():
        with suppress(LinkError):
            return await link.read()

    async with plc.link(period_s=0.25) as link:
        plc.stall = 0.6
        with pytest.raises(LinkError, match=r"did not answer a read within 0\.2 s"):
            await link.read()
        plc.stall = 0.0
        assert (await until(reads))["H2"] == 7.0
