"""Dead time on recorded inputs, with no approximation but that of the sampling.

Offline, the past of an input or a disturbance is in the data. Its delay line can then be left out,
and each delayed value be given to the model like a parameter, sample by sample.
"""

import casadi as ca
import numpy as np

from steadyloop.model.arrays import Array
from steadyloop.model.definition import Model, open_equations, without_lines
from steadyloop.model.equations import column


class KnownPast:
    """`model` lacks the lines whose signals depend on no state. Their values end its parameters."""

    def __init__(self, model: Model) -> None:
        equations = open_equations(model)
        x, w, past = equations.sx_in()
        _, _, signals, times = equations(x, w, past)
        unknown = ca.vertcat(x, past)
        lines = [
            line for line in model.lines if not ca.depends_on(signals[line.delays[0]], unknown)
        ]
        if not x.numel():  # a model must keep a state
            lines = []
        known = [i for line in lines for i in line.delays]
        self.model, self.count = without_lines(model, lines) if lines else model, len(known)
        self._signals = ca.Function(
            "known", [w], [column([v[i] for i in known]) for v in (signals, times)]
        )

    def by_sample(self, drives: Array, parameters: Array, parts: int, part_s: float) -> Array:
        """A column a sample: the delayed values' means just before it, and over each of its parts.

        `drives` has a row a sample, and is held.
        """
        if not self.count:
            return np.zeros((0, len(drives)))
        w = np.hstack([drives, np.tile(parameters, (len(drives), 1))]).T
        signals, times = (matrix.full().repeat(parts, axis=1) for matrix in self._signals(w))
        means = np.hstack([signals[:, :1], signals])
        for i, moves in enumerate(part_s / times):
            # As through a pipe of length 1, which at first is full of the first value.
            places = np.cumsum(np.hstack([-1.0, 1.0, moves]))
            amounts = np.cumsum(np.hstack([0.0, signals[i, 0], signals[i] * moves]))
            means[i, 1:] = np.diff(np.interp(places[1:] - 1, places, amounts)) / moves
        return np.vstack([means[:, k::parts][:, : len(drives)] for k in range(1 + parts)])
