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


def ratio(slower: Sequence[Array], faster: Sequence[Array]) -> str:
    """Of the medians: the middle round's, and the range over the rounds."""
    ratios = [np.median(a) / np.median(b) for a, b in zip(slower, faster, strict=True)]
    low, middle, high = map(short, np.percentile(ratios, [0, 50, 100]))
    return f"{middle} times ({low} to {high})"
