"""Writing results so that a failure loses nothing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from steadyloop.errors import InputError


@contextmanager
def replacing(path: Path, option: str) -> Iterator[Path]:
    """Give a draft to write, which takes the place of `path` only once it is complete."""
    in_place = path.exists() and not path.is_file()  # a pipe or device cannot be replaced
    target = path if in_place else path.resolve()
    draft = path if in_place else target.with_name(f"{target.name}.{os.getpid()}.part")
    try:
        if not in_place:
            draft.touch()  # so that a bad folder shows before the work, not after
        yield draft
        if not in_place:
            draft.replace(target)
    except OSError as error:
        raise InputError(f"{option}: {path} cannot be written: {error.strerror}") from error
    finally:
        if not in_place and draft.exists():
            draft.unlink()


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a tag's name as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
