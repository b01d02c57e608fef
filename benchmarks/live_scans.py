"""Runs a demo and reports how its scans fit their period. Run it while nothing else does."""

import argparse

from services import addresses, free_ports, scrape, started, values, wait_for


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to the demo.")
    parser.add_argument("unit")
    parser.add_argument("--scans", type=int, default=300)
    options, rest = parser.parse_known_args()
    ports = free_ports(3)
    with started("demo", options.unit, *rest, *addresses(*ports)) as demo:
        wait_for(lambda: sum(values(scrape(ports[2]), "scans_total")) >= options.scans, demo, 1)
        samples = scrape(ports[2])

    names = "scans_total", "scan_period_seconds", "scan_duration_seconds_sum", "scan_overruns_total"
    scans, period, total, missed = (values(samples, name)[0] for name in names)
    longest = min(
        float(labels["le"])
        for name, labels, value in samples
        if name == "steadyloop_scan_duration_seconds_bucket" and value == scans
    )
    mean = total / scans
    faults = [
        labels["fault"] for name, labels, on in samples if name.endswith("fault_active") and on
    ]
    print(
        f"{scans:.0f} scans of {1000 * period:g} ms, {missed:.0f} missed. "
        f"A scan took {mean / period:.1%} of the period on average, and at most "
        f"{longest / period:.0%}. Faults: {', '.join(faults) or 'none'}."
    )


if __name__ == "__main__":
    main()
