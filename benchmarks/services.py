"""Starts plants and services on free loopback ports, and measures them from outside."""

import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import psutil
from prometheus_client.parser import text_string_to_metric_families

Samples = list[tuple[str, dict[str, str], float]]


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def endpoint(port: int) -> str:
    return f"opc.tcp://127.0.0.1:{port}"


def addresses(plant: int, server: int, http: int) -> list[str]:
    keys = {
        "plant.endpoint": endpoint(plant),
        "server.endpoint": endpoint(server),
        "http.port": http,
    }
    return [f"--set={key}={value}" for key, value in keys.items()]


@contextmanager
def started(*arguments: object) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, "-m", "steadyloop", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


def wait_for(
    condition: Callable[[], object], process: subprocess.Popen[bytes], every_s: float = 0.5
) -> None:
    while not condition():
        if process.poll() is not None:
            sys.exit(f"this ended with status {process.returncode}: {' '.join(process.args)}")
        time.sleep(every_s)


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def scrape(port: int) -> Samples:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        text = opener.open(f"http://127.0.0.1:{port}/metrics", timeout=30).read().decode()
    except OSError:
        return []
    return [s[:3] for family in text_string_to_metric_families(text) for s in family.samples]


def values(samples: Samples, name: str) -> list[float]:
    return [value for found, _, value in samples if found == f"steadyloop_{name}"]


def megabytes(process: subprocess.Popen[bytes]) -> float:
    """Of a process and its children, with the pages that they share counted once."""
    parent = psutil.Process(process.pid)
    return sum(p.memory_full_info().pss for p in (parent, *parent.children())) / 1e6
