"""Writing results so that a failure loses nothing."""

import os
from collections.abc import Iterable, Iterator, Mapping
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


def distinct_files(results: Mapping[str, Path | None], sources: Iterable[Path]) -> None:
    """Refuse a result, given by its option, that would overwrite another or one of `sources`."""
    taken = {os.path.realpath(path): "recorded data or the unit itself" for path in sources}
    for option, path in results.items():
        if path and path.is_dir():
            raise InputError(f"{option}: {path} is a folder; name a file")
        if path is None or (path.exists() and not path.is_file()):
            continue
        if path.name.startswith("journal.sqlite"):
            raise InputError(f"{option}: {path} would overwrite recorded data")
        if (other := taken.setdefault(os.path.realpath(path), option)) != option:
            raise InputError(f"{option}: {path} would overwrite {other}")


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a tag's name as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
