"""Runs the tutorial's own blocks, on free ports."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from support.processes import STEADYLOOP, cli

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text()
FILES = {"python": "model.py", "toml": "unit.toml"}


async def test_the_tutorial(site, tmp_path):
    site.unit, printed = "basin", {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL):
        if language in FILES:
            (tmp_path / "basin" / FILES[language]).write_text(block)
            continue
        for program, *words in map(shlex.split, block.splitlines()):
            if words[-1] == "&":
                site.processes.start([*STEADYLOOP, *words[:-1], *site.options])
                async with site.plc():
                    pass
            elif program == "steadyloop":
                done = cli(*words, *site.options * ("--connect" in words), cwd=tmp_path)
                assert done.returncode == 0, done.stderr
                printed[words[0]] = done.stdout
            elif program == "uawrite":
                async with site.scada() as scada, site.plc() as plc:
                    await scada.becomes("Mode.Actual", 1)
                    await site.scans_pass(3)
                    assert await plc.read("feed") == 2 < await scada.read("MV.feed.Proposed")
                words = [site.server_url if "4840" in word else word for word in words]
                subprocess.run([Path(sys.executable).with_name(program), *words], check=True)
            else:
                subprocess.run([program, *words], cwd=tmp_path, check=True)
    async with site.scada() as scada:
        await scada.becomes("Mode.Actual", 3)
        await scada.becomes("CV.level.Value", 5, within=0.05)
    fitted = tomllib.loads((tmp_path / "fitted.toml").read_text())
    assert fitted["parameters"]["valve"] == pytest.approx(1.2, abs=0.01)
    assert "_change" not in printed["replay"]
    assert "_bias" not in printed["replay"]
