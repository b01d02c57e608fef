"""Generates a unit's cases from its faults, its unlisted upsets and the user's scenarios.

Each fault starts at its largest size, which is halved until most runs notice nothing. Every case
draws from a generator of its own, so no result depends on the order or the place of the runs.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from steadyloop.config.checks import unknown
from steadyloop.config.spec import UnitSpec
from steadyloop.errors import InputError
from steadyloop.studies.evaluation.cases import (
    HEALTHY,
    NOTHING,
    Case,
    Outcome,
    Series,
    level_name,
    nominal_level,
    verdict,
)
from steadyloop.studies.evaluation.catalogue import Catalogue
from steadyloop.studies.evaluation.runs import with_twins
from steadyloop.studies.evaluation.truth import fault_name, true_faults
from steadyloop_sim.scenario import OPERATOR_KINDS, Event, Scenario

_SHORTEST_WINDOW = 20  # samples
_SETTLE_WINDOWS, _WATCH_WINDOWS = 2, 6
_SETTLE_AVERAGES, _WATCH_AVERAGES = 1, 3  # of a classifier
_A_WHILE = 0.5  # of the time that a run is watched: how long a ramp takes, or a passing fault lasts
_MOST_SCANS = 10_000_000


class _Story(NamedTuple):
    events: list[Event]
    onset_s: float
    duration_s: float
    size: float = 0.0
    upset: bool = False


class Campaign:
    """`healthy` is normal operation. With `only` or `own`, just those faults and scenarios are run.

    Attributes:
        truths: The names of what is run, in each series.
    """

    def __init__(
        self,
        spec: UnitSpec,
        healthy: Scenario,
        seed: int,
        only: Sequence[str],
        own: Mapping[str, Scenario] | None = None,
    ) -> None:
        self.spec, self.seed, self._config = spec, seed, spec.config.evaluate
        self._healthy, self._own, self._catalogue = healthy, own or {}, Catalogue(spec)
        self._faults, classifier = self._catalogue.faults, spec.config.classifier
        others = [x for x in classifier.levels if x != nominal_level(spec)] if classifier else []
        self._levels = {level_name(spec, level): level for level in others}
        self.truths = self._choose(only)
        for event in healthy.event if self.truths["main"] else ():
            if not self._catalogue.is_normal(event):
                raise InputError(
                    f"--scenario: it is to be normal operation, but {event.when()}, "
                    f"{event.describe()}, which is a fault"
                )
        self.identity = repr((self.truths, seed, self._config, healthy, self._own))
        self.settle_s, self.watch_s = self._times()
        self._batch = cache(self._make_batch)

    def _choose(self, only: Sequence[str]) -> dict[Series, list[str]]:
        listed, upsets = [*self._faults, *self._levels], [*self._catalogue.upsets]
        if not (listed or self._own):
            raise self.spec.error("diagnosis", "there is nothing to evaluate: no fault is listed")
        known = [*listed, *upsets]
        for key, cause in unknown("--fault", only, "a listed fault, level or upset", known):
            raise InputError(f"{key}: {cause}")
        chosen = only or ([] if self._own else known)
        return {
            "main": [name for name in listed if name in chosen] + [HEALTHY] * bool(chosen),
            "ending": [name for name in self._faults if name in chosen],
            "upset": [name for name in upsets if name in chosen],
            "own": [*self._own],
        }

    def cases(self, known: Mapping[str, Outcome]) -> list[Case]:
        """All that is to be run, as far as the outcomes that are `known`, by key, decide it."""
        tolerant = (
            case
            for series, truths in self.truths.items()
            for truth in truths
            for case in self._of(series, truth, known)
        )
        return [*with_twins(tolerant, known)]

    def _of(self, series: Series, truth: str, known: Mapping[str, Outcome]) -> Iterator[Case]:
        sizes = self._config.sizes if series == "main" and truth in self._faults else 1
        for halvings in range(sizes):
            batch = self._batch(series, truth, halvings)
            yield from batch
            outcomes = [(case, known.get(case.key)) for case in batch if not case.mismatch]
            verdicts = [outcome and verdict(case, outcome) for case, outcome in outcomes]
            if None in verdicts or 2 * verdicts.count(NOTHING) > len(verdicts):
                return

    def _make_batch(self, series: Series, truth: str, halvings: int) -> list[Case]:
        """All but the smaller sizes are also run with a wrong model."""
        config = self._config
        count = {
            "main": config.healthy_runs if truth == HEALTHY else config.repeats,
            "ending": config.ending_repeats,
            "upset": config.upset_repeats,
            "own": config.repeats,
        }[series]
        both = not halvings and config.mismatch and self._catalogue.leeway
        return [
            self.case(series, truth, repeat, mismatched, halvings)
            for mismatched in ((False, True) if both else (False,))
            for repeat in range(count)
        ]

    def case(
        self, series: Series, truth: str, repeat: int, mismatched: bool, halvings: int = 0
    ) -> Case:
        """With and without mismatch, a repeat has the same noise and the same onset."""
        name = PurePath(truth).stem if series == "own" else truth
        stream = zlib.crc32((name if series == "main" else f"{series} {name}").encode())
        rng = np.random.default_rng([self.seed, stream, halvings, repeat])
        seed, onset_s = int(rng.integers(2**31)), round(self.settle_s * rng.uniform(1, 2), 6)
        leeway = self._catalogue.leeway
        errors = self._config.mismatch * rng.standard_normal(len(leeway)).clip(-3, 3)
        drawn = zip(leeway.items(), errors, strict=True)
        mismatch = {name: float(e * share) for (name, share), e in drawn if mismatched}
        # An upset is often run only once, so the first sign varies from one upset to the next.
        sign = (-1) ** (repeat + (stream + self.seed if series == "upset" else 0))
        story = self._story(series, truth, sign / 2**halvings, onset_s)
        events = [_in_wrong_plant(event, mismatch) for event in story.events]
        scenario = Scenario(duration_s=story.duration_s, event=events)
        return Case(
            truth=truth,
            size=story.size,
            onset_s=story.onset_s,
            scenario=scenario,
            seed=seed,
            mismatch=mismatch,
            series=series,
            halvings=halvings,
            faults=true_faults(self.spec, self._faults, scenario, mismatch),
            upset=story.upset,
        )

    def _story(self, series: Series, truth: str, share: float, onset_s: float) -> _Story:
        """`share` is of the largest size, and has the sign."""
        catalogue, level = self._catalogue, nominal_level(self.spec)
        usual, end_s = self._level_events(level, 0.0, None), onset_s + self.watch_s
        a_while_s = _A_WHILE * self.watch_s
        if series == "own":
            story = self._delayed(self._own[truth], onset_s - self.settle_s)
            return story._replace(events=usual + story.events)
        if series == "upset":
            upset = catalogue.upsets[truth]
            event = catalogue.upset_event(upset, share, onset_s, a_while_s)
            return _Story([*usual, event], onset_s, end_s, upset.size, upset=True)
        if truth == HEALTHY:
            return _Story(usual + self._healthy.event, 0.0, self._healthy.duration_s)
        if truth in self._levels:
            events = self._level_events(level, 0.0, onset_s)
            events += self._level_events(self._levels[truth], onset_s, None)
            return _Story(events, onset_s, end_s)
        step = share * catalogue.largest(self._faults[truth])
        until_s = onset_s + a_while_s if series == "ending" else None
        event = catalogue.fault_event(self._faults[truth], step, onset_s, until_s)
        return _Story([*usual, event], onset_s, (until_s or onset_s) + self.watch_s, abs(step))

    def _delayed(self, scenario: Scenario, delay_s: float) -> _Story:
        """A user's scenario, put off. What is there from the start stays there."""
        events = [
            event.model_copy(
                update={
                    "at_s": event.at_s and event.at_s + delay_s,
                    "until_s": event.until_s and event.until_s + delay_s,
                }
            )
            for event in scenario.event
            if event.at_s < scenario.duration_s
        ]
        troubles = [
            event
            for event in events
            if event.kind not in OPERATOR_KINDS
            and not (event.kind == "parameter" and event.target in self.spec.disturbances)
        ]
        onset_s = min((event.at_s for event in troubles), default=0.0)
        upset = any(fault_name(event) not in self._faults for event in troubles)
        # A scan must follow the onset, for there to be an error to compare.
        end_s = max(scenario.duration_s + delay_s, onset_s + self.spec.config.sample_time_s)
        return _Story(events, onset_s, end_s, upset=upset)

    def _level_events(self, level: float | None, at_s: float, until_s: float | None) -> list[Event]:
        if (c := self.spec.config.classifier) is None:
            return []
        drawn = {"spread": c.spread, "hold_s": max(c.hold_s, self.spec.config.sample_time_s)}
        return [
            Event(
                at_s=at_s,
                until_s=until_s,
                kind="parameter",
                target=c.parameter,
                value=level,
                **drawn,
            )
        ]

    def _times(self) -> tuple[float, float]:
        config, dt = self.spec.config, self.spec.config.sample_time_s
        methods = config.diagnosis.bank, config.diagnosis.explicit
        window_s = dt * max(
            _SHORTEST_WINDOW, *(method.window if method else 0 for method in methods)
        )
        average_s = (
            config.classifier.window_s + config.classifier.hold_s if config.classifier else 0
        )
        settle_s = self._config.settle_s or max(
            _SETTLE_WINDOWS * window_s, _SETTLE_AVERAGES * average_s
        )
        watch_s = self._config.watch_s or max(
            _WATCH_WINDOWS * window_s, _WATCH_AVERAGES * average_s
        )
        for key, seconds in (("settle_s", settle_s), ("watch_s", watch_s)):
            if not 2 <= seconds / dt <= _MOST_SCANS:
                cause = f"{seconds:g} s must be from 2 to {_MOST_SCANS:,} samples of {dt:g} s"
                raise self.spec.error(f"evaluate.{key}", cause)
        return settle_s, watch_s


def _in_wrong_plant(event: Event, mismatch: Mapping[str, float]) -> Event:
    """A parameter that is off to begin with changes by the same share of its true value."""
    if event.kind != "parameter" or event.value is None or event.target not in mismatch:
        return event
    return event.model_copy(update={"value": event.value * (1 + mismatch[event.target])})
