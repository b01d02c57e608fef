"""Scores `tclab` on recordings of the real rig, and prints the manual's table."""

import argparse
import csv
from pathlib import Path

from steadyloop import logs
from steadyloop.config.spec import load_unit
from steadyloop.records.reader import Reading
from steadyloop.records.samples import read_samples
from steadyloop.studies.data_replay import replay_samples
from steadyloop.studies.fit import fit_unit, prediction_errors

PATIENCE_S, PAUSE_S = 120, 300


def standing(folder: Path, run: str) -> list[set[str]]:
    """The faults that stand, second by second."""
    spec = load_unit("tclab")
    steps = replay_samples(spec, read_samples(folder / f"{run}.csv", spec, Reading()))
    return [{n for n, f in s.outputs.verdict.findings.items() if f.active} for s in steps]


def delays(folder: Path, run: str) -> list[int | None]:
    """For each event, the seconds until it was named; None if it does not count."""
    faults, result = standing(folder, run), []
    for row in csv.DictReader((folder / "fault_labels.csv").read_text().splitlines()):
        start, end = int(row.pop("start_s")), int(row.pop("end_s_excl"))
        true, seen = (
            {name for name, size in row.items() if float(size)},
            faults[start : end + PAUSE_S],
        )
        clean = true in seen[: PATIENCE_S + 1] and set().union(*seen) == true and not seen[-1]
        result.append(seen.index(true) if clean else None)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the folder tclab")
    folder, spec = parser.parse_args().folder / "tclab", load_unit("tclab")
    logs.configure()
    first, second = (read_samples(folder / f"setpoint_{i}.csv", spec, Reading()) for i in (1, 2))
    fitted = fit_unit(spec, [first], spec.config.fit.parameters, lambda _: None)
    errors = ", ".join(
        f"{t} {e:.2f} °C" for t, e in prediction_errors(spec, fitted, second).items()
    )
    print(f"| Run | Result |\n|---|---|\n| `setpoint_2`, predicted | RMS error: {errors} |")
    for run in ("fault_1", "fault_2", "fault_3"):
        found = delays(folder, run)
        seconds = ", ".join("-" if delay is None else str(delay) for delay in found)
        print(f"| `{run}` | {sum(d is not None for d in found)} of 8 events, after {seconds} s |")
    for run in ("setpoint_1", "setpoint_2", "setpoint_3", "openloop_steps"):
        print(
            f"| `{run}` | Raised: {', '.join(set().union(*standing(folder, run))) or 'nothing'} |"
        )


if __name__ == "__main__":
    main()
