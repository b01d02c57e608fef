"""Runs the benchmarks of docs/performance.md. Run it while nothing else does."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import logging
import platform
from importlib import import_module

from steadyloop import logs

QUICK = ("nmpc", "ukf", "scaling", "cold", "start")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"{', '.join(QUICK)} (the default); busy, many, memory; or all"
    )
    parser.add_argument("--rounds", type=int, default=5, help="of each timed loop")
    parser.add_argument("--length", type=float, default=1.0, help="scales the three long parts")
    options = parser.parse_args()
    parts = {
        "nmpc": ("nmpc_step", "run", options.rounds),
        "ukf": ("ukf_step", "run", options.rounds),
        "scaling": ("scaling", "run", options.rounds),
        "cold": ("cold_start", "run", options.rounds),
        "start": ("long_run", "start_up"),
        "busy": ("busy_service", "run", 300 * options.length),
        "many": ("many_units", "run", 120 * options.length),
        "memory": ("long_run", "memory", round(1_000_000 * options.length)),
    }
    chosen = [*parts] if options.parts == ["all"] else options.parts or QUICK
    if unknown := [name for name in chosen if name not in parts]:
        parser.error(f"{unknown[0]!r} is not one of {', '.join(parts)}")
    if options.rounds < 1 or not options.length >= 0.01:
        parser.error("--rounds must be at least 1, and --length at least 0.01")
    logs.configure()
    logging.disable(logging.INFO)
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    if "nmpc" in chosen and not os.environ.get("ACADOS_PYTHON"):
        print("ACADOS_PYTHON is not set, so acados is left out.")
    for name in chosen:
        module, function, *arguments = parts[name]
        getattr(import_module(module), function)(*arguments)


if __name__ == "__main__":
    main()
