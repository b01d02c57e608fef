"""Finished runs on disk, a line each, so that an interrupted campaign goes on where it stopped."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from steadyloop.errors import InputError
from steadyloop.model.compiled import cache_dir
from steadyloop.studies.evaluation.cases import Outcome
from steadyloop.studies.evaluation.trial import Subject

_VERSION = 1


class Ledger:
    """`outcomes` are by the case's key. Those of another unit or build stay in the file, unused."""

    def __init__(self, file: BinaryIO, subject: str) -> None:
        self._file, self._subject, self.outcomes = file, subject, dict[str, Outcome]()
        header = {"format": "steadyloop campaign", "version": _VERSION}
        file.seek(0)
        if not (first := file.readline(1000)):
            self._append(header)
            return
        if first.strip() != json.dumps(header).encode():
            raise InputError(f"{file.name} is not a campaign's checkpoint of format {_VERSION}")
        for line in file:
            with suppress(ValueError, KeyError, TypeError):  # torn by a crash: that run is redone
                entry = json.loads(line)
                if entry["subject"] == subject:
                    self.outcomes[entry["case"]] = Outcome.model_validate(entry["outcome"])

    def add(self, key: str, outcome: Outcome) -> None:
        self.outcomes[key] = outcome
        self._append({"subject": self._subject, "case": key, "outcome": outcome.model_dump()})

    def _append(self, entry: object) -> None:
        start = "\n" if self._file.tell() else ""  # so that a torn line spoils no other
        self._file.write(f"{start}{json.dumps(entry)}".encode())
        self._file.flush()


@contextmanager
def ledger_for(subject: Subject, campaign: str, path: Path | None) -> Iterator[Ledger]:
    """With no `path`, it is kept in the cache folder, for this `campaign` alone, until the end."""
    name = _digest(f"{subject.config}{subject.model_id}{subject.build}")
    place = path or cache_dir() / "campaigns" / f"{name}-{_digest(campaign)}.jsonl"
    try:
        if path is None:
            cache_dir().mkdir(mode=0o700, parents=True, exist_ok=True)
            place.parent.mkdir(exist_ok=True)
        file = place.open("a+b")
    except OSError as error:
        raise InputError(f"--checkpoint: {place} cannot be used: {error.strerror}") from error
    with file:
        yield Ledger(file, name)
    if path is None:
        place.unlink(missing_ok=True)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
