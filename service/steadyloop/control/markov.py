"""A loop as a Markov decision process over its error and its input, with gains as the actions.

Both are measured from the steady state, on a grid that is finer near it. From each centroid, under
each pair of gains, polynomial chaos predicts the distribution one interval later. Sharing that out
among the neighbouring centroids gives the transition probabilities, and the loss

    r = alpha (1 - p_set) (y_set - y_max)^2 + beta (1 - p_us) (u_s - u_max)^2

where p_set and p_us are the probabilities of the cells that hold the setpoint and the steady input,
and y_max and u_max the most probable centroids. A plant that needs more than these two numbers to
say where it is going is modelled only roughly.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from steadyloop.model.arrays import Array

_CROWDING = 3.0  # the cells at the edge are about cosh(this) times as wide as the middle one


class Axis:
    """An odd number of centroids from -`reach` to `reach`."""

    def __init__(self, reach: float, count: int) -> None:
        self.centroids = (
            reach * np.sinh(np.linspace(-_CROWDING, _CROWDING, count)) / np.sinh(_CROWDING)
        )

    def place(self, values: Array) -> tuple[NDArray[np.intp], Array]:
        """The centroid below each value, and the share of the value that goes to the one above."""
        count = len(self.centroids)
        position = np.interp(values, self.centroids, np.arange(count))
        below = np.minimum(position.astype(np.intp), count - 2)
        return below, position - below

    def summarise(self, values: Array) -> tuple[Array, Array]:
        """For each row of equally likely values: the middle cell's probability, and the mode."""
        edges = (self.centroids[1:] + self.centroids[:-1]) / 2
        at_rest = (np.abs(values) < edges[len(edges) // 2]).mean(axis=1)
        # One interval's distribution has one peak, which the median finds better than counts do.
        return at_rest, self.centroids[np.searchsorted(edges, np.median(values, axis=1))]


@dataclass(frozen=True)
class Grid:
    """`fixed` holds (p_set, p_us) for the variant that never updates them."""

    error: Axis
    effort: Axis
    alpha: float
    beta: float
    fixed: tuple[float, float] | None = None

    @property
    def centroids(self) -> Array:
        """Each state's (y - y_set, u - u_s), a row each."""
        mesh = np.meshgrid(self.error.centroids, self.effort.centroids, indexing="ij")
        return np.column_stack([axis.ravel() for axis in mesh])

    def loss(self, errors: Array, efforts: Array) -> Array:
        """For each row of equally likely outcomes."""
        (p_set, error), (p_us, effort) = (
            self.error.summarise(errors),
            self.effort.summarise(efforts),
        )
        miss_set, miss_us = (1 - p for p in self.fixed or (p_set, p_us))
        loss: Array = self.alpha * miss_set * error**2 + self.beta * miss_us * effort**2
        return loss

    def transitions(self, errors: Array, efforts: Array) -> csr_array:
        """The probability of each state, for each row of equally likely outcomes."""
        (i, up), (j, right) = self.error.place(errors), self.effort.place(efforts)
        width, (rows, points) = len(self.effort.centroids), errors.shape
        corner = i * width + j
        states = np.hstack([corner, corner + 1, corner + width, corner + width + 1])
        shares = (
            np.hstack([(1 - up) * (1 - right), (1 - up) * right, up * (1 - right), up * right])
            / points
        )
        starts = 4 * points * np.arange(rows + 1)
        return csr_array(
            (shares.ravel(), states.ravel(), starts), (rows, width * len(self.error.centroids))
        )


def cost_to_go(
    losses: list[Array], transitions: list[csr_array], later: Array, discount: float
) -> Array:
    """One stage of Bellman's recursion: each state's cost under its best action."""
    costs: Array = np.min(
        [r + discount * (P @ later) for r, P in zip(losses, transitions, strict=True)], axis=0
    )
    return costs
