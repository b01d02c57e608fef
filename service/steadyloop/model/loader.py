"""Runs a model file, and reports whatever goes wrong in it by file and line."""

import runpy
import sys
import tokenize
import traceback
from contextlib import redirect_stdout
from pathlib import Path

from steadyloop.errors import InputError
from steadyloop.model.definition import Model
from steadyloop.model.linear_system import is_system, model_from_control


def load_model(path: Path) -> Model:
    """Return the `model` that the Python file at `path` defines."""
    try:
        with redirect_stdout(sys.stderr):  # a stray print must not end up in --json's output
            model = runpy.run_path(str(path)).get("model")
        if is_system(model):
            model = model_from_control(model)
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno or 1}: {error.msg}") from error
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise InputError(f"{place}: {_cause(error)}") from error
    if not isinstance(model, Model):
        raise InputError(f"{path}: the file must set `model = steadyloop.Model(...)`")
    return model


def model_text(path: Path) -> str | None:
    """The file as Python reads it, if it is source code."""
    try:
        with tokenize.open(path) as file:
            return file.read()
    except (OSError, SyntaxError, ValueError):
        return None


def _cause(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    if "truth value" in str(error):
        return "a symbol cannot decide an `if`, min() or max(); use ca.if_else, ca.fmin or ca.fmax"
    return f"{type(error).__name__}: {error}"
