"""The HTTP server: the live page, a status line, metrics, and health checks."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.aiohttp import make_aiohttp_handler

from steadyloop.config.connections import Http
from steadyloop.display.pages import POLICY, asset, live_page
from steadyloop.errors import InputError, suggest
from steadyloop.scan.snapshot import Outlook
from steadyloop.web.metrics import ServiceCollector, UnitCollector
from steadyloop.web.status import status_line
from steadyloop.web.unit_view import WINDOWS, UnitView

_ASSETS = {
    "style.css": "text/css",
    **dict.fromkeys(("plotly.js", "charts.js", "live.js"), "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": f"{POLICY}; script-src 'self'; connect-src 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class WebServer:
    """Each route but /metrics takes `?unit=NAME`. With none, a page shows the first unit."""

    def __init__(self, http: Http, views: Sequence[UnitView]) -> None:
        self._http, self._views = http, {view.spec.config.name: view for view in views}

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        registry = CollectorRegistry()
        units = [UnitCollector(v.spec, v.period_s, v.latest) for v in self._views.values()]
        registry.register(ServiceCollector(units))
        app = web.Application()
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/", self._page)
        app.router.add_get("/static/{name}", _static)
        app.router.add_get("/api/state", self._state)
        app.router.add_get("/status", self._status)
        app.router.add_get("/metrics", make_aiohttp_handler(registry))
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/readyz", self._readiness)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        http = self._http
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

    def _chosen(self, request: web.Request) -> list[UnitView]:
        name = request.query.get("unit")
        if name is None:
            return [*self._views.values()]
        if name not in self._views:
            raise web.HTTPNotFound(
                text=f"there is no unit {name!r}; {suggest(name, self._views)}\n"
            )
        return [self._views[name]]

    async def _page(self, request: web.Request) -> web.Response:
        name = self._chosen(request)[0].spec.config.name
        return web.Response(text=live_page(name), content_type="text/html")

    async def _state(self, request: web.Request) -> web.Response:
        windows, scans = {str(n): n for n in WINDOWS}, request.query.get("scans")
        if scans is not None and scans not in windows:
            raise web.HTTPBadRequest(text=f"scans: choose from {', '.join(windows)}\n")
        state = self._chosen(request)[0].state(windows.get(scans or ""))
        return web.json_response(state | {"units": [v.headline() for v in self._views.values()]})

    async def _status(self, request: web.Request) -> web.Response:
        lines = []
        for view in self._chosen(request):
            outlook = view.latest()
            now = status_line(view.spec, outlook.snapshot.outputs) if outlook.snapshot else None
            lines.append(f"{view.spec.config.name}: {outlook.stopped or now or 'starting'}\n")
        return web.Response(text="".join(lines))

    async def _health(self, request: web.Request) -> web.Response:
        return self._verdict(request, lambda outlook: outlook.stopped)

    async def _readiness(self, request: web.Request) -> web.Response:
        def problem(outlook: Outlook) -> str | None:
            connected = outlook.snapshot and outlook.snapshot.connected
            return outlook.stopped or (None if connected else "no data from the plant")

        return self._verdict(request, problem)

    def _verdict(
        self, request: web.Request, problem: Callable[[Outlook], str | None]
    ) -> web.Response:
        views = self._chosen(request)
        lines = [
            f"{view.spec.config.name}: {cause}\n" if len(views) > 1 else f"{cause}\n"
            for view in views
            if (cause := problem(view.latest()))
        ]
        return web.Response(text="".join(lines) or "ok\n", status=503 if lines else 200)


async def _static(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    if name not in _ASSETS:
        raise web.HTTPNotFound
    return web.Response(text=await asyncio.to_thread(asset, name), content_type=_ASSETS[name])


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
