"""Fault-tolerant process control. The public Python API is the ways to write down a model."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from steadyloop.config.model_table import model_from_table
    from steadyloop.model.definition import Model
    from steadyloop.model.linear_system import model_from_control
    from steadyloop.model.lookup import Lookup

__all__ = ["Lookup", "Model", "model_from_control", "model_from_table"]

_HOMES = {
    "Lookup": "model.lookup",
    "Model": "model.definition",
    "model_from_control": "model.linear_system",
    "model_from_table": "config.model_table",
}


def __getattr__(name: str) -> Any:
    # Imported on demand, so that the command line can limit BLAS threads before NumPy loads.
    if name in _HOMES:
        return getattr(import_module(f"steadyloop.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'steadyloop' has no attribute {name!r}")
