"""Reads exports of growing length, up to a year by the minute, and prints the cost of each byte."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from steadyloop.records.reader import Reading, read_recording

TAGS = ["T1", "T2", "Q1", "Q2"]


def measure(path: Path, rows: int) -> tuple[float, float]:
    """Seconds and peak bytes, for each byte of the file."""
    times = np.datetime64("2025-01-01T00:00") + np.arange(rows)
    values = np.random.default_rng(0).uniform(0, 100, (rows, len(TAGS))).round(4).tolist()
    lines = (";".join(map(str, [t, *row])) for t, row in zip(times, values, strict=True))
    path.write_text(";".join(["Time", *TAGS]) + "\n" + "\n".join(lines))
    started = time.perf_counter()
    read_recording(path, TAGS, Reading())
    seconds = time.perf_counter() - started
    tracemalloc.start()
    read_recording(path, TAGS, Reading())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds / path.stat().st_size, peak / path.stat().st_size


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        costs = {n: measure(Path(folder) / "export.csv", n) for n in (32_850, 131_400, 525_600)}
    for rows, (seconds, memory) in costs.items():
        ratio = seconds / costs[min(costs)][0]
        print(
            f"{rows} rows: {ratio:.2f} of the first's time a byte; memory {memory:.0f} x the file"
        )


if __name__ == "__main__":
    main()
