"""When its limits conflict, the Shell fractionator rests where linear programmes say it can."""

import numpy as np
import pytest
from pytest import approx

from support.ranks import least_violations
from support.units import Run, event, scenario, unit

GAINS = np.array([[4.05, 1.77, 5.88], [5.39, 5.72, 6.90], [4.38, 4.42, 7.20]])
TAGS, HOUR = ("y1", "y2", "y7"), 3600
WRONG = np.array([[-0.1, 0.1, -0.1], [-0.1, -0.1, 0.1], [0.1, -0.1, 0.1]])


def rest(ranks, y7_low, errors, hours=16):
    """How far each variable comes to rest outside its limits, and how far it must."""
    mismatch = ", ".join(
        f"{y}_u{j + 1}_gain={errors[i, j]}" for i, y in enumerate(TAGS) for j in range(3)
    )
    ranked = (f"controlled.{tag}.rank={rank}" for tag, rank in zip(TAGS, ranks, strict=True))
    spec = unit("shell", f"simulator.mismatch={{{mismatch}}}", *ranked)
    run = Run(spec, scenario(hours * HOUR, event("low_limit", "y7", y7_low)))
    assert run.result["scans_by_mode"].keys() == {"Auto"}
    low, high = np.array([-0.5, -0.5, y7_low]), np.array([0.5, 0.5, 2])
    y = np.array([run.true(tag)[-45:].mean() for tag in TAGS])
    least = least_violations(GAINS * (1 + errors), low, high, ranks, (-0.5, 0.5))
    return np.abs(y - y.clip(low, high)), least


@pytest.mark.parametrize(
    ("ranks", "errors"),
    [((2, 3, 1), 0 * WRONG), ((2, 3, 1), WRONG), ((1, 2, 3), WRONG)],
    ids=["as shipped", "a wrong model", "other ranks"],
)
def test_only_the_lowest_rank_gives_way(ranks, errors):
    outside, least = rest(ranks, 1.3, errors)
    assert least.max() > 0.2
    assert outside == approx(least, abs=0.015)


def test_both_loads_are_rejected():
    run = Run(
        unit("shell"),
        scenario(10 * HOUR, *(event("parameter", d, 0.5, HOUR) for d in ("d1", "d2"))),
    )
    assert [*run.true("y1")[-20:], *run.true("y2")[-20:]] == approx([0] * 40, abs=0.04)


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(12))
def test_the_first_rank_is_kept_in_any_order_and_with_any_gains_within_ten_percent(seed):
    """Errors of this size can hide which way an input helps a lower rank, so it is not judged."""
    rng = np.random.default_rng(seed)
    ranks, errors = rng.permutation(3) + 1, rng.uniform(-0.1, 0.1, (3, 3))
    outside, _ = rest(ranks, 1.5, errors, hours=24)
    assert outside[ranks == 1] < 0.01
