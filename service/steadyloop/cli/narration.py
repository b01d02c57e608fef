"""What the demo prints."""

from contextlib import suppress

from steadyloop.config.spec import UnitSpec
from steadyloop.scan.snapshot import Snapshot
from steadyloop.web.status import status_line
from steadyloop_sim.scenario import Event, Scenario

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
            f"  SCADA (OPC UA)  {config.server.endpoint}  ({access})",
            f"  Plant (OPC UA)  {config.plant.endpoint}",
            f"  Metrics         {config.http.url}/metrics",
            *(f"  At {e.at_s:g} s of plant time, {_describe(e)}." for e in events[:_MOST_EVENTS]),
        ]
        print("\n".join(lines), flush=True)

    def report(self, snapshot: Snapshot) -> None:
        if snapshot.monotonic_time - self._last_line >= _LINE_EVERY_S:
            self._last_line = snapshot.monotonic_time
            ticks = snapshot.totals.scans + snapshot.totals.overruns - 1
            time_s = ticks * self._spec.config.sample_time_s
            with suppress(OSError):  # nobody is reading any more
                print(f"{time_s:6.0f} s  {status_line(self._spec, snapshot.outputs)}", flush=True)


def _describe(event: Event) -> str:
    value = "its position" if event.value is None else f"{event.value:g}"
    return {
        "stuck": f"{event.target} sticks at {value}",
        "offset": f"{event.target} gains an offset of {value}",
        "local": f"{event.target} leaves cascade",
        "bias": f"the sensor {event.target} gains a bias of {value}",
        "frozen": f"the sensor {event.target} freezes",
        "bad": f"the sensor {event.target} fails",
        "parameter": f"the plant's {event.target} goes to {value}, unknown to the service",
        "setpoint": f"the setpoint of {event.target} goes to {value}",
    }[event.kind]
