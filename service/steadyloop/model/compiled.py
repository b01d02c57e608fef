"""Compiles CasADi functions to machine code, cached by the content of the generated C.

Where there is no working compiler the functions stay interpreted: the same results, slower.
"""

import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import casadi as ca
import platformdirs
import structlog

log = structlog.get_logger()

# Higher levels take several times as long on straight-line code, for little gain. Fused
# multiply-add is off so that compiled and interpreted code round alike.
_FLAGS = ("-O1", "-fno-math-errno", "-ffp-contract=off", "-fPIC", "-shared")
# CasADi calls a function of its own for each square, minimum and maximum. These keep libm's
# treatment of NaN, and save the calls.
_INLINE = """#include <math.h>
#define fmax(x, y) ((x) > (y) || (y) != (y) ? (x) : (y))
#define fmin(x, y) ((x) < (y) || (y) != (y) ? (x) : (y))
"""
_HELPER = re.compile(r"^casadi_real casadi_(sq|sign|fabs|fmin|fmax)\(", re.MULTILINE)
# A Jacobian divides many times by the same few values. Multiplying instead saves up to a third.
_INEXACT_FLAGS = ("-freciprocal-math", "-ftree-vectorize")
_LOOP_FLAGS = ("-O3",)  # for the few loops that are written by hand

_Loaded = TypeVar("_Loaded")


def compile_functions(*functions: ca.Function, exact: bool = True) -> tuple[ca.Function, ...]:
    """Return compiled equivalents of `functions`, or the functions themselves if that fails.

    Unless they are to be `exact`, they may round differently from the interpreted ones.
    """

    def source() -> str:
        generator = ca.CodeGenerator("steadyloop")
        for function in functions:
            generator.add(function)
        return _INLINE + _HELPER.sub(r"static inline \g<0>", generator.dump())

    def load(library: str) -> tuple[ca.Function, ...]:
        return tuple(ca.external(function.name(), library) for function in functions)

    flags = _FLAGS if exact else (*_FLAGS, *_INEXACT_FLAGS)
    return _compile(functions[0].name(), source, flags, load) or functions


def compile_library(name: str, source: str) -> ctypes.CDLL | None:
    """Compile and load C that was written by hand, or return None if that fails."""
    return _compile(name, lambda: source, (*_FLAGS, *_LOOP_FLAGS), ctypes.CDLL)


def _compile(
    name: str, write: Callable[[], str], flags: tuple[str, ...], load: Callable[[str], _Loaded]
) -> _Loaded | None:
    compiler = _compiler()
    if compiler is None:
        _warn_interpreted("no C compiler was found; install gcc or clang, or set CC")
        return None
    source, command = write(), [*compiler, *flags]
    identity = "\0".join([source, *command, platform.machine(), platform.system()])
    file = f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.so"

    def load_from(folder: Path) -> _Loaded:
        if not _intact(library := folder / file):
            log.info("compiling", function=name)
            _build(library, source, command)
        return load(str(library.absolute()))

    try:
        return load_from(cache_dir())
    except OSError as error:
        log.warning("the compiled-code cache cannot be used", cause=str(error))
    except (subprocess.CalledProcessError, RuntimeError) as error:
        _warn_interpreted(_failure(error))
        return None
    try:
        with tempfile.TemporaryDirectory() as folder:
            return load_from(Path(folder))
    except (OSError, subprocess.CalledProcessError, RuntimeError) as error:
        _warn_interpreted(_failure(error))
        return None


def cache_dir() -> Path:
    return Path(os.environ.get("STEADYLOOP_CACHE_DIR") or platformdirs.user_cache_dir("steadyloop"))


def _compiler() -> list[str] | None:
    chosen = os.environ.get("CC", "").strip()
    for command in [chosen] if chosen else ["cc", "gcc", "clang"]:
        with suppress(ValueError):  # an open quote
            program, *arguments = shlex.split(command)
            if path := shutil.which(program):
                return [path, *arguments]
    return None


def _build(library: Path, source: str, command: list[str]) -> None:
    library.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        code, built = Path(folder, "code.c"), Path(folder, "code.so")
        code.write_text(source)
        subprocess.run(
            [*command, str(code), "-o", str(built), "-lm"],
            check=True,
            capture_output=True,
        )
        binary = built.read_bytes()
        built.write_bytes(binary + hashlib.sha256(binary).digest())
        built.replace(library)  # atomic: another process sees all of it or none


def _intact(library: Path) -> bool:
    """Check the digest that ends each library: loading a damaged one would crash the process."""
    if not library.is_file():
        return False
    content = library.read_bytes()
    return hashlib.sha256(content[:-32]).digest() == content[-32:]


def _failure(error: Exception) -> str:
    if isinstance(error, subprocess.CalledProcessError):
        output = error.stderr.decode(errors="replace").strip()[-300:]
        return f"{error.cmd[0]} failed with status {error.returncode} {output}".strip()
    return f"the compiled code cannot be built or loaded: {error}"


@functools.cache
def _warn_interpreted(cause: str) -> None:
    log.warning("running interpreted: the same results, slower", cause=cause)
