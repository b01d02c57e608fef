"""Writes a study's result as a unit file that extends the unit it came from."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from steadyloop.config.spec import UnitSpec, map_paths, shipped_units
from steadyloop.config.toml_file import apply_override, merged
from steadyloop.errors import InputError
from steadyloop.studies.files import replacing

_HEADER = "# Written by steadyloop. Give this file in place of the unit: steadyloop run FILE\n"


@contextmanager
def settings_file(path: Path, spec: UnitSpec, overrides: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Give a table to fill. It is written on top of `overrides`, so the file is the same unit."""
    source, folder = spec.source, path.resolve().parent
    if path.resolve() in [file.resolve() for file in (source.path, *source.bases)]:
        raise InputError(f"--out: {path} is the unit itself; choose another file")
    if path.is_file() and not path.read_bytes().startswith(_HEADER.encode()):
        raise InputError(
            f"--out: {path} exists and was not written by steadyloop; choose another file"
        )
    shipped = [name for name, file in shipped_units().items() if file == source.path]
    base = shipped[0] if shipped else os.path.relpath(source.path.resolve(), folder)
    data: dict[str, Any] = {"version": 1, "extends": base}
    for item in overrides:
        apply_override(data, item)
    map_paths(data, lambda key, value: os.path.relpath(source.resolve(key, value), folder))
    with replacing(path, "--out") as draft:
        results: dict[str, Any] = {}
        yield results
        draft.write_text(_HEADER + tomli_w.dumps(merged(data, results)), encoding="utf-8")
