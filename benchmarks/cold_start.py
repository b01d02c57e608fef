"""How long a unit takes to its first scan with nothing compiled, and how soon it says so."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from steadyloop.config.spec import load_unit
from tables import short, table

_UNITS = ("quadtank", "mill", "shell", str(Path(__file__).parent / "plants" / "column41"))


def run(rounds: int) -> None:
    def rows() -> Iterator[list[str]]:
        times = np.array([[_start(unit) for unit in _UNITS] for _ in range(min(rounds, 3))])
        word, whole = np.median(times, axis=0).T
        for i, unit in enumerate(_UNITS):
            figures = map(short, (word[i], whole[i], whole[i] / whole[0]))
            yield [Path(unit).name, str(len(load_unit(unit).model.states)), *figures]

    columns = "Unit", "States", "First log line (s)", "Whole (s)", "Against the first"
    table("Cold start", columns, rows())


def _start(unit: str) -> tuple[float, float]:
    """The seconds until `simulate` first logs, and until it has run one scan."""
    with tempfile.TemporaryDirectory() as folder:
        (scenario := Path(folder, "one.toml")).write_text("duration_s = 1")
        command = [sys.executable, "-m", "steadyloop", "simulate", unit, f"--scenario={scenario}"]
        environment, started = os.environ | {"STEADYLOOP_CACHE_DIR": folder}, time.perf_counter()
        with subprocess.Popen(
            command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        ) as process:
            first = process.stderr.readline()
            word = time.perf_counter() - started
            rest = process.stderr.read()
        if process.returncode:
            raise RuntimeError((first + rest).decode())
        return word, time.perf_counter() - started
