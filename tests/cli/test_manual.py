import json
import re
from pathlib import Path

import pytest

from support.processes import cli

ROOT = Path(__file__).parents[2]


def first_block(page, language):
    text = (ROOT / "docs" / page).read_text()
    return re.search(f"```{language}\n(.*?)```", text, re.DOTALL)[1]


def test_the_manuals_example_runs(tmp_path):
    (tmp_path / "model.py").write_text(first_block("models.md", "python"))
    (tmp_path / "unit.toml").write_text(first_block("configuration.md", "toml"))
    result = json.loads(cli("simulate", tmp_path, "--json").stdout)
    assert (result["events"], result["scans_by_mode"]) == ([], {"Auto": 500})
    assert result["rms_error"]["level"] < 0.15


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
