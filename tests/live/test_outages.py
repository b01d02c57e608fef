"""Each way to lose the plant, judged from the journal."""

import asyncio
import math
import signal
from contextlib import asynccontextmanager, suppress
from itertools import groupby, pairwise

import pytest

from support.journal import recorded_scans
from support.processes import cli, free_port, until

SPEED = "--speed=25"


@asynccontextmanager
async def proxy(port):
    """Gives its own port, and an event that makes it swallow all traffic while set."""
    dropping, writers = asyncio.Event(), []

    async def pump(reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                if not dropping.is_set():
                    writer.write(data)
        if not dropping.is_set():
            writer.close()

    async def serve(reader, writer):
        writers.append(writer)
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        except OSError:
            return writer.close()
        writers.append(far_writer)
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    server = await asyncio.start_server(serve, "127.0.0.1", near := free_port())
    try:
        yield near, dropping
    finally:
        server.close()
        for writer in writers:
            writer.close()


async def test_it_sheds_within_three_scans_and_returns_from_the_read_back(site):
    plant = site.start("plant", SPEED, "--scenario=healthy")
    async with proxy(site.plant_port) as (port, dropping):
        through = f"--set=plant.endpoint=opc.tcp://127.0.0.1:{port}"
        service = site.start("run", SPEED, site.state, through, "--set=inputs.v1.max_move=0.5")
        async with site.scada() as scada:

            async def outage(begin, end):
                await scada.becomes("Mode.Actual", 3)
                await site.scans_pass(10)
                begin()
                await scada.becomes("Mode.Actual", 5)
                await site.scans_pass(12)
                end()

            await outage(
                lambda: plant.signal_all(signal.SIGSTOP), lambda: plant.signal_all(signal.SIGCONT)
            )
            await outage(dropping.set, dropping.clear)
            # This server's namespace has the index 3, and the simulator's had 2.
            await outage(plant.kill, lambda: site.processes.node("plc.js", site.plant_port, 25))
            await scada.becomes("Mode.Actual", 3)
            await scada.becomes("CV.H1.Value", 12.3, within=0.1)
        service.popen.terminate()
        await until(lambda: service.popen.poll() is not None)

    scans = recorded_scans(site.state_dir)
    spells = [list(group) for _, group in groupby(scans, lambda scan: "outage" in scan)]
    returns = []
    for spell, after in pairwise(spells[1:]):
        if "outage" in spell[0] and len(spell) > 10:
            assert all(scan["Mode.Actual"] == 5 for scan in spell[2:])
            assert all(math.isnan(scan["MV.v1.Proposed"]) for scan in spell)
            first = next(scan for scan in after if scan["Mode.Actual"] == 3)
            returns.append(abs(first["MV.v1.Value"] - first["v1"]))
    assert len(returns) == 3
    assert max(returns[:2]) < 0.3  # the plant stayed at rest, so this is noise
    assert returns[2] == pytest.approx(0.5)  # far from its setpoint, at the move limit
    assert cli("replay", "quadtank", site.state_dir).returncode == 0


async def test_an_input_that_has_left_cascade_is_not_written(site, tmp_path):
    story = tmp_path / "story.toml"
    story.write_text(
        'duration_s = 1\nevent = [{at_s = 20, kind = "local", target = "v2", value = 2.5}]'
    )
    site.start("plant", SPEED, "--wait", f"--scenario={story}")
    site.start(
        "run", SPEED, "--set=inputs.v2.cascade=nsu=urn:steadyloop:plant;s=Simulator.Cascade.v2"
    )
    async with site.scada() as scada:
        await scada.becomes("MV.v2.Status", 2)
        await site.scans_pass(5)
        assert await scada.read("MV.v2.Value") == 2.5
        assert await scada.read("MV.v2.Proposed") is None
        assert await scada.read("Mode.Actual") == 3
