"""The front process: one OPC UA server and one HTTP server, for all of the service's units."""

import asyncio
from collections.abc import Callable, Sequence

import structlog

from steadyloop.config.connections import Http, Server
from steadyloop.runtime.unit_front import Member, UnitFront
from steadyloop.scada.base import BaseServer
from steadyloop.scada.unit_nodes import NAMESPACE
from steadyloop.security.credentials import Credentials
from steadyloop.web.server import WebServer

log = structlog.get_logger()


class Front:
    """Build it in its own process."""

    def __init__(
        self, server: Server, http: Http, credentials: Credentials | None, members: Sequence[Member]
    ) -> None:
        self._addresses = {"opcua": server.endpoint, "http": http.url}
        self._opcua = BaseServer(
            "steadyloop",
            NAMESPACE,
            "server.endpoint",
            server.endpoint,
            server.anonymous,
            credentials,
            server.limits,
        )
        self._units = [UnitFront(self._opcua, member) for member in members]
        self._web = WebServer(http, [unit.view for unit in self._units])

    async def run(self, ready: Callable[[], None]) -> None:
        """Serve until cancelled."""
        await self._opcua.init()
        for unit in self._units:
            await unit.build()
        for unit in self._units:  # after a restart, so that no client sees the start-up values
            await unit.catch_up()
        async with self._opcua.listening(), self._web.listening(), asyncio.TaskGroup() as tasks:
            log.info("serving", **self._addresses)
            for unit in self._units:
                tasks.create_task(unit.follow())
            ready()
