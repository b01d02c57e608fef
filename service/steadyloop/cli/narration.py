"""What the demo prints."""

from contextlib import suppress

from steadyloop.config.spec import UnitSpec
from steadyloop.scan.snapshot import Snapshot
from steadyloop.web.status import status_line
from steadyloop_sim.scenario import Scenario

_LINE_EVERY_S = 2.0
_MOST_EVENTS = 6


class Narrator:
    def __init__(self, spec: UnitSpec, scenario: Scenario, speed: float) -> None:
        self._spec, self._scenario, self._speed = spec, scenario, speed
        self._last_line = -_LINE_EVERY_S

    def introduce(self) -> None:
        config = self._spec.config
        access = f"anonymous clients have {config.server.anonymous} rights"
        if config.server.anonymous in ("none", "viewer"):
            access = "to write, add --set server.anonymous=engineer"
        events = sorted(self._scenario.event, key=lambda event: event.at_s)
        lines = [
            f"steadyloop demo: {config.name}, at {self._speed:g} times real time. Ctrl-C stops it.",
            f"  Live page       {config.http.url}/",
            f"  SCADA (OPC UA)  {config.server.endpoint}  ({access})",
            f"  Plant (OPC UA)  {config.plant.endpoint}",
            f"  Metrics         {config.http.url}/metrics",
            *(f"  In plant time: {e.when()}, {e.describe()}." for e in events[:_MOST_EVENTS]),
            "  To break the plant yourself, see: steadyloop inject --help",
        ]
        print("\n".join(lines), flush=True)

    def report(self, snapshot: Snapshot) -> None:
        if snapshot.monotonic_time - self._last_line >= _LINE_EVERY_S:
            self._last_line = snapshot.monotonic_time
            time_s = snapshot.totals.samples * self._spec.config.sample_time_s
            with suppress(OSError):  # nobody is reading any more
                print(f"{time_s:6.0f} s  {status_line(self._spec, snapshot.outputs)}", flush=True)
