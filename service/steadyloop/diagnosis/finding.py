"""What a diagnosis method reports."""

from typing import NamedTuple


class Finding(NamedTuple):
    """The standing of one fault.

    `magnitude` is 0 while the fault is not active. `statistic` is the evidence, which `threshold`
    is the bar for; it is NaN while there is none.
    """

    active: bool
    magnitude: float
    statistic: float
    threshold: float
