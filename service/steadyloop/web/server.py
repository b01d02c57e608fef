"""The HTTP server: a status line, metrics, and health checks."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.aiohttp import make_aiohttp_handler

from steadyloop.config.spec import UnitSpec
from steadyloop.errors import InputError
from steadyloop.scan.snapshot import Outlook
from steadyloop.web.metrics import UnitCollector
from steadyloop.web.status import status_line


class WebServer:
    def __init__(self, spec: UnitSpec, period_s: float, latest: Callable[[], Outlook]) -> None:
        self._spec, self._period_s, self._latest = spec, period_s, latest

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        registry = CollectorRegistry()
        registry.register(UnitCollector(self._spec.config, self._period_s, self._latest))
        app = web.Application()
        app.router.add_get("/", self._status)
        app.router.add_get("/metrics", make_aiohttp_handler(registry))
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/readyz", self._readiness)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        http = self._spec.config.http
        try:
            try:
                await web.TCPSite(runner, http.host, http.port).start()
            except OSError as error:
                raise InputError(
                    f"http.port: cannot listen on {http.host}:{http.port}: {error.strerror}; "
                    "choose another with --set http.port=PORT"
                ) from error
            yield
        finally:
            await runner.cleanup()

    async def _status(self, _request: web.Request) -> web.Response:
        outlook = self._latest()
        line = status_line(self._spec, outlook.snapshot.outputs) if outlook.snapshot else "starting"
        return _text(f"{self._spec.config.name}: {outlook.stopped or line}")

    async def _health(self, _request: web.Request) -> web.Response:
        return _verdict(self._latest().stopped)

    async def _readiness(self, _request: web.Request) -> web.Response:
        outlook = self._latest()
        connected = outlook.snapshot and outlook.snapshot.connected
        return _verdict(outlook.stopped or (None if connected else "no data from the plant"))


def _verdict(problem: str | None) -> web.Response:
    return _text(problem or "ok", 503 if problem else 200)


def _text(line: str, status: int = 200) -> web.Response:
    return web.Response(
        text=f"{line}\n", status=status, headers={"X-Content-Type-Options": "nosniff"}
    )
