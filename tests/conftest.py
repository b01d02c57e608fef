import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from support.processes import Processes, Site

gc.set_threshold(50_000)  # as the command line does


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Compile afresh in each run, unless the developer names a cache to reuse."""
    folder = tmp_path_factory.getbasetemp()
    shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ.setdefault("STEADYLOOP_CACHE_DIR", str(shared / "cache"))


# These follow a plant that runs many times faster than real time, or mostly wait.
PACED = {
    *("test_plant_link.py", "test_diagnosis.py", "test_self_tuning.py", "test_outages.py"),
    *("test_demo.py", "test_injection.py", "test_page.py"),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that run in real time take turns on two workers, beside the others on the rest."""
    for item in items:
        live = "processes" in item.fixturenames or item.path.parent.name in (
            "live",
            "field",
            "deploy",
        )
        if live and item.path.name != "test_failure_soak.py":  # that one must bear any load
            item.add_marker(
                pytest.mark.xdist_group("paced" if item.path.name in PACED else "real-time")
            )


@pytest.fixture(autouse=True)
def give_way(request):
    """A worker that has gone on to the other tests gives way to those that run in real time."""
    if "PYTEST_XDIST_WORKER" in os.environ and not request.node.get_closest_marker("xdist_group"):
        os.nice(max(10 - os.nice(0), 0))


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def site(processes):
    return Site(processes)
