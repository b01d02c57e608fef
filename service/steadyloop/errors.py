"""The errors that users see, and help in wording them."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The command line prints the message alone and exits with status 2."""


class RunError(RuntimeError):
    """A failure that is not the input's fault. The command line exits with status 1."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """Offer the nearest valid name, or all of them where none is near."""
    names = list(valid)
    if not names:
        return "there are none"
    folded = {candidate.casefold(): candidate for candidate in names}
    near = get_close_matches(name.casefold(), folded, n=1, cutoff=0.75)
    if near:
        return f"did you mean {folded[near[0]]!r}?"
    return "choose from " + ", ".join(names)
