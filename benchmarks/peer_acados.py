"""Drives acados_worker.py, where ACADOS_PYTHON names a Python that has comma-deps-acados."""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from problems import Problem, Step, closed_loop
from steadyloop.model.arrays import Array

_PROBE = """import acados as a, importlib.metadata as m
print(m.version('comma-deps-acados'), a.DIR, a.TERA_PATH, a.TEMPLATE_DIR, a.LIB_DIR, sep='\\n')"""
_VARIABLES = ("ACADOS_SOURCE_DIR", "TERA_PATH", "ACADOS_PYTHON_INTERFACE_PATH", "LD_LIBRARY_PATH")


class Acados:
    def __init__(self, worker: subprocess.Popen[str], version: str, log: Path) -> None:
        self._worker, self.version, self._log = worker, version, log

    def closed_loop(self, problem: Problem) -> tuple[Array, float]:
        def aim(setpoint: Array) -> Step:
            return lambda x, now: self._ask([[*x, *now], setpoint.tolist()])

        _, cost = closed_loop(problem, aim)
        return self._ask(None), cost

    def _ask(self, message: object) -> Array:
        print(json.dumps(message), file=self._worker.stdin, flush=True)
        if not (answer := self._worker.stdout.readline()):
            raise RuntimeError(f"acados failed:\n{self._log.read_text()[-2000:]}")
        return np.array(json.loads(answer))


@contextmanager
def acados_for(problem: Problem) -> Iterator[Acados | None]:
    if not (python := os.environ.get("ACADOS_PYTHON")):
        yield None
        return
    python, process = os.path.abspath(python), problem.spec.process
    version, *places = subprocess.check_output([python, "-c", _PROBE], text=True).splitlines()
    description = {
        "parameters": problem.spec.parameters,
        "sample_time_s": process.sample_time_s,
        "horizon": problem.spec.config.controller.prediction_horizon,
        "weights": problem.per_output("Tuning.{}_weight").tolist(),
        "move_weights": problem.per_input("Tuning.{}_move_weight").tolist(),
        "limits": [process.input_low.tolist(), process.input_high.tolist()],
        "start": [*problem.start, *process.w_nominal[process.inputs]],
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        Path(folder, "log").open("w") as log,
        subprocess.Popen(
            [python, Path(__file__).with_name("acados_worker.py").absolute()],
            cwd=folder,
            env=os.environ | dict(zip(_VARIABLES, places, strict=True)),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        ) as worker,
    ):
        print(json.dumps(description), file=worker.stdin, flush=True)
        yield Acados(worker, version, Path(log.name))
