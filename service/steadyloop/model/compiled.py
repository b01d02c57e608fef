"""Compiles CasADi functions to machine code, cached by the content of the generated C.

Where there is no working compiler the functions stay interpreted: the same results, slower.
"""

import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import casadi as ca
import platformdirs
import structlog

log = structlog.get_logger()

# Higher levels take several times as long on straight-line code, for little gain. Fused
# multiply-add is off so that compiled and interpreted code round alike.
_FLAGS = ("-O1", "-fno-math-errno", "-ffp-contract=off", "-fPIC", "-shared")


def compile_functions(*functions: ca.Function) -> tuple[ca.Function, ...]:
    """Return compiled equivalents of `functions`, or the functions themselves if that fails."""
    compiler = _compiler()
    if compiler is None:
        _warn_interpreted("no C compiler was found; install gcc or clang, or set CC")
        return functions
    generator = ca.CodeGenerator("steadyloop")
    for function in functions:
        generator.add(function)
    source = generator.dump()
    identity = "\0".join([source, *compiler, *_FLAGS, platform.machine(), platform.system()])
    name = f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.so"

    try:
        return _load(functions, cache_dir() / name, source, compiler)
    except OSError as error:
        log.warning("the compiled-code cache cannot be used", cause=str(error))
    except (subprocess.CalledProcessError, RuntimeError) as error:
        _warn_interpreted(_failure(error))
        return functions
    try:
        with tempfile.TemporaryDirectory() as folder:
            return _load(functions, Path(folder) / name, source, compiler)
    except (OSError, subprocess.CalledProcessError, RuntimeError) as error:
        _warn_interpreted(_failure(error))
        return functions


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


def _load(
    functions: tuple[ca.Function, ...], library: Path, source: str, compiler: list[str]
) -> tuple[ca.Function, ...]:
    if not _intact(library):
        log.info("compiling", function=functions[0].name())
        _build(library, source, compiler)
    return tuple(ca.external(function.name(), str(library.absolute())) for function in functions)


def _build(library: Path, source: str, compiler: list[str]) -> None:
    library.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        code, built = Path(folder, "code.c"), Path(folder, "code.so")
        code.write_text(source)
        subprocess.run(
            [*compiler, *_FLAGS, str(code), "-o", str(built), "-lm"],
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
