import os
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from support.processes import until

ROOT = Path(__file__).parents[2]


async def test_the_demo_names_a_leak_and_recovers_and_ctrl_c_ends_it(site):
    demo = site.start("demo")
    async with site.scada() as scada:
        await scada.becomes("Faults.a1_change.Active", True)
        assert await scada.read("CV.H1.Value") < 12.0
        await scada.becomes("CV.H1.Value", 12.3, within=0.05)
        await scada.becomes("CV.H2.Value", 12.8, within=0.05)
    assert all(text in demo.stdout for text in (site.server_url, site.plant_url, "FAULT a1_change"))
    assert [record["fault"] for record in demo.logged("fault raised")] == ["a1_change"]
    assert len(demo.members()) == 4
    demo.signal_all(signal.SIGINT)
    assert demo.popen.wait(30) == 0
    assert demo.members() == []
    assert "Traceback" not in demo.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
async def test_no_process_outlives_its_parent(site, number):
    demo = site.start("demo")
    await site.scans_pass(1)
    demo.popen.send_signal(number)
    await until(lambda: not demo.members())


async def test_ctrl_c_during_start_up_ends_every_process(site):
    demo = site.start("demo")
    await until(lambda: len(demo.members()) >= 3)
    demo.signal_all(signal.SIGINT)
    demo.popen.wait(30)
    assert demo.members() == []
    assert "Traceback" not in demo.stderr


async def test_the_wheel_runs_the_demo_from_another_folder(site, tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    options = {"env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}, "cwd": tmp_path}
    probe = "from steadyloop.config.spec import shipped_units as s; print(s()['quadtank'])"
    assert str(tmp_path) in subprocess.check_output(
        [sys.executable, "-c", probe], text=True, **options
    )
    command = [sys.executable, "-m", "steadyloop", "demo", "--speed=40", *site.options]
    demo = site.processes.start(command, **options)
    await until(lambda: "FAULT a1_change" in demo.stdout)
