"""The steady-state target as it is shown: for each tag, its value and what its limit does to it."""

import math
from enum import IntEnum
from typing import NamedTuple

from steadyloop.config.spec import UnitSpec
from steadyloop.scan.types import ScanOutputs

_AT_LIMIT = 1e-5  # of a span; the target is solved to about a hundredth of this


class Binding(IntEnum):
    LOW = -1
    NONE = 0
    HIGH = 1


class TagTarget(NamedTuple):
    """`given_up` is how far the target is outside the limit. With no target, numbers are NaN."""

    value: float = math.nan
    binding: Binding = Binding.NONE
    given_up: float = math.nan
    price: float = math.nan


LEAVES = ("Target", "BindingLimit", "GivenUp", "ShadowPrice")
"""The nodes of a `TagTarget`. An input has no `GivenUp`, as its limits are hard."""


def tag_targets(spec: UnitSpec, outputs: ScanOutputs) -> dict[str, TagTarget]:
    """For each input, and then each controlled variable."""
    tags, heading, settings = (
        [*spec.inputs, *spec.config.controlled],
        outputs.heading,
        outputs.settings,
    )
    if len(heading.values) != len(tags):  # also a journal's earlier run, with other tags
        return dict.fromkeys(tags, TagTarget())
    targets = {}
    for tag, value, low, high, price in zip(tags, *heading[1:], strict=True):
        near, key = _AT_LIMIT * spec.tags[tag].span, f"{spec.groups[tag]}.{tag}"
        below, above = low - value, value - high
        pinned = (
            tag in spec.inputs and low == high and settings[f"{key}.Low"] < settings[f"{key}.High"]
        )
        if pinned or max(below, above) < -near:
            targets[tag] = TagTarget(value, Binding.NONE, 0.0, 0.0)
            continue
        # `low` and `high` may have a margin, and giving that up leaves the limit itself whole.
        outside = max(settings[f"{key}.Low"] - value, value - settings[f"{key}.High"])
        binding = Binding.HIGH if above >= below else Binding.LOW
        targets[tag] = TagTarget(value, binding, outside if outside > near else 0.0, price)
    return targets
