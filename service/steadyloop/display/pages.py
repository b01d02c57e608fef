"""The HTML of the live page and of reports. Templates escape all that is put into them."""

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined

from steadyloop.display.chart import Section

POLICY = "default-src 'none'; style-src 'self' 'unsafe-inline'; img-src data:"
"""The start of a content security policy: a page loads nothing from anywhere else."""

_TEMPLATES = Environment(
    loader=PackageLoader("steadyloop.display", "assets"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


@cache
def asset(name: str) -> str:
    """One of our scripts or styles, or plotly.js from its Python package."""
    if name == "plotly.js":
        from plotly.offline import get_plotlyjs

        return str(get_plotlyjs())
    return (files("steadyloop.display") / "assets" / name).read_text(encoding="utf-8")


def live_page(unit: str) -> str:
    return _TEMPLATES.get_template("live.html").render(unit=unit)


def report_page(title: str, facts: Sequence[str], sections: Sequence[Section]) -> str:
    """One page with all that it needs inside it."""
    shown = [section for section in sections if section.charts or section.notes or section.grid]
    scripts = [asset(name) for name in ("plotly.js", "charts.js", "report.js")]
    digests = (base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts)
    return _TEMPLATES.get_template("report.html").render(
        title=title,
        facts=facts,
        sections=shown,
        charts=[[chart.as_dict() for chart in section.charts] for section in shown],
        style=asset("style.css"),
        scripts=scripts,
        policy=f"{POLICY}; script-src " + " ".join(f"'sha256-{digest}'" for digest in digests),
        release=version("steadyloop"),
    )
