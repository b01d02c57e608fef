import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from support.processes import Processes, Site


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Compile afresh in each run, unless the developer names a cache to reuse."""
    os.environ.setdefault("STEADYLOOP_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def site(processes):
    return Site(processes)
