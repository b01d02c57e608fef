"""What a campaign's runs show, as the JSON result."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import dropwhile, takewhile
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from steadyloop.diagnosis.interface import UNANTICIPATED
from steadyloop.studies.evaluation.campaign import Campaign
from steadyloop.studies.evaluation.cases import (
    EARLY,
    HEALTHY,
    NOTHING,
    UNDECIDED,
    Outcome,
    delay_s,
    is_level,
    is_right,
    named_after_s,
    repair_s,
    size_error,
    stood_to_the_end,
    verdict,
)
from steadyloop.studies.evaluation.runs import Run
from steadyloop.studies.evaluation.scorecard import judgement, scores

RELIABLE = 0.8
"""The share of runs in which a size must be rightly named to count as detectable."""

_CONFIDENCE = 0.95
_DAY_S = 86400.0


def figures(campaign: Campaign, runs: Sequence[Run]) -> dict[str, Any]:
    spread, tolerant = campaign.spec.config.evaluate.mismatch, [r for r in runs if r.case.tolerant]
    exact = _of_model([run for run in tolerant if not run.case.mismatch])
    wrong = _of_model([run for run in tolerant if run.case.mismatch])
    cards = {
        "with the exact model": exact["scores"],
        f"with a model off by {100 * spread:g}%": wrong["scores"],
    }
    return {
        "version": 1,
        "unit": campaign.spec.config.name,
        "seed": campaign.seed,
        "runs": len(runs),
        "watch_s": campaign.watch_s,
        **exact,
        "mismatch": {"spread": spread, **wrong} if wrong["scores"] else None,
        "verdict": judgement(cards),
    }


def _of_model(runs: Sequence[Run]) -> dict[str, Any]:
    main, harmed = _by_truth("main", runs), [run for run in runs if _did_harm(run)]
    harmed.sort(key=lambda run: (not run.breaches, -(run.ratio or math.inf)))
    return {
        "confusion": {truth: _verdicts(group) for truth, group in main.items()},
        "faults": {truth: _of_fault(group) for truth, group in main.items() if truth != HEALTHY},
        "false_alarms": _false_alarms(main[HEALTHY]) if main else None,
        "repairs": {truth: _repairs(group) for truth, group in _by_truth("ending", runs).items()},
        "upsets": {truth: _of_upset(group) for truth, group in _by_truth("upset", runs).items()},
        "cases": {truth: _of_case(group) for truth, group in _by_truth("own", runs).items()},
        "harm": [_harm(run) for run in harmed],
        "scores": scores(runs),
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


def _by_truth(series: str, runs: Iterable[Run]) -> dict[str, list[Run]]:
    groups: dict[str, list[Run]] = {}
    for run in runs:
        if run.case.series == series:
            groups.setdefault(run.case.truth, []).append(run)
    return groups


def _verdicts(runs: Sequence[Run]) -> dict[str, int]:
    return dict(Counter(verdict(case, outcome) for case, outcome, _ in runs))


def _spread(values: Iterable[float | None], most: str = "longest") -> dict[str, float] | None:
    known = [value for value in values if value is not None]
    return {"median": float(np.median(known)), most: max(known)} if known else None


def _of_fault(runs: Sequence[Run]) -> dict[str, Any]:
    sizes = sorted({run.case.size for run in runs}, reverse=True)
    by_size = [_of_size([run for run in runs if run.case.size == size]) for size in sizes]
    reliable = [*takewhile(is_reliable, dropwhile(lambda row: not is_reliable(row), by_size))]
    tolerant = [run.outcome for run in runs if run.plain]
    plain = [run.plain for run in runs if run.plain]
    return {
        "sizes": by_size,
        "delay_s": by_size[0]["delay_s"],
        "smallest_detectable": reliable[-1]["size"] if reliable else None,
        "control_error": {"with_tolerance": _control(tolerant), "without": _control(plain)}
        if runs[0].case.faults and any(o.errors or o.ran_away for o in (*tolerant, *plain))
        else None,
    }


def is_reliable(row: Mapping[str, Any]) -> bool:
    return bool(row["named"] >= RELIABLE * row["runs"])


def _of_size(runs: Sequence[Run]) -> dict[str, Any]:
    truth, size, verdicts = runs[0].case.truth, runs[0].case.size, Counter(_verdicts(runs))
    named = [(case, outcome) for case, outcome, _ in runs if verdict(case, outcome) == truth]
    misses = _spread(size_error(*run, truth) for run in named)
    unnamed = verdicts[UNANTICIPATED] + verdicts[UNDECIDED] + verdicts[EARLY]
    return {
        "size": None if is_level(truth) else size,
        "runs": len(runs),
        "named": len(named),
        "misnamed": len(runs) - len(named) - unnamed - verdicts[NOTHING],
        "unnamed": unnamed,
        "missed": verdicts[NOTHING],
        "ran_away": sum(run.outcome.ran_away for run in runs),
        "delay_s": _spread(delay_s(*run) for run in named),
        "size_error": misses and misses["median"],
    }


def _repairs(runs: Sequence[Run]) -> dict[str, Any]:
    delays = [repair_s(case, outcome) for case, outcome, _ in runs]
    return {
        "runs": len(runs),
        "named": sum(stood_to_the_end(case, outcome) for case, outcome, _ in runs),
        "cleared": len(delays) - delays.count(None),
        "delay_s": _spread(delays),
    }


def _of_upset(runs: Sequence[Run]) -> dict[str, Any]:
    """`raised` counts the runs by all that each one raised."""
    raised = Counter(" + ".join(sorted({*run.outcome.raised})) or NOTHING for run in runs)
    right = sum(is_right(case, outcome) for case, outcome, _ in runs)
    return {"runs": len(runs), "right": right, "raised": dict(raised)}


def _of_case(runs: Sequence[Run]) -> dict[str, Any]:
    first = runs[0].case
    names = [*first.faults] or [UNANTICIPATED] * first.upset
    named = {
        name: {
            "delay_s": _spread(
                named_after_s(outcome, name, case.due.get(name, case.onset_s))
                for case, outcome, _ in runs
            ),
            "size_error": _spread((size_error(r.case, r.outcome, name) for r in runs), "worst"),
        }
        for name in names
    }
    pairs = [(run.outcome, run.plain) for run in runs if run.plain]
    errors = [(mine.errors, plain.errors) for mine, plain in pairs if mine.errors and plain.errors]
    ratios = {
        tag: _spread((mine[tag] / plain[tag] for mine, plain in errors if plain[tag]), "worst")
        for tag in (errors[0][0] if errors else ())
    }
    return _of_upset(runs) | {
        "named": named,
        "control_error": {
            "with_tolerance": _control([mine for mine, _ in pairs]),
            "without": _control([plain for _, plain in pairs]),
            "ratio": ratios,
        },
    }


def _did_harm(run: Run) -> bool:
    return run.case.paired and bool(run.harms or run.outcome.corrected)


def _harm(run: Run) -> dict[str, Any]:
    return {
        "series": run.case.series,
        "truth": run.case.truth,
        "seed": run.case.seed,
        "raised": [*dict.fromkeys(run.outcome.raised)],
        "harms": run.harms,
        "corrected": run.outcome.corrected,
        "error_ratio": run.ratio,
    }


def _control(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The RMS over the runs in which the plant did not run away."""
    kept = [outcome.errors for outcome in outcomes if outcome.errors]
    tags = kept[0] if kept else ()
    rms = {
        tag: math.hypot(*(errors[tag] for errors in kept)) / math.sqrt(len(kept)) for tag in tags
    }
    return {"rms": rms, "ran_away": sum(outcome.ran_away for outcome in outcomes)}


def _false_alarms(runs: Sequence[Run]) -> dict[str, Any]:
    raised = Counter(name for _, outcome, _ in runs for name in outcome.raised)
    days = sum(outcome.seconds for _, outcome, _ in runs) / _DAY_S
    low, high = count_bounds([len(outcome.raised) for _, outcome, _ in runs])
    return {
        "count": raised.total(),
        "by_name": dict(raised),
        "days": days,
        "per_day": raised.total() / days,
        "per_day_low": low / days,
        "per_day_high": high / days,
        "confidence": _CONFIDENCE,
        "runs": len(runs),
        "runs_with_alarm": sum(bool(outcome.raised) for _, outcome, _ in runs),
        "ran_away": sum(outcome.ran_away for _, outcome, _ in runs),
    }
