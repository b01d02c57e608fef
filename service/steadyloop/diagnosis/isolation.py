"""Isolation by nonlinear GLR: which fault, from when and of what size, best explains the records.

    min over size and onset of J = sum of innovation' S^-1 innovation

Every listed fault is fitted by its linear signature. Each one that explains a fair share is then
run as an observer of its own, and fitted again along that run until the fit stops improving. Two
changes at once are tried where they gain enough to pay for the second.

The functions here are generators that yield the work done, in observer steps, so that the caller
can spread it over scans.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np

from steadyloop.diagnosis.fault_observer import (
    Edit,
    FaultObserver,
    Jump,
    Record,
    Repair,
    innovations,
)
from steadyloop.diagnosis.signatures import EARLIER, Change, Profiles, Signatures
from steadyloop.model.arrays import Array

T = TypeVar("T")
Work = Generator[float, None, T]

_FAIR_SHARE = 0.5  # of what the best candidate explains
_MOST_SINGLES = 5
_MOST_PAIRS = 3
_MOST_RUNS = 4
_WORTH_A_RUN = 3.0  # energy
_SIGNATURE_WORK = 0.25  # a record's share of a signature, against an observer step
_KEPT_SPREAD = 5.0  # standard errors
_BEYOND_RANGE = 0.1  # of its span: how far out an input can stick


@dataclass(frozen=True, eq=False)
class Explanation:
    """`energy` is J over all the records; `records` are its own observer's, if that was run."""

    changes: tuple[Change, ...]
    energy: float
    records: Sequence[Record] | None = None

    @property
    def onset(self) -> int:
        return max(min(change.onset for change in self.changes), 0)

    @property
    def is_one_bent_ramp(self) -> bool:
        one_fault = len({change.fault for change in self.changes}) < len(self.changes)
        return one_fault and any(change.shape == "ramp" for change in self.changes)

    def score(self, significance: float) -> float:
        """Lower is better. Each change must pay for itself."""
        return self.energy + sum(significance + change.handicap for change in self.changes)


class Isolation:
    """One look at `records`, for changes in the faults with these numbers."""

    def __init__(
        self,
        observer: FaultObserver,
        records: Sequence[Record],
        faults: Sequence[int],
        significance: float,
    ) -> None:
        self._observer, self._records, self._faults = observer, records, faults
        self._significance = significance
        self._profiles = Profiles(observer, records)
        self._misled: dict[int, Array] = {}
        self.energy = _energy(records)
        """J with no change at all."""

    def explanations(self, pairs: bool = True) -> Work[list[Explanation]]:
        """Each fault's best explanation, and the best pairs; the best of all comes first."""
        signatures = Signatures(self._observer, self._profiles, self._records, self._faults)
        self._misled = signatures.misled
        yield _SIGNATURE_WORK * len(self._records)
        alone = {fault: change for fault in self._faults if (change := signatures.best(fault))}
        found = yield from self._refine(
            [Explanation(*signatures.fit([c])) for c in alone.values()], _MOST_SINGLES
        )
        if pairs and found:
            both = []
            for first, second in combinations_with_replacement(alone, 2):
                both += self._pair(signatures, alone, first, second)
                yield 1.0
            # The bar is the linear fit's, since the error of linearising is in both.
            bar = min(signatures.fit([change])[1] for change in alone.values())
            hopeful = [pair for pair in both if pair.energy < bar - self._significance / 2]
            found += yield from self._refine(hopeful, _MOST_PAIRS)
            found += [pair for pair in both if pair.is_one_bent_ramp and pair not in hopeful]
        found = self._ranked(found)
        # A linear fit may flatter: only what an observer has confirmed can come first.
        confirmed = next((i for i, fit in enumerate(found) if fit.records is not None), 0)
        return found[confirmed : confirmed + 1] + found[:confirmed] + found[confirmed + 1 :]

    def edits(self, changes: Sequence[Change], lasting: bool) -> dict[int, list[Edit]]:
        """`changes` as edits: at fixed sizes to try them, or `lasting`, with sizes that adapt."""
        edits: dict[int, list[Edit]] = {}
        for change in sorted(changes, key=lambda change: change.onset):
            fault, k = change.fault, max(change.onset, 0)
            along = self._misled[fault] if change.onset == EARLIER else None
            here = edits.setdefault(k, [])
            if change.shape == "repair":
                here.append(Repair(fault, along))
            elif change.shape == "step":
                amount = change.size + self._profiles.steps(change)[0][change.onset + 1]
                spread = _KEPT_SPREAD * change.error if lasting else 0.0
                here.append(Jump(fault, amount, spread, 0.0 if lasting else None, along))
            elif lasting:
                here.append(Jump(fault, 0.0, _KEPT_SPREAD * change.error, change.size))
            else:
                for later in range(k, len(self._records)):
                    edits.setdefault(later, []).append(Jump(fault, change.size))
        return edits

    def _pair(
        self, signatures: Signatures, alone: dict[int, Change], first: int, second: int
    ) -> list[Explanation]:
        faults = self._observer.faults
        if faults[first].slot == faults[second].slot and "stuck" in (
            faults[first].kind,
            faults[second].kind,
        ):
            return []
        fits = []
        for lead, other in {(first, second), (second, first)}:
            partner = signatures.best(other, alone[lead])
            if partner and (again := signatures.best(lead, partner)):
                fits.append(Explanation(*signatures.fit([again, partner])))
        return self._ranked(fits)[:1]

    def _refine(self, fits: list[Explanation], most: int) -> Work[list[Explanation]]:
        fits = self._ranked(fits)
        gains = [self.energy - fit.energy for fit in fits]
        for i, gain in enumerate(gains[:most]):
            if gain >= max(_FAIR_SHARE * gains[0], self._significance / 2):
                fits[i] = yield from self._observe(fits[i].changes)
        return fits

    def _observe(self, changes: tuple[Change, ...]) -> Work[Explanation]:
        """Gauss-Newton on the sizes, with the onsets searched anew at each step."""
        best = Explanation(changes, math.inf)
        for _ in range(_MOST_RUNS):
            records = yield from retold(
                self._observer, self._records, self.edits(changes, lasting=False)
            )
            if records is None or not (energy := _energy(records)) < best.energy:
                break
            best = Explanation(changes, energy, records)
            faults = sorted({change.fault for change in changes})
            signatures = Signatures(self._observer, self._profiles, records, faults, told=changes)
            yield _SIGNATURE_WORK * len(records)
            moved = list(changes)
            for i, change in enumerate(changes):
                moved[i] = (
                    signatures.best(change.fault, moved[1 - i] if len(moved) > 1 else None)
                    or change
                )
            better = Explanation(*signatures.fit(moved))
            if better.score(0.0) > best.score(0.0) - _WORTH_A_RUN:
                break
            changes = better.changes
        return best

    def _ranked(self, found: list[Explanation]) -> list[Explanation]:
        finite = [explanation for explanation in found if self._possible(explanation)]
        return sorted(finite, key=lambda explanation: explanation.score(self._significance))

    def _possible(self, explanation: Explanation) -> bool:
        process, standing = self._observer.process, self._records[-1].after.standing
        for change in explanation.changes:
            fault = self._observer.faults[change.fault]
            if fault.kind == "stuck" and change.fault not in standing:
                low, high = process.input_low[fault.slot], process.input_high[fault.slot]
                margin = _BEYOND_RANGE * (high - low)
                if not min(low, 0.0) - margin <= change.size <= high + margin:
                    return False
        return math.isfinite(explanation.energy)


def retold(
    observer: FaultObserver, records: Sequence[Record], edits: dict[int, list[Edit]]
) -> Work[list[Record] | None]:
    """All the records, had `edits` been made; None if the observer fails on the way."""
    result = list(records[: min(edits)])
    for record in observer.retell(records, edits):
        result.append(record)
        yield 1.0
    return result if len(result) == len(records) else None


def _energy(records: Sequence[Record]) -> float:
    return float(np.sum(innovations(records)[0] ** 2))
