"""Isolation by nonlinear GLR: which fault, from when and of what size, best explains the records.

    min over size and onset of J = sum of innovation' S^-1 innovation

Every listed fault is fitted by its linear signature. Each one that explains a fair share is then
run as an observer of its own, and fitted again along that run until the fit stops improving. Two
changes at once are tried where they gain enough to pay for the second.

The functions here are generators that yield the work done, in observer steps, so that the caller
can spread it over scans.
"""

import math
from collections.abc import Collection, Generator, Sequence
from dataclasses import dataclass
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
from steadyloop.diagnosis.identifiability import Observability
from steadyloop.diagnosis.profiles import EARLIER, Change, Profiles
from steadyloop.diagnosis.signatures import Signatures
from steadyloop.model.arrays import Array

T = TypeVar("T")
Work = Generator[float, None, T]

_FAIR_SHARE = 0.5  # of what the best candidate explains
_MOST_SINGLES = 4
_MOST_LEADS = 2  # singles that are paired with every other fault
_MOST_PAIRS = 2
_MOST_DECOYS = 1
_MOST_RUNS = 4
_WORTH_A_RUN = 3.0  # energy
# Work is counted in observer steps.
_JACOBIAN_WORK = 0.5
_FIT_SIZE = 50_000  # records^2 * sensors at which a fit costs one step
_FIRST_FIT = 6.0  # a fault's first fit also works out its signatures
_KEPT_SPREAD = 5.0  # standard errors
_LARGEST_OFFSET = 2.0  # of its span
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


@dataclass(frozen=True)
class Search:
    """What to look for, by number: `faults`, of which `fixed` keep their size, and `decoys`."""

    faults: Sequence[int]
    decoys: Sequence[int]
    fixed: Collection[int]
    observability: Observability
    significance: float
    pairs: bool = True
    abrupt: bool = False


class Isolation:
    """One look at `records`."""

    def __init__(self, observer: FaultObserver, records: Sequence[Record], search: Search) -> None:
        self._observer, self._records, self._search = observer, records, search
        self._significance = search.significance
        self._profiles = Profiles(observer, records, search.fixed, search.abrupt)
        self._misled: dict[int, Array] = {}
        self._fit_work = len(records) ** 2 * len(records[0].sample.y) / _FIT_SIZE
        self.energy = _energy(records)
        """J with no change at all."""

    def explanations(self) -> Work[list[Explanation]]:
        """Each fault's best explanation, and the best pairs; the best of all comes first."""
        search, every = self._search, [*self._search.faults, *self._search.decoys]
        signatures = yield from self._signatures(self._records, every)
        self._misled = signatures.misled
        alone = {}
        for fault in every:
            if change := signatures.best(fault):
                alone[fault] = Explanation(*signatures.fit([change]))
            yield _FIRST_FIT * self._fit_work
        singles = self._ranked([alone[fault] for fault in search.faults if fault in alone])
        found = yield from self._refine(singles, _MOST_SINGLES)
        if search.pairs and found and found[0].records is not None:
            both = []
            for rank, single in enumerate(singles[:_MOST_SINGLES]):
                [lead] = single.changes
                for other in search.faults if rank < _MOST_LEADS else [lead.fault]:
                    both += self._pair(signatures, lead, other)
                    yield 1 + 2 * self._fit_work
            # The bar is the linear fit's, since the error of linearising is in both.
            bar = min(single.energy for single in singles) - self._significance / 2
            pairs = {frozenset(c.fault for c in e.changes): e for e in reversed(self._ranked(both))}
            found += yield from self._refine(
                [e for e in pairs.values() if e.energy < bar], _MOST_PAIRS
            )
            found += [e for e in pairs.values() if e.energy >= bar and e.is_one_bent_ramp]
        if any(fit.records is not None for fit in found):
            found += yield from self._refine(
                [alone[i] for i in search.decoys if i in alone], _MOST_DECOYS
            )
        return self._ranked(found)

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
                candidates = self._profiles.of(fault)
                amount = change.size + candidates.known[change.onset + 1, candidates.column(change)]
                spread = _KEPT_SPREAD * change.error if lasting else 0.0
                here.append(Jump(fault, amount, spread, 0.0 if lasting else None, along))
            elif lasting:
                here.append(Jump(fault, 0.0, _KEPT_SPREAD * change.error, change.size))
            else:
                for later in range(k, len(self._records)):
                    edits.setdefault(later, []).append(Jump(fault, change.size))
        return edits

    def _signatures(
        self, records: Sequence[Record], faults: Sequence[int], told: Sequence[Change] = ()
    ) -> Work[Signatures]:
        for record in records:
            if "error_dynamics" not in vars(record):
                _ = record.error_dynamics
                yield _JACOBIAN_WORK
        signatures = Signatures(self._observer, self._profiles, records, faults, told)
        yield len(faults) * self._fit_work + _JACOBIAN_WORK * len(records) / 4
        return signatures

    def _pair(self, signatures: Signatures, lead: Change, other: int) -> list[Explanation]:
        one, two = self._observer.faults[lead.fault], self._observer.faults[other]
        if one.slot == two.slot and "stuck" in (one.kind, two.kind):
            return []
        partner = signatures.best(other, lead)
        again = partner and signatures.best(lead.fault, partner)
        return [Explanation(*signatures.fit([again, partner]))] if again and partner else []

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
            signatures = yield from self._signatures(records, faults, changes)
            yield _FIRST_FIT * self._fit_work * len(faults)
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
            elif fault.kind == "offset" and fault.target:
                span = process.input_high[fault.slot] - process.input_low[fault.slot]
                if abs(change.size) > _LARGEST_OFFSET * span:
                    return False
        gone = {change.fault for change in explanation.changes if change.shape == "repair"}
        named = {change.fault for change in explanation.changes} - set(self._search.decoys)
        return math.isfinite(explanation.energy) and self._search.observability.allows(
            {*standing, *named} - gone
        )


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
