"""Runs the NMPC solve beside the scan, so that the scan can give up on it."""

import queue
import threading
from collections.abc import Callable

import numpy as np

from steadyloop.control.nmpc import Plan
from steadyloop.scan.ladder import SolveLate

Job = Callable[[], Plan | None]


class SolverThread:
    """While a solve that missed its deadline runs on, each later one is late without starting."""

    def __init__(self, deadline_s: float) -> None:
        self._deadline_s = deadline_s
        self._jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[Plan | Exception | None] = queue.SimpleQueue()
        self._abandoned = False
        threading.Thread(target=self._work, daemon=True).start()

    def run(self, job: Job) -> Plan | None:
        try:
            if self._abandoned:
                self._results.get_nowait()
            self._jobs.put(job)
            self._abandoned = True
            result = self._results.get(timeout=self._deadline_s)
        except queue.Empty:
            raise SolveLate from None
        self._abandoned = False
        if isinstance(result, Exception):
            raise result
        return result

    def _work(self) -> None:
        np.seterr(all="ignore")
        while True:
            job = self._jobs.get()
            try:
                self._results.put(job())
            except Exception as error:
                self._results.put(error)
