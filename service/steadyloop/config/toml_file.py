"""Reads a TOML file into a schema, and words each problem as file, key, value and cause."""

import codecs
import os
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from steadyloop.errors import InputError, suggest

_MAX_BYTES = 16 * 2**20

Problem = tuple[str, str]
"""A dotted key and what is wrong with it."""


class Table(BaseModel):
    """A TOML table that takes no unknown key and converts no value silently."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


T = TypeVar("T", bound=Table)


@dataclass(frozen=True)
class Source:
    """Where settings came from: a file, those that it extends, and the keys that --set replaced."""

    path: Path
    overridden: tuple[str, ...] = ()
    bases: tuple[Path, ...] = ()

    def resolve(self, key: str, path: str | Path) -> Path:
        """A path in the file is relative to the file; one from --set, to the working folder."""
        path = Path(os.path.expanduser(path))
        return path if key in self.overridden else self.path.parent / path

    def error(self, problems: Iterable[Problem]) -> InputError:
        lines = []
        for key, cause in problems:
            ours = any(
                f"{k}.".startswith(f"{key}.") or key.startswith(f"{k}.") for k in self.overridden
            )
            note = (
                " (with --set)" if ours else f" (extending {self.bases[0]})" if self.bases else ""
            )
            lines.append(f"{self.path}{note}: {key}: {cause}")
        return InputError("\n".join(lines))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, _MAX_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error


def validated(data: dict[str, Any], schema: type[T], source: Source, secret: bool = False) -> T:
    """With `secret`, an error repeats no value."""
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        raise source.error(_problem(schema, detail, secret) for detail in error.errors()) from error


def merged(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    """`base` with the keys of `top` in place of its own, table by table."""
    result = dict(base)
    for key, value in top.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both else value
    return result


def read_text(path: Path, max_bytes: int) -> str:
    """A UTF-8 or UTF-16 file, with plain line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(raw) > max_bytes:
        raise InputError(f"{path}: larger than {max_bytes // 2**20} MiB; is it the right file?")
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8") from error
    if "\0" in text:
        raise InputError(f"{path}: not UTF-8 text; save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def apply_override(data: dict[str, Any], item: str) -> str:
    """Set KEY=VALUE in `data`, and return the key."""
    key, equals, text = item.partition("=")
    parts = []
    try:
        nested = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        equals = ""
    if not equals or len(nested) != 1:
        raise InputError(f"--set {item}: write it as KEY=VALUE, such as http.port=9000")
    while isinstance(nested, dict):
        [(part, nested)] = nested.items()
        parts.append(part)
    for depth, part in enumerate(parts[:-1], start=1):
        data = data.setdefault(part, {})
        if not isinstance(data, dict):
            raise InputError(f"--set {item}: {'.'.join(parts[:depth])} is a value, not a table")
    try:
        data[parts[-1]] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        data[parts[-1]] = text.strip()
    return ".".join(parts)


def _problem(schema: type[Table], detail: ErrorDetails, secret: bool) -> Problem:
    place, value = detail["loc"], detail["input"]
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in place if p != "[key]")[
        1:
    ]
    if detail["type"] == "extra_forbidden":
        return key, f"unknown key; {suggest(str(place[-1]), _keys(schema, place[:-1]))}"
    if detail["type"] == "missing":
        return key, "this key is required"
    if key == "version" and not isinstance(value, str):
        return key, f"format {value!r} is unknown to this release of steadyloop, which reads 1"
    cause = detail["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if detail["type"] in ("model_type", "dict_type"):
        cause = "it should be a table"
    if secret or isinstance(value, dict) or "@" in str(value):  # as in a URL with a password
        return key, cause
    return key, f"{value!r} is not valid: {cause}"


def _keys(schema: Any, place: tuple[int | str, ...]) -> list[str]:
    """The keys allowed in the table at `place`."""
    for part in place:
        if get_origin(schema) in (dict, list):  # the part is the user's own name, or an index
            schema = get_args(schema)[-1]
        else:
            schema = schema.model_fields[part].annotation
        if get_origin(schema) not in (None, dict, list):  # an optional table
            schema = get_args(schema)[0]
    return list(schema.model_fields)
