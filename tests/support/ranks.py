"""An oracle for ranked limits on a linear plant: one linear programme for each, by HiGHS."""

import numpy as np
from scipy.optimize import linprog


def least_violations(gains, low, high, ranks, bounds):
    """How far each row of `gains @ u` must be outside its limits. No two have the same rank."""
    gains, outside = np.array(gains), np.zeros(len(ranks))
    rows, ends = [], []
    for i in np.argsort(ranks):
        own = [[*gains[i], -1], [*-gains[i], -1]]
        result = linprog(
            [0] * gains.shape[1] + [1],
            rows + own,
            [*ends, high[i], -low[i]],
            bounds=[bounds] * gains.shape[1] + [(0, None)],
        )
        outside[i] = result.fun
        rows += [[*row[:-1], 0] for row in own]
        ends += [high[i] + result.fun + 1e-6, result.fun + 1e-6 - low[i]]
    return outside
