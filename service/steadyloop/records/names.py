"""Matches a tag with a column's heading, or with a name in a long table."""

import re
from collections.abc import Callable, Sequence

from steadyloop.errors import InputError


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def bare(name: str) -> str:
    """Less anything in brackets."""
    return re.sub(r"\[.*?\]|\(.*?\)", "", name)


def leaf(name: str) -> str:
    parts = re.split(r"[./\\:]", bare(name))
    is_value = len(parts) > 1 and plain(parts[-1]) in ("value", "pv", "procvar")
    return plain(parts[-1 - is_value])


def find(name: str, candidates: Sequence[str]) -> int | None:
    """The one candidate that is `name`: but for case and spaces, or amid a path or a unit."""
    wanted = plain(name)
    tests: list[Callable[[str], bool]] = [
        lambda text: text in (name, f"'{name}"),
        lambda text: plain(text) == wanted,
        lambda text: plain(bare(text)) == wanted,
        lambda text: leaf(text) == wanted,
    ]
    for matches in tests:
        found = [i for i, text in enumerate(candidates) if matches(text)]
        if len(found) > 1:
            rivals = " and ".join(repr(candidates[i]) for i in found[:2])
            raise InputError(f"{name!r} could be {rivals}; settle it with --map TAG=COLUMN")
        if found:
            return found[0]
    return None
