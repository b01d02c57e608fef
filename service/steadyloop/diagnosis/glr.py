"""Detection, isolation and the guard, scan by scan.

One observer follows the plant with the faults that stand. When its innovations fail a detection
test, the last few windows are searched for a further change: a new fault, a new size, or a repair.
That search gets a fixed budget of work a scan. A change that explains the data and has no rival
joins the story. A deviation that outlasts a window with no such change is `unanticipated`; unknown
disturbances then absorb it, and once a window it is checked whether they are still needed.
"""

import math
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from steadyloop.diagnosis.detection import Thresholds, misfit, significance_for, statistics
from steadyloop.diagnosis.fault_observer import (
    Absorb,
    Edit,
    FaultObserver,
    Record,
    Repair,
    Story,
    innovations,
)
from steadyloop.diagnosis.finding import UNANTICIPATED, Fault, Finding, Verdict
from steadyloop.diagnosis.identifiability import Observability, decoys
from steadyloop.diagnosis.isolation import Explanation, Isolation, Search, Work, retold
from steadyloop.diagnosis.profiles import EARLIER
from steadyloop.diagnosis.ruling import Judge, Outcome, Ruling
from steadyloop.estimation.interface import Sample
from steadyloop.estimation.tracker import FilterChoice
from steadyloop.model.process import Process

MEMORY_WINDOWS = 3

_LOOKS_TO_AGREE = 2  # before `unanticipated` is raised or cleared
_DOUBTFUL_WINDOWS = 5
_TRIAL_WINDOWS = 5
_PROVING_WINDOWS = 2
_FADED = 2.0  # standard deviations from no fault


@dataclass(frozen=True)
class GlrSettings:
    """`risk` is the chance of a false alarm in a scan; `drift` and `walks` are sd a sample."""

    window: int
    risk: float
    choice: FilterChoice
    steps_per_scan: int = 100
    guard: bool = True
    abrupt: bool = False
    drift: Mapping[str, float] = field(default_factory=dict)
    walks: Mapping[str, float] = field(default_factory=dict)
    drifting: Collection[str] = ()  # the biases that are expected to drift


@dataclass
class _Case:
    """An open investigation. Times count samples."""

    opened: int
    next_look: int
    alarmed: int = 0
    sharp: int = 0  # alarms of the last window alone
    unexplained: int = 0
    ruling: Ruling = field(default_factory=lambda: Ruling(Outcome.NOTHING))


class GlrBank:
    def __init__(self, process: Process, faults: Sequence[Fault], settings: GlrSettings) -> None:
        self._faults, self._settings, self._window = faults, settings, settings.window
        extra = decoys(process, faults) if settings.guard else []
        self._decoys = range(len(faults), len(faults) + len(extra))
        self._observability = Observability(process, faults)
        self._observer = FaultObserver(
            process,
            [*faults, *extra],
            settings.choice,
            settings.window,
            settings.drift,
            {**{fault.name: 0.0 for fault in faults if settings.abrupt}, **settings.walks},
        )
        self._records: deque[Record] = deque(maxlen=MEMORY_WINDOWS * settings.window)
        self._recent = np.zeros((2, MEMORY_WINDOWS * settings.window, len(process.sensors)))
        self._significance = significance_for(
            settings.risk, 2 * max(len(faults), 1) * settings.window
        )
        self._stuck = frozenset(i for i, fault in enumerate(faults) if fault.kind == "stuck")
        self._drifting = [i for i, fault in enumerate(faults) if fault.name in settings.drifting]
        self._story: Story | None = None
        self._now = self._settled_at = self._next_review = self._next_hint = self._quiet_reviews = 0
        self._case: _Case | None = None
        self._job: Work[None] | None = None
        self._thresholds = Thresholds(math.inf, math.inf, math.inf)
        self._pending: list[Edit] = []
        self._sizes: dict[int, float] = {}
        self._onsets: dict[int, int] = {}
        self._on_trial_until: dict[int, int] = {}
        self._faded: dict[int, int] = {}
        self._gains: dict[int, float] = {}
        self._jumps: dict[str, int] = {}
        self._misfit = math.nan
        self._proven = False

    def step(self, sample: Sample, thresholds: Thresholds, hint: bool = False) -> Verdict:
        """Take in a sample. `hint` means that another method sees a fault that does not stand."""
        self._now += 1
        self._thresholds, self._jumps = thresholds, {}
        self._follow(sample)
        energy = mean = math.nan
        if self._records and self._now >= self._settled_at:
            energy, mean = statistics(*self._recent[:, -self._window :])
            sharp = energy > thresholds.energy or mean > thresholds.mean
            mean = max(mean, statistics(*self._recent)[1])
            self._plan(sharp or mean > thresholds.mean, sharp, hint)
            self._work()
            quiet = self._case is None and not self._records[-1].after.absorbing
            self._proven |= quiet and len(self._records) >= _PROVING_WINDOWS * self._window
        if self._story:
            self._update_sizes(self._story)
        tests = {"energy": (energy, thresholds.energy), "mean": (mean, thresholds.mean)}
        investigating = self._case is not None and self._case.alarmed > 0
        return Verdict(self._findings(sample), tests, self._jumps, investigating)

    def restore(self, name: str, magnitude: float) -> None:
        """Before the first sample: take a fault to stand, with this magnitude."""
        if name == UNANTICIPATED:
            self._pending.append(Absorb(on=True))
            self._next_review = MEMORY_WINDOWS * self._window
        self._sizes |= {i: magnitude for i, fault in enumerate(self._faults) if fault.name == name}

    def clear(self, name: str) -> None:
        """Take a fault as repaired. If it is not, it will be found again."""
        if name == UNANTICIPATED:
            self._pending.append(Absorb(on=False))
        self._pending += [Repair(i) for i in self._sizes if self._faults[i].name == name]
        self._case = self._job = None

    def _follow(self, sample: Sample) -> None:
        edits, self._pending = tuple(self._pending), []
        record = self._story and self._observer.advance(self._story, sample, edits)
        if record:
            self._records.append(record)
            self._story = record.after
            self._recent[:, :-1] = self._recent[:, 1:]
            self._recent[:, -1] = record.innovation.whitened, record.innovation.present
            return
        last = self._story or self._observer.recalled(
            {i: size - self._nominal(i, sample) for i, size in self._sizes.items()}
        )
        self._story = self._observer.start(sample, last) or self._story
        self._pending = [*edits]
        self._records.clear()
        self._recent.fill(0.0)
        self._case = self._job = None
        self._settled_at = self._now + self._window

    def _plan(self, alarm: bool, sharp: bool, hint: bool) -> None:
        now = self._now
        if self._case is None and (alarm or (hint and now >= self._next_hint)):
            self._case, self._job = _Case(now, now), None
            self._next_hint = now + self._window
        if case := self._case:
            case.alarmed += alarm
            case.sharp += sharp
            if self._job is None and now >= case.next_look:
                self._job = self._investigate(case, alarm)
        elif self._job is None and self._records[-1].after.absorbing and now >= self._next_review:
            self._job = self._review()

    def _work(self) -> None:
        spent = 0.0
        while self._job and spent < self._settings.steps_per_scan:
            try:
                spent += next(self._job)
            except (StopIteration, np.linalg.LinAlgError):
                self._job = None

    def _investigate(self, case: _Case, alarm: bool) -> Work[None]:
        records, taken = list(self._records), self._now
        case.next_look = taken + min(1 + (taken - case.opened) // 4, self._window)
        standing = records[-1].after.standing
        on_trial = [i for i in standing if case.opened < self._on_trial_until.get(i, 0)]
        stuck = {self._faults[i].slot for i in self._stuck if i in standing}
        search = Search(
            [i for i, fault in enumerate(self._faults) if i in standing or fault.slot not in stuck],
            self._decoys,
            self._stuck.intersection(on_trial),  # one that follows its command was never stuck
            self._observability,
            self._significance,
            pairs=self._settings.guard,
            abrupt=self._settings.abrupt,
        )
        isolation = Isolation(self._observer, records, search)
        found = (yield from isolation.explanations()) if search.faults else []
        guard = self._thresholds.guard if self._settings.guard else None
        judge = Judge(
            self._faults, self._window, self._significance, guard, self._drifting, self._proven
        )
        ruling = case.ruling = judge.rule(records, isolation.energy, found)
        self._misfit = ruling.misfit
        for fit in found:
            if len(fit.changes) == 1 and fit.changes[0].fault not in standing:
                self._gains[fit.changes[0].fault] = isolation.energy - fit.energy

        if ruling.outcome is Outcome.EXPLAINED and ruling.best:
            self._adopt(records, taken, isolation.edits(ruling.best.changes, lasting=True))
            self._note(ruling.best, ruling.overwhelming, isolation.energy, records, taken)
        elif ruling.outcome in (Outcome.EARLY, Outcome.TIED):
            case.unexplained = 0
            if 0 < ruling.wait <= 2 * (self._now - taken + 1):  # be free when that time comes
                case.next_look = taken + ruling.wait
        else:
            case.unexplained += 1
            lasting = case.alarmed > _DOUBTFUL_WINDOWS * self._window or (
                case.sharp > self._window and ruling.outcome is not Outcome.DOUBTFUL
            )
            if lasting and alarm and case.unexplained >= _LOOKS_TO_AGREE and self._beyond_guard():
                # A recent verdict may have been the first sign of this, so it is withdrawn.
                onset = max(case.opened - self._window - (taken - len(records) + 1), 0)
                withdrawn: list[Edit] = [Repair(i) for i in on_trial]
                edits = {onset: [*withdrawn, Absorb(on=True)]}
                edits.setdefault(len(records) - 1, []).extend(withdrawn)
                self._adopt(records, taken, edits)
                self._quiet_reviews = 0
                self._next_review = self._now + MEMORY_WINDOWS * self._window
            elif not alarm and (ruling.outcome is Outcome.NOTHING or records[-1].after.absorbing):
                self._case = None

    def _beyond_guard(self) -> bool:
        """What the guard would let an explanation leave is no fault of its own, either."""
        spans = self._recent, self._recent[:, -self._window :]
        return any(misfit(s[0], s[1], self._thresholds.guard, self._window) > 1 for s in spans)

    def _note(
        self,
        best: Explanation,
        overwhelming: bool,
        energy: float,
        records: list[Record],
        taken: int,
    ) -> None:
        """Keep the evidence and the onset of each change that has just been adopted."""
        for change in sorted(best.changes, key=lambda change: change.onset):
            i, onset = change.fault, taken - len(records) + 1 + change.onset
            if i not in records[-1].after.standing:
                self._gains[i] = energy - best.energy
                doubt = i in self._stuck or not overwhelming
                self._on_trial_until[i] = self._now + doubt * _TRIAL_WINDOWS * self._window
                if change.onset != EARLIER:
                    self._onsets.setdefault(i, onset)
            if change.onset != EARLIER and change.shape != "ramp":
                self._jumps[self._faults[i].name] = self._now - onset

    def _review(self) -> Work[None]:
        """See whether the records are explained without the unknown disturbances."""
        records, taken = list(self._records), self._now
        self._next_review = self._now + self._window
        edits: dict[int, list[Edit]] = {
            k: [Absorb(on=False)]
            for k, r in enumerate(records)
            if k == 0 or Absorb(on=True) in r.edits
        }
        plain = yield from retold(self._observer, records, edits)
        settled = plain[len(plain) // MEMORY_WINDOWS :] if plain else None
        self._misfit = (
            misfit(*innovations(settled), self._thresholds.guard, self._window)
            if settled
            else math.inf
        )
        self._quiet_reviews = self._quiet_reviews + 1 if self._misfit <= 1 else 0
        if self._quiet_reviews >= _LOOKS_TO_AGREE:
            self._adopt(records, taken, edits)

    def _adopt(self, looked_at: list[Record], taken: int, edits: dict[int, list[Edit]]) -> None:
        """Make `edits` part of the story, up to the samples that have come since `taken`."""
        newer = list(self._records)[len(self._records) - (self._now - taken) :]
        records = [*looked_at, *newer]
        records[min(edits) :] = self._observer.retell(records, edits)
        self._case = None
        if len(records) == len(looked_at) + self._now - taken:
            self._records = deque(records, self._records.maxlen)
            self._story = records[-1].after
            self._recent[:, -len(self._records) :] = innovations(self._records)

    def _update_sizes(self, story: Story) -> None:
        before, self._sizes = self._sizes, {}
        for i in story.standing:
            if self._settings.abrupt and (merge := self._observer.cancelling(story, i)):
                self._pending.append(merge)
                continue
            size, spread = self._observer.size(story, i)
            faded = i not in self._stuck and abs(size) < _FADED * spread
            if i in before or not faded:  # one wild reading is a step and its undoing
                self._sizes[i] = size
            self._faded[i] = self._faded.get(i, 0) + 1 if faded and self._case is None else 0
            if self._faded[i] >= self._window:
                self._pending.append(Repair(i))
                self._faded[i] = 0
        self._onsets = {i: onset for i, onset in self._onsets.items() if i in story.standing}

    def _nominal(self, i: int, sample: Sample) -> float:
        """What a fault's magnitude has in it besides its size."""
        return float(sample.w[self._faults[i].slot]) if self._faults[i].kind == "change" else 0.0

    def _findings(self, sample: Sample) -> dict[str, Finding]:
        suspects = self._case.ruling.suspects if self._case else frozenset()
        findings = {}
        for i, fault in enumerate(self._faults):
            active = i in self._sizes
            size = self._sizes[i] + self._nominal(i, sample) if active else 0.0
            gain = self._gains.get(i, 0.0) if active or self._case else 0.0
            age = self._now - self._onsets.get(i, math.nan) if active else math.nan
            findings[fault.name] = Finding(
                active, size, gain, self._significance, i in suspects, age
            )
        absorbing = bool(self._story and self._story.absorbing) or Absorb(on=True) in self._pending
        left = self._misfit if absorbing or self._case else math.nan
        return findings | {UNANTICIPATED: Finding(absorbing, 0.0, left, 1.0)}
