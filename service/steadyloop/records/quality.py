"""Which column holds a value's quality, and which of its codes are good."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from steadyloop.records.names import bare, plain

_WORD = re.compile(r"(?:opc)?(?:quality|qualität|validity|status)(?:code)?(?:\d+$)?")
_GOOD_WORDS = ("good", "ok", "true", "valid", "gut")
_DA_GOOD, _UA_NOT_GOOD = range(192, 256), 2**30


def quality_column(headings: Sequence[str], column: int, long: bool) -> int | None:
    """A column of its own, else the nameless one that follows it, else the whole row's."""
    names = [plain(bare(heading)) for heading in headings]
    owners = {i: _WORD.sub("", n) for i, n in enumerate(names) if i != column and _WORD.search(n)}
    own = {names[column], re.sub(r"(value|pv|val)$", "", names[column])}
    named = [i for i, owner in owners.items() if owner and owner in own]
    nameless = sorted((i for i in owners if not owners[i]), key=lambda i: "opc" not in names[i])
    shared = nameless if long or len(nameless) == 1 else [i for i in nameless if i == column + 1]
    return next(iter(named or shared), None)


def good_cells(columns: Iterable[Sequence[str]], headings: str) -> tuple[set[str], str | None]:
    """The cells that mean good in a file's quality columns, and any assumption made.

    That is in words, or by the codes of OPC DA, OPC UA or WinCC. Makers differ over 0 and 1.
    """
    counts = Counter(cell for column in columns for cell in column)
    codes, note = {cell: _code(cell) for cell in counts}, None
    seen = [code for cell, _ in counts.most_common() if (code := codes[cell]) is not None]
    if any(code in _DA_GOOD for code in seen):
        good = _DA_GOOD
    elif any(code >= _UA_NOT_GOOD for code in seen):
        good = range(_UA_NOT_GOOD)
    elif "validity" in plain(headings):
        good = range(1, 2)
    else:
        usual = next((code for code in seen if code in (0, 1)), 0)
        good = range(usual, usual + 1)
        if len(seen) > 1:
            note = f"only the quality {usual} is taken for good; --map quality=none ignores quality"
    return {
        cell
        for cell, code in codes.items()
        if (not cell or cell.lower().startswith(_GOOD_WORDS) if code is None else code in good)
    }, note


def _code(cell: str) -> int | None:
    try:
        return int(cell, 16) if cell.lower().startswith("0x") else int(float(cell))
    except (ValueError, OverflowError):
        return None
