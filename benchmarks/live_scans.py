"""Runs a demo and reports how its scans fit their period. Run it while nothing else does."""

import argparse
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack

from prometheus_client.parser import text_string_to_metric_families


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def scrape(port: int) -> list[tuple[str, dict[str, str], float]]:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        text = opener.open(f"http://127.0.0.1:{port}/metrics", timeout=5).read().decode()
    except OSError:
        return []
    return [s[:3] for family in text_string_to_metric_families(text) for s in family.samples]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to the demo.")
    parser.add_argument("unit")
    parser.add_argument("--scans", type=int, default=300)
    options, rest = parser.parse_known_args()
    plant, server, http = free_ports(3)
    command = [sys.executable, "-m", "steadyloop", "demo", options.unit, *rest]
    command += [f"--set=plant.endpoint=opc.tcp://127.0.0.1:{plant}", f"--set=http.port={http}"]
    command += [f"--set=server.endpoint=opc.tcp://127.0.0.1:{server}"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as demo:
        try:
            values: dict[str, float] = {}
            while values.get("scans_total", 0) < options.scans:
                if demo.poll() is not None:
                    sys.exit("the demo ended")
                time.sleep(1)
                samples = scrape(http)
                values = {name.removeprefix("steadyloop_"): value for name, _, value in samples}
        finally:
            demo.terminate()

    scans, period = values["scans_total"], values["scan_period_seconds"]
    longest = min(
        float(labels["le"])
        for name, labels, value in samples
        if name == "steadyloop_scan_duration_seconds_bucket" and value == scans
    )
    mean = values["scan_duration_seconds_sum"] / scans
    faults = [labels["fault"] for name, labels, on in samples if name.endswith("_active") and on]
    print(
        f"{scans:.0f} scans of {1000 * period:g} ms, {values['scan_overruns_total']:.0f} missed. "
        f"A scan took {mean / period:.1%} of the period on average, and at most "
        f"{longest / period:.0%}. Faults: {', '.join(faults) or 'none'}."
    )


if __name__ == "__main__":
    main()
