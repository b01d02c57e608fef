"""One run of a campaign, and what came of it. Both travel and are stored as JSON."""

from functools import cached_property

from steadyloop.config.spec import UnitSpec
from steadyloop.config.toml_file import Table
from steadyloop.diagnosis.finding import UNANTICIPATED
from steadyloop_sim.scenario import Scenario

HEALTHY, EARLY, UNDECIDED, NOTHING = "healthy", "early", "undecided", "nothing"


class Case(Table):
    """A run that depends on nothing but the unit and these values.

    Attributes:
        truth: The fault that occurs at `onset_s`, the classifier's level from then on, or HEALTHY.
        size: Of a bias or offset; a stuck input's or a parameter's distance from nominal.
        mismatch: Each wrong parameter's relative error. It is empty for the exact model.
    """

    truth: str
    size: float
    onset_s: float
    scenario: Scenario
    seed: int
    mismatch: dict[str, float]
    tolerant: bool = True

    @cached_property
    def key(self) -> str:
        return self.model_dump_json()


class Outcome(Table):
    """What the service made of a case.

    Attributes:
        raised: Each time that a fault or a new level was named, in order.
        times_s: When.
        magnitude: The true fault's last estimated size, if it was named.
        level: The classifier's level at the end, unless that is the nominal one.
        errors: Each controlled tag's true RMS error from the onset on.
        seconds: The plant time that was run; less than planned if the plant `ran_away`.
    """

    raised: list[str]
    times_s: list[float]
    magnitude: float | None
    level: str | None
    tied: bool
    errors: dict[str, float]
    seconds: float
    ran_away: bool


def level_name(spec: UnitSpec, level: float) -> str:
    classifier = spec.config.classifier
    return f"{classifier and classifier.parameter}={level:g}"


def nominal_level(spec: UnitSpec) -> float | None:
    """The classifier's level that is nearest to its parameter's value."""
    if (classifier := spec.config.classifier) is None:
        return None
    return min(classifier.levels, key=lambda x: abs(x - spec.parameters[classifier.parameter]))


def is_level(name: str) -> bool:
    """A fault's name ends in its kind, and a level's in a number."""
    return name[-1].isdigit()


def verdict(case: Case, outcome: Outcome) -> str:
    """The run's column in the confusion matrix.

    A wrong fault counts even if the right one follows, since control will have acted on it. A
    fault that is named before the onset is EARLY: a false alarm, which spoils the run. A
    classifier passes through other levels on its way, so there the last one counts.
    """
    if is_level(case.truth):
        return outcome.level or NOTHING
    pairs = zip(outcome.raised, outcome.times_s, strict=True)
    faults = [(name, t) for name, t in pairs if not (is_level(name) or name == UNANTICIPATED)]
    if faults and faults[0][1] < case.onset_s:
        return EARLY
    if wrong := [name for name, _ in faults if name != case.truth]:
        return wrong[0]
    if delay_s(case, outcome) is not None:
        return case.truth
    if case.truth == HEALTHY and outcome.level:
        return outcome.level
    return (
        UNANTICIPATED if UNANTICIPATED in outcome.raised else UNDECIDED if outcome.tied else NOTHING
    )


def delay_s(case: Case, outcome: Outcome) -> float | None:
    """From the onset until the truth was first named."""
    pairs = zip(outcome.raised, outcome.times_s, strict=True)
    return next((t - case.onset_s for n, t in pairs if n == case.truth and t >= case.onset_s), None)
