"""The memory of a long offline run, and the time from the start of a service to its first scan."""

import time
from collections.abc import Iterator

import psutil

from services import addresses, free_ports, listens, scrape, started, values, wait_for
from steadyloop.config.spec import load_unit, shipped_units
from steadyloop.scan.unit import Unit
from steadyloop.studies.simulate import Simulation
from steadyloop.studies.summary import Summary
from steadyloop_sim.scenario import Event, Scenario
from tables import table

_LEAKS = 100


def memory(scans: int) -> None:
    table("Offline memory", ("Scans", "Faults named", "Resident (MB)", "Change"), _memory(scans))


def start_up() -> None:
    table("First scan", ("Unit", "After the start (s)"), map(_start_up, shipped_units()))


def _memory(scans: int) -> Iterator[list[str]]:
    """`quadtank`, with leaks that come and go."""
    spec, first = load_unit("quadtank"), 0
    every_s = scans * spec.config.sample_time_s / _LEAKS
    leak = {"kind": "parameter", "target": "a1", "value": 0.085}
    events = [
        Event(at_s=(i + 0.3) * every_s, until_s=(i + 0.6) * every_s, **leak) for i in range(_LEAKS)
    ]
    summary = Summary(spec)
    for done, step in enumerate(
        Simulation(spec, Scenario(duration_s=_LEAKS * every_s, event=events)), 1
    ):
        summary.add(step)
        if done in (scans // 100, scans // 10, scans // 2, scans):
            resident = psutil.Process().memory_info().rss
            first = first or resident
            yield [
                f"{done:,}",
                str(len(summary.events)),
                f"{resident / 1e6:.1f}",
                f"{resident / first - 1:+.1%}",
            ]


def _start_up(unit: str) -> list[str]:
    Unit(load_unit(unit))  # warms the cache of compiled code
    ports = free_ports(3)
    with started("plant", unit, *addresses(*ports)) as plant:
        wait_for(lambda: listens(ports[0]), plant)
        start = time.time()
        with started("run", unit, *addresses(*ports)) as service:
            wait_for(lambda: values(scrape(ports[2]), "plant_connected") == [1], service, 0.05)
            return [f"`{unit}`", f"{time.time() - start:.1f}"]
