"""Follows one run scan by scan, and sums it up."""

import math

from steadyloop.config.spec import UnitSpec
from steadyloop.diagnosis.interface import UNANTICIPATED
from steadyloop.scan.operating_point import error_weight
from steadyloop.scan.types import Mode
from steadyloop.studies.evaluation.cases import Case, Outcome, level_name, nominal_level
from steadyloop.studies.simulate import Step

_OF_INSTRUMENTS = ("_bias", "_stuck", "_offset")


class Watch:
    def __init__(self, spec: UnitSpec, case: Case) -> None:
        self._spec, self._case, self._nominal = spec, case, nominal_level(spec)
        self._raised: list[tuple[str, float]] = []
        self._standing: list[str] = []
        self._cleared_s: dict[str, float] = {}
        self._magnitudes: dict[str, float] = {}
        self._corrected: set[str] = set()
        self._level: str | None = None
        self._limits = {
            tag: (
                spec.tags[tag].range[0] if cv.low is None else cv.low,
                spec.tags[tag].range[1] if cv.high is None else cv.high,
            )
            for tag, cv in spec.config.controlled.items()
        }
        self._beyond: dict[str, float] = {}
        self._squares = dict.fromkeys(spec.setpoints, 0.0)
        self._scans, self._watched = 0, 0
        self._tied = self._shed = self._acted = False

    def add(self, step: Step) -> None:
        self._scans += 1
        self._add_diagnosis(step)
        self._add_control(step)

    def _add_diagnosis(self, step: Step) -> None:
        verdict, result = step.outputs.verdict, step.outputs.classification
        for name, finding in verdict.findings.items():
            if name != UNANTICIPATED:
                self._acted |= bool(finding.active or finding.suspected or finding.accommodated)
            lasting = name in self._case.due and step.time_s < self._case.end_s(name)
            if finding.active and lasting and math.isfinite(finding.magnitude):
                self._magnitudes[name] = finding.magnitude
            healthy = not self._case.is_fair(name, step.time_s)
            if finding.accommodated and healthy and name.endswith(_OF_INSTRUMENTS):
                self._corrected.add(name)
        moved = result and not math.isnan(result.level) and result.level != self._nominal
        self._level = level_name(self._spec, result.level) if result and moved else None
        standing = verdict.standing + ([self._level] if self._level else [])
        for name in standing:
            if name not in self._standing:
                self._raised.append((name, step.time_s))
                self._cleared_s.pop(name, None)
        self._cleared_s |= {name: step.time_s for name in self._standing if name not in standing}
        self._standing = standing
        self._tied |= step.time_s >= self._case.onset_s and bool(verdict.suspects)

    def _add_control(self, step: Step) -> None:
        self._shed |= step.outputs.mode is Mode.SHED
        get = step.outputs.settings.get
        for tag, stated in self._limits.items():
            low, high = get(f"CV.{tag}.Low", stated[0]), get(f"CV.{tag}.High", stated[1])
            for side, excess in (("low", low - step.truth[tag]), ("high", step.truth[tag] - high)):
                if self._beyond.get(f"{tag} {side}", 0.0) < excess < math.inf:
                    self._beyond[f"{tag} {side}"] = excess
        if step.time_s >= self._case.onset_s:
            self._watched += 1
            for tag in self._squares:
                error = step.truth[tag] - step.outputs.setpoint(tag)
                self._squares[tag] += error * error

    def outcome(self, ran_away: bool) -> Outcome:
        count = self._watched or math.nan
        errors = {tag: math.sqrt(sum_ / count) for tag, sum_ in self._squares.items()}
        error = math.sqrt(
            sum(error_weight(self._spec, tag) * rms * rms for tag, rms in errors.items())
        )
        ran_away |= not all(map(math.isfinite, [error, *errors.values()]))
        return Outcome(
            raised=[name for name, _ in self._raised],
            times_s=[time_s for _, time_s in self._raised],
            magnitude=self._magnitudes.get(self._case.truth),
            level=self._level,
            tied=self._tied,
            errors={} if ran_away else errors,
            seconds=self._scans * self._spec.config.sample_time_s,
            ran_away=ran_away,
            magnitudes=self._magnitudes,
            cleared_s=self._cleared_s,
            error=None if ran_away else error,
            beyond=self._beyond,
            shed=self._shed,
            corrected=sorted(self._corrected),
            acted=self._acted,
        )
