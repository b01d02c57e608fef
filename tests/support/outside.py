"""Other people's measurements, which are not part of the project."""

import os
from pathlib import Path

import pytest


def outside(name):
    folder = Path(os.environ.get("STEADYLOOP_DATA", "")) / name
    if "STEADYLOOP_DATA" not in os.environ or not folder.is_dir():
        pytest.skip(f"STEADYLOOP_DATA does not name a folder with {name}/ in it")
    return folder
