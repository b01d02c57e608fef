import json
from urllib.parse import urlencode

from support.processes import http_get


class Prometheus:
    """Asks a server on a loopback port."""

    def __init__(self, port):
        self._url = f"http://127.0.0.1:{port}/api/v1"

    def ask(self, route, **parameters):
        """The answer's data; None while the server is starting."""
        status, body = http_get(f"{self._url}/{route}?{urlencode(parameters)}")
        assert status in (0, 200, 503), body
        return json.loads(body)["data"] if status == 200 else None

    def query(self, expr):
        return (self.ask("query", query=expr) or {}).get("result", [])
