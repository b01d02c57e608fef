"""Parameters that the controller's estimator learns, besides its disturbance states.

A disturbance state is a constant: it makes the model right where the plant stands, and leaves the
model's gains wrong, even in sign. So each parameter's error e is estimated too, from a prior of

    e ~ N(0, spread^2)

The data seldom tell all of them apart, so a random walk would let their covariance grow for ever.
Instead it relaxes towards the prior at each sample. So does the estimate, as far as the data leave
it open, or noise would make it creep to its bounds while the plant is at rest:

    P = fade^2 P + (1 - fade^2) spread^2        z = z - (1 - fade^2) P e / spread^2

A parameter may take the blame for what the model lacks, so it is kept within bounds. The
disturbance states take up the rest, and it is they that guarantee no offset.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.estimation.disturbance_states import peak_responses
from steadyloop.estimation.interface import Belief
from steadyloop.model.arrays import Array

_RESPONSES = 10  # a parameter walks by its spread over this many response times, each sample
_FACTOR = 2.0  # a parameter may halve or double, or less where the equations amplify it
_LOOK, _FELT = 100, 0.1  # samples, and the share of the noise that an effect must reach in them
_SPREADS = 3.0  # or go this far, if that is further


@dataclass(frozen=True)
class Learned:
    """The last unknowns of a belief: each one's slot in w, its prior's sd, and its bounds' factor.

    `starts` are the errors at a start: for a robust controller, those of the declared means.
    """

    slots: list[int]
    spreads: Array
    factors: Array
    starts: Array

    @classmethod
    def of(cls, spec: UnitSpec, names: Iterable[str]) -> Self:
        names, declared = [*names], spec.robust_to
        spreads = spec.uncertainties | {name: entry.spread for name, entry in declared.items()}
        means = spec.parameters | {n: u.mean for n, u in declared.items() if u.mean is not None}
        return cls(
            [spec.process.slot[name] for name in names],
            np.array([spreads[name] for name in names]),
            np.array([_factor(spec, name) for name in names]),
            np.array([means[name] - spec.parameters[name] for name in names]),
        )

    def walks(self, response_scans: float) -> Array:
        """One standard deviation a sample."""
        return self.spreads / (_RESPONSES * response_scans)

    def fade(self, size: int, response_scans: float) -> Array:
        """The factor on each of a belief's `size` standard deviations, in one sample."""
        fade = np.ones(size)
        fade[size - len(self.slots) :] = np.sqrt(1 - (_RESPONSES * response_scans) ** -2)
        return fade

    def forgetting(self, belief: Belief, fade: Array) -> Belief:
        first, P = len(belief.mean) - len(self.slots), belief.covariance
        away = (belief.mean[first:] - self.starts) / self.spreads**2
        mean = belief.mean - (1 - fade[-1] ** 2) * (P[:, first:] @ away)
        cloud = None if belief.cloud is None else belief.cloud * fade
        return Belief(mean, P * fade * fade[:, None], cloud, belief.draws)

    def bounded(self, belief: Belief, w: Array) -> Belief:
        """The likeliest belief whose parameters lie within their bounds around those of `w`.

        The other unknowns move with them, so that the readings are still explained.
        """
        values, factor = w[self.slots], self.factors
        ends = values / factor - values, values * factor - values
        low = np.minimum(np.minimum(*ends), self.starts - _SPREADS * self.spreads)
        high = np.maximum(np.maximum(*ends), self.starts + _SPREADS * self.spreads)
        first, P = len(belief.mean) - len(values), belief.covariance
        mean, held = belief.mean, np.zeros(len(values), bool)
        while (beyond := ~held & ((mean[first:] < low) | (mean[first:] > high))).any():
            held |= beyond
            at = first + np.flatnonzero(held)
            excess = mean[at] - mean[at].clip(low[held], high[held])
            sd = self.spreads[held]
            pull = np.linalg.lstsq(P[np.ix_(at, at)] / np.outer(sd, sd), excess / sd)[0]
            mean = mean - P[:, at] @ (pull / sd)
        return replace(belief, mean=mean) if held.any() else belief


def _factor(spec: UnitSpec, name: str) -> float:
    """One that does nothing at the nominal point, such as a table's gain, cannot be a load.

    It would take the blame for one all the same, so it stays within its spreads.
    """
    process = spec.process
    step = spec.uncertainties[name] * process.direction(process.slot[name])
    effect = peak_responses(process, step[:, None], _LOOK)[1][:, 0]
    is_felt = (np.abs(effect) > _FELT * process.noise).any()
    return float(_FACTOR ** (1 / spec.steepness[name])) if is_felt else 1.0
