"""`quadtank` live at a 20 ms period, with ten SCADA clients and a scrape every second.

An empty loop of the same period runs beside it. The run lasts three spells, to show the memory too.
"""

import asyncio
import logging
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
from asyncua import Client, ua

from services import addresses, endpoint, free_ports, megabytes, scrape, started, values, wait_for
from steadyloop.model.arrays import Array
from tables import short, table

_PERIOD_S, _CLIENTS, _SPELLS, _WARM_UP_S = 0.02, 10, 3, 30
_PUBLISH_MS, _BROWSE_EVERY_S = 250, 0.2


def run(spell_s: float) -> None:
    columns = (
        "Minutes",
        "Scans",
        "Missed",
        "Lateness, median and p99 (ms)",
        "Empty loop's",
        "Ratio of p99",
    )
    table("Live at 20 ms", (*columns, "Memory (MB)"), _rows(spell_s))


def _rows(spell_s: float) -> Iterator[list[str]]:
    plant, server, http = free_ports(3)
    options = "quadtank", f"--speed={5 / _PERIOD_S}", *addresses(plant, server, http)
    with (
        tempfile.TemporaryDirectory() as state,
        started("plant", *options),
        started("run", *options, f"--set=state_dir={state}") as service,
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
    ):
        wait_for(lambda: values(scrape(http), "mode") == [3], service)
        begin = time.time() + _WARM_UP_S
        end = begin + _SPELLS * spell_s
        jobs = pool.submit(_clients, endpoint(server), end), pool.submit(_empty_loop, end)
        marks = []
        for edge in begin + spell_s * np.arange(_SPELLS + 1):
            while (samples := scrape(http)) and time.time() < edge:
                time.sleep(1 - time.time() % 1)
            counts = (values(samples, name)[0] for name in ("scans_total", "scan_overruns_total"))
            marks.append((time.time(), *counts, megabytes(service)))
        lateness = [job.result() for job in jobs]
    for i, (before, after) in enumerate(pairwise(marks)):
        scans, missed = after[1] - before[1], after[2] - before[2]
        ours, empty = (
            1000 * np.percentile(late[(before[0] <= when) & (when < after[0])], [50, 99])
            for when, late in lateness
        )
        yield [
            f"{i * spell_s / 60:g} to {(i + 1) * spell_s / 60:g}",
            f"{scans:,.0f}",
            f"{missed:.0f} ({missed / (scans + missed):.3%})",
            *(" and ".join(f"{value:.2f}" for value in pair) for pair in (ours, empty)),
            f"{ours[1] / empty[1]:.2f}",
            f"{short(before[3])} to {short(after[3])} ({after[3] / marks[0][3] - 1:+.1%})",
        ]


def _empty_loop(end: float) -> Array:
    """When each tick came, and how late. It sleeps as precisely as Python can."""
    ticks, due = [], time.monotonic()
    while time.time() < end:
        due += _PERIOD_S * max(1, np.ceil((time.monotonic() - due) / _PERIOD_S))
        time.sleep(max(due - time.monotonic(), 0))
        ticks.append((time.time(), time.monotonic() - due))
    return np.array(ticks).T


def _clients(url: str, end: float) -> Array:
    """When each scan ran, and how late, as the first client hears of it."""

    class Listener:
        def __init__(self) -> None:
            self.heard: list[tuple[float, float]] = []

        def datachange_notification(self, node: Any, value: Any, data: Any) -> None:
            if node.nodeid.Identifier == "quadtank.Timing.Lateness":
                self.heard.append((data.monitored_item.Value.SourceTimestamp.timestamp(), value))

    async def client(listener: Listener, queue: int) -> None:
        async with Client(url, timeout=30, watchdog_intervall=30) as session:
            index = await session.get_namespace_index("urn:steadyloop")
            folders, variables = [session.get_node(ua.NodeId("quadtank", index))], []
            for folder in folders:
                folders += await folder.get_children(nodeclassmask=ua.NodeClass.Object)
                variables += await folder.get_variables()
            subscription = await session.create_subscription(_PUBLISH_MS, listener)
            for node in variables:
                every = queue if node.nodeid.Identifier.endswith("Lateness") else 1
                await subscription.subscribe_data_change(node, queuesize=every)
            while time.time() < end:
                folders.append(folders.pop(0))
                await folders[0].get_children()
                await asyncio.sleep(_BROWSE_EVERY_S)

    async def all_of_them() -> Array:
        listeners = [Listener() for _ in range(_CLIENTS)]
        await asyncio.gather(*(client(x, 1 if i else 1000) for i, x in enumerate(listeners)))
        return np.array(listeners[0].heard).T

    logging.getLogger("asyncua").setLevel(logging.ERROR)
    return asyncio.run(all_of_them())
