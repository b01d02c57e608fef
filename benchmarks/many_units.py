"""One service with 1 and with 20 tanks at a 1 s period, each with a simulator and a journal."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from services import endpoint, free_ports, listens, megabytes, scrape, started, values, wait_for
from tables import table

_COUNTS = (1, 20)


def run(seconds: float) -> None:
    columns = "Units", "Scans", "Missed", "Not in Auto", "Memory (MB)", "Each further unit (MB)"
    table("Many units at 1 s", columns, _rows(seconds))


def _rows(seconds: float) -> Iterator[list[str]]:
    server, http, *plants = free_ports(2 + max(_COUNTS))
    with ExitStack() as stack:
        folder, files, alone = Path(stack.enter_context(tempfile.TemporaryDirectory())), [], 0.0
        for i, port in enumerate(plants):
            files.append(folder / f"tank{i}.toml")
            files[i].write_text(
                f'extends = "quadtank"\nname = "tank{i}"\nstate_dir = "state{i}"\n'
                f'plant.endpoint = "{endpoint(port)}"\nserver.endpoint = "{endpoint(server)}"\n'
                f"http.port = {http}\n"
            )
            plant = stack.enter_context(started("plant", files[i], "--speed=5", "--wait"))
            wait_for(lambda port=port: listens(port), plant, 0.1)
        for count in _COUNTS:
            with started("run", *files[:count], "--speed=5") as service:
                wait_for(lambda n=count: len(values(scrape(http), "scans_total")) == n, service)
                end = time.monotonic() + seconds
                while (samples := scrape(http)) and time.monotonic() < end:
                    time.sleep(1)
                memory = megabytes(service)
            alone = alone or memory
            yield [
                str(count),
                *(
                    f"{sum(values(samples, n)):,.0f}"
                    for n in ("scans_total", "scan_overruns_total")
                ),
                str(count - values(samples, "mode").count(3)),
                f"{memory:.0f}",
                f"{(memory - alone) / (count - 1):.1f}" if count > 1 else "",
            ]
