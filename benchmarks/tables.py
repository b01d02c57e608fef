"""Prints results as the manual's tables, a row as soon as it is known."""

from collections.abc import Iterable, Sequence

import numpy as np

from steadyloop.model.arrays import Array


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def short(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def micro(rounds: Sequence[Array]) -> list[str]:
    """The median and p99 over all rounds, in microseconds."""
    return [short(1e6 * value) for value in np.percentile(np.concatenate(rounds), [50, 99])]


def ratio(slower: Sequence[Array], faster: Sequence[Array], percentile: float = 50) -> str:
    """Of the medians, or another percentile: the middle round's, and the range over the rounds."""
    ratios = np.percentile(slower, percentile, axis=1) / np.percentile(faster, percentile, axis=1)
    low, middle, high = map(short, np.percentile(ratios, [0, 50, 100]))
    return f"{middle} times ({low} to {high})"


def ratios(slower: Sequence[Array], faster: Sequence[Array]) -> list[str]:
    """Of the medians, and of the p99."""
    return [ratio(slower, faster, percentile) for percentile in (50, 99)]
