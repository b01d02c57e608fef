"""The front process: serves the latest snapshot over OPC UA and HTTP, and passes on commands."""

import asyncio
from collections.abc import Callable

import structlog

from steadyloop.config.spec import UnitSpec
from steadyloop.runtime.channel import Channel
from steadyloop.scada.base import BaseServer
from steadyloop.scada.unit_nodes import NAMESPACE, UnitNodes
from steadyloop.scan.snapshot import Snapshot
from steadyloop.scan.types import Command
from steadyloop.web.server import WebServer

log = structlog.get_logger()


class Front:
    def __init__(
        self,
        spec: UnitSpec,
        faults: tuple[str, ...],
        period_s: float,
        commands: Channel[tuple[int, Command]],
        snapshots: Channel[Snapshot],
        watch: Callable[[Snapshot], None] | None = None,
    ) -> None:
        self._config, self._snapshots, self._watch = spec.config, snapshots, watch
        self._latest: Snapshot | None = None
        self._opcua = BaseServer(
            "steadyloop", NAMESPACE, "server.endpoint", spec.config.server.endpoint
        )
        self._nodes = UnitNodes(self._opcua, spec, faults, commands.send)
        self._web = WebServer(spec, period_s, lambda: self._latest)

    async def run(self, ready: Callable[[], None]) -> None:
        """Serve until cancelled."""
        await self._opcua.init(self._config.server.anonymous)
        await self._nodes.build()
        arrived = asyncio.Event()
        asyncio.get_running_loop().add_reader(self._snapshots.fileno(), arrived.set)
        async with self._opcua.listening(), self._web.listening():
            log.info("serving", opcua=self._config.server.endpoint, http=self._config.http.url)
            ready()
            while True:
                await arrived.wait()
                arrived.clear()
                for snapshot in self._snapshots.receive():
                    self._latest = snapshot
                    await self._nodes.show(snapshot)
                    if self._watch:
                        self._watch(snapshot)
