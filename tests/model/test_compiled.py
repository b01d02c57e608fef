import json
import os
import shutil

import casadi as ca
import pytest

from steadyloop.model.compiled import compile_functions
from support.processes import cli, require


@pytest.fixture
def cache(tmp_path, monkeypatch):
    require(shutil.which("cc"), "a C compiler")
    monkeypatch.setenv("STEADYLOOP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def times(factor):
    x = ca.SX.sym("x")
    [function] = compile_functions(ca.Function("times", [x], [factor * x]))
    assert float(function(1.0)) == factor
    return function


def test_code_is_compiled_once_for_each_content(cache):
    assert times(2).class_name() == "External"
    [library] = cache.iterdir()
    inode = library.stat().st_ino
    times(2)
    assert [path.stat().st_ino for path in cache.iterdir()] == [inode]
    times(3)
    assert len(list(cache.iterdir())) == 2


def test_a_damaged_library_is_rebuilt(cache):
    assert cli("simulate", "evaporator").returncode == 0
    for library in cache.iterdir():
        library.write_bytes(library.read_bytes()[:5000])
    assert cli("simulate", "evaporator").returncode == 0


def test_an_unusable_cache_folder_does_not_stop_compilation(cache):
    cache.write_text("a file is in the way")
    assert times(2).class_name() == "External"


@pytest.mark.parametrize("environment", [{"PATH": "", "CC": ""}, {"CC": "false"}])
def test_with_no_working_compiler_it_says_so_and_gives_the_same_results(environment):
    compiled = cli("simulate", "quadtank", "--json")
    interpreted = cli("simulate", "quadtank", "--json", env=os.environ | environment)
    assert interpreted.stderr.count("running interpreted") == 1
    ours, theirs = json.loads(interpreted.stdout), json.loads(compiled.stdout)
    assert ours["events"] == [pytest.approx(event) for event in theirs["events"]]
    assert ours["rms_error"] == pytest.approx(theirs["rms_error"])
