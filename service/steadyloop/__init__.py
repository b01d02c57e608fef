"""Fault-tolerant process control. `Model` is the whole public Python API."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from steadyloop.model.definition import Model

__all__ = ["Model"]


def __getattr__(name: str) -> Any:
    # Imported on demand, so that the command line can limit BLAS threads before NumPy loads.
    if name == "Model":
        from steadyloop.model.definition import Model

        return Model
    raise AttributeError(f"module 'steadyloop' has no attribute {name!r}")
