"""Orthonormal polynomials of independent random variables, and their Gauss quadrature.

A normal variable takes Hermite polynomials and a uniform one Legendre's; both have mean 0 and
variance 1 here. Terms go up to a total degree. The quadrature is a tensor grid, so its cost grows
exponentially with the number of variables.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Literal

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy.special import ndtri

from steadyloop.errors import InputError
from steadyloop.model.arrays import Array

Distribution = Literal["normal", "uniform"]

_MOST_WORK = 4_000_000  # nodes times terms
_ROOT_3 = math.sqrt(3)


class Basis:
    """Term 0 is the constant, so coefficient 0 is the mean, and the others' squares the variance.

    Attributes:
        nodes: The quadrature's points, a row each.
        at_nodes: Each term's value at each node, a row a node.
        projection: Turns values at the nodes into coefficients: `projection @ values`.
    """

    def __init__(self, distributions: Sequence[Distribution], order: int) -> None:
        self.distributions, self._order = tuple(distributions), order
        n = len(distributions)
        # One point more than a polynomial needs limits the aliasing of terms that are none.
        points = order + (2 if n <= 2 else 1)
        if points**n * math.comb(order + n, n) > _MOST_WORK:
            raise InputError(f"order {order} is too high for {n} uncertain inputs; lower it")
        degrees = (d for d in product(range(order + 1), repeat=n) if sum(d) <= order)
        self._degrees = np.array(sorted(degrees, key=sum))
        rules = [_gauss(kind, points) for kind in distributions]
        self.nodes = np.array([*product(*(nodes for nodes, _ in rules))])
        self.weights = np.prod([*product(*(weights for _, weights in rules))], axis=1)
        self.at_nodes = self.evaluate(self.nodes)
        self.projection = self.at_nodes.T * self.weights

    @property
    def terms(self) -> int:
        return len(self._degrees)

    def evaluate(self, points: Array) -> Array:
        """Each term at each of `points`, a row a point."""
        values = np.ones((len(points), self.terms))
        k = np.arange(self._order + 1)
        for i, kind in enumerate(self.distributions):
            degrees = self._degrees[:, i]
            if kind == "normal":
                norms = np.sqrt(np.cumprod(np.maximum(k, 1.0)))
                values *= (hermite_e.hermevander(points[:, i], self._order) / norms)[:, degrees]
            else:
                table = legendre.legvander(points[:, i] / _ROOT_3, self._order)
                values *= (table * np.sqrt(2 * k + 1))[:, degrees]
        return values

    def from_uniform(self, shares: Array) -> Array:
        """The points whose variables lie at these quantiles, a row a point."""
        normal = np.array([kind == "normal" for kind in self.distributions])
        return np.where(normal, ndtri(shares), _ROOT_3 * (2 * shares - 1))

    def spread_points(self, count: int) -> Array:
        """The terms at `count` equally likely points that cover the distribution evenly."""
        strata = (np.arange(count) + 0.5) / count
        rng = np.random.default_rng(0)
        points = self.from_uniform(
            np.column_stack([rng.permutation(strata) for _ in self.distributions])
        )
        # Made exactly uncorrelated with variance 1, which so few points are not by themselves.
        points = np.linalg.solve(np.linalg.cholesky(points.T @ points / count), points.T).T
        return self.evaluate(points)

    @cached_property
    def linear_terms(self) -> list[int]:
        """For each variable, the term that is that variable itself."""
        return [
            self._degrees.tolist().index(row) for row in np.eye(len(self.distributions)).tolist()
        ]


def _gauss(kind: Distribution, points: int) -> tuple[Array, Array]:
    if kind == "normal":
        nodes, weights = hermite_e.hermegauss(points)
    else:
        nodes, weights = legendre.leggauss(points)
        nodes = _ROOT_3 * nodes
    return nodes, weights / weights.sum()
