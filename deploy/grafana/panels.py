"""The kinds of panel that the dashboards are made of."""

import re
from collections.abc import Mapping, Sequence
from string import ascii_uppercase
from typing import Any, NamedTuple

from grafana_foundation_sdk.builders import common, prometheus, stat, statetimeline, timeseries
from grafana_foundation_sdk.builders.dashboard import FieldColor
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as model

SOURCE = kinds.DataSourceRef(type_val="prometheus", uid="${source}")

GREY, QUIET, AMBER, RED = "#8d9298", "#8d929840", "#e0a100", "#d0342c"
BLUE = "#3b7dbf"

States = Mapping[int, tuple[str, str]]
"""The word and the colour for each value."""


class Query(NamedTuple):
    """Each of our metrics in `expr` is narrowed to the chosen unit. `dash` is on and off pixels."""

    expr: str
    legend: str
    colour: str | None = None
    dash: tuple[int, int] | None = None


def trend(title: str, queries: Sequence[Query], about: str, absent: str = "") -> timeseries.Panel:
    """`absent` is shown for a unit that lacks what the panel is about."""
    panel = (
        timeseries.Panel()
        .legend(common.VizLegendOptions().show_legend(True).placement(kinds.LegendPlacement.BOTTOM))
        .tooltip(common.VizTooltipOptions().mode(kinds.TooltipDisplayMode.MULTI))
        .show_points(kinds.VisibilityMode.NEVER)
        .color_scheme(FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC))
        .height(8)
        .span(12)
    )
    for ref, query in zip(ascii_uppercase, queries, strict=False):
        looks = {
            "color": query.colour and {"mode": "fixed", "fixedColor": query.colour},
            "custom.lineStyle": query.dash and {"fill": "dash", "dash": query.dash},
        }
        if given := [model.DynamicConfigValue(key, value) for key, value in looks.items() if value]:
            panel.override_by_query(ref, given)
    _fill(panel, title, queries, about, absent)
    return panel


def timeline(
    title: str, queries: Sequence[Query], states: States, about: str, absent: str = ""
) -> statetimeline.Panel:
    panel = (
        statetimeline.Panel()
        .mappings(_mappings(states))
        .color_scheme(_fixed(GREY))
        .show_value(kinds.VisibilityMode.AUTO)
        .merge_values(True)
        .legend(common.VizLegendOptions().show_legend(True).placement(kinds.LegendPlacement.BOTTOM))
        .height(8)
        .span(12)
    )
    _fill(panel, title, queries, about, absent)
    return panel


def figure(title: str, expr: str, about: str, states: States | None = None) -> stat.Panel:
    """One current value."""
    panel = (
        stat.Panel()
        .mappings(_mappings(states or {}))
        .color_scheme(_fixed(GREY))
        .graph_mode(kinds.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["last"]))
        .height(3)
        .span(6)
    )
    _fill(panel, title, [Query(expr, title)], about, "No data", instant=True)
    return panel


def _fill(
    panel: Any, title: str, queries: Sequence[Query], about: str, absent: str, instant: bool = False
) -> None:
    panel.title(title).description(about).datasource(SOURCE)
    if absent:
        panel.no_value(absent)
    for ref, query in zip(ascii_uppercase, queries, strict=False):
        target = prometheus.Dataquery().ref_id(ref).legend_format(query.legend).datasource(SOURCE)
        target.expr(re.sub(r"(steadyloop_\w+)(?:\{([^}]*)\})?", _of_the_unit, query.expr))
        panel.with_target(target.instant() if instant else target.range())


def _of_the_unit(match: re.Match[str]) -> str:
    labels = ",".join(filter(None, ['unit="$unit"', match[2]]))
    return f"{match[1]}{{{labels}}}"


def _fixed(colour: str) -> FieldColor:
    return FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color(colour)


def _mappings(states: States) -> list[Any]:
    options = {
        str(value): model.ValueMappingResult(text, colour, index=i)
        for i, (value, (text, colour)) in enumerate(states.items())
    }
    return [model.ValueMap(options)] if options else []
