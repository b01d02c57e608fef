"""What a campaign's runs show, as the JSON result."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import dropwhile, takewhile
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from steadyloop.diagnosis.finding import UNANTICIPATED
from steadyloop.studies.evaluation.campaign import Campaign
from steadyloop.studies.evaluation.cases import (
    EARLY,
    HEALTHY,
    NOTHING,
    UNDECIDED,
    Case,
    Outcome,
    delay_s,
    is_level,
    verdict,
)

RELIABLE = 0.8
"""The share of runs in which a size must be rightly named to count as detectable."""

_CONFIDENCE = 0.95
_DAY_S = 86400.0

Run = tuple[Case, Outcome]


def figures(campaign: Campaign, runs: Sequence[Run]) -> dict[str, Any]:
    exact = [run for run in runs if run[0].tolerant and not run[0].mismatch]
    wrong = [run for run in runs if run[0].mismatch]
    naive = [run for run in runs if not run[0].tolerant]
    return {
        "version": 1,
        "unit": campaign.spec.config.name,
        "seed": campaign.seed,
        "runs": len(runs),
        "watch_s": campaign.watch_s,
        "confusion": _confusion(exact),
        "faults": {
            truth: _of_fault(_of(truth, exact), _of(truth, naive)) for truth in campaign.truths
        },
        "false_alarms": _false_alarms(_of(HEALTHY, exact)),
        "mismatch": {
            "spread": campaign.spec.config.evaluate.mismatch,
            "confusion": _confusion(wrong),
            "false_alarms": _false_alarms(_of(HEALTHY, wrong)),
        }
        if wrong
        else None,
    }


def count_bounds(counts: Sequence[int]) -> tuple[float, float]:
    """Two-sided confidence bounds on the mean behind the sum of the runs' `counts`.

    They are Poisson's exact ones while no run has more than one. Several in a run may be one alarm
    that flickers, so they count as fewer and heavier events, which widens the bounds.
    """
    tail, total = (1 - _CONFIDENCE) / 2, sum(counts)
    weight = sum(count**2 for count in counts) / total if total else 1.0
    low = float(gammaincinv(total / weight, tail)) if total else 0.0
    return weight * low, weight * float(gammaincinv(total / weight + 1, 1 - tail))


def _of(truth: str, runs: Iterable[Run]) -> list[Run]:
    return [run for run in runs if run[0].truth == truth]


def _confusion(runs: Sequence[Run]) -> dict[str, dict[str, int]]:
    rows: dict[str, Counter[str]] = {}
    for case, outcome in runs:
        rows.setdefault(case.truth, Counter())[verdict(case, outcome)] += 1
    return {truth: dict(row) for truth, row in rows.items()}


def _of_fault(runs: Sequence[Run], naive: Sequence[Run]) -> dict[str, Any]:
    sizes = sorted({case.size for case, _ in runs}, reverse=True)
    by_size = [_of_size([run for run in runs if run[0].size == size]) for size in sizes]
    reliable = [*takewhile(is_reliable, dropwhile(lambda row: not is_reliable(row), by_size))]
    largest = [run for run in runs if run[0].size == sizes[0]]
    return {
        "sizes": by_size,
        "delay_s": by_size[0]["delay_s"],
        "smallest_detectable": reliable[-1]["size"] if reliable else None,
        "control_error": {"with_tolerance": _control(largest), "without": _control(naive)}
        if naive
        else None,
    }


def is_reliable(row: Mapping[str, Any]) -> bool:
    return bool(row["named"] >= RELIABLE * row["runs"])


def _of_size(runs: Sequence[Run]) -> dict[str, Any]:
    truth, size = runs[0][0].truth, runs[0][0].size
    verdicts = Counter(verdict(*run) for run in runs)
    named = [run for run in runs if verdict(*run) == truth]
    delays = [delay for run in named if (delay := delay_s(*run)) is not None]
    misses = [
        abs(outcome.magnitude - value) / size
        for case, outcome in named
        if outcome.magnitude is not None and (value := case.scenario.event[-1].value) is not None
    ]
    unnamed = verdicts[UNANTICIPATED] + verdicts[UNDECIDED] + verdicts[EARLY]
    return {
        "size": None if is_level(truth) else size,
        "runs": len(runs),
        "named": len(named),
        "misnamed": len(runs) - len(named) - unnamed - verdicts[NOTHING],
        "unnamed": unnamed,
        "missed": verdicts[NOTHING],
        "ran_away": sum(outcome.ran_away for _, outcome in runs),
        "delay_s": {"median": float(np.median(delays)), "longest": max(delays)} if delays else None,
        "size_error": float(np.median(misses)) if misses else None,
    }


def _control(runs: Sequence[Run]) -> dict[str, Any]:
    """The RMS over the runs in which the plant did not run away."""
    kept: list[Mapping[str, float]] = [outcome.errors for _, outcome in runs if outcome.errors]
    tags = kept[0] if kept else ()
    rms = {
        tag: math.hypot(*(errors[tag] for errors in kept)) / math.sqrt(len(kept)) for tag in tags
    }
    return {"rms": rms, "ran_away": len(runs) - len(kept)}


def _false_alarms(runs: Sequence[Run]) -> dict[str, Any]:
    raised = Counter(name for _, outcome in runs for name in outcome.raised)
    days = sum(outcome.seconds for _, outcome in runs) / _DAY_S
    low, high = count_bounds([len(outcome.raised) for _, outcome in runs])
    return {
        "count": raised.total(),
        "by_name": dict(raised),
        "days": days,
        "per_day": raised.total() / days,
        "per_day_low": low / days,
        "per_day_high": high / days,
        "confidence": _CONFIDENCE,
        "runs": len(runs),
        "runs_with_alarm": sum(bool(outcome.raised) for _, outcome in runs),
        "ran_away": sum(outcome.ran_away for _, outcome in runs),
    }
