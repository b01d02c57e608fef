"""Writes the four Grafana dashboards into a folder. They name no tag, so they suit any unit."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as model

from panels import AMBER, BLUE, GREY, QUIET, RED, SOURCE, Query, figure, timeline, trend
from steadyloop.scan.types import Mode

MODES = {
    mode.value: (mode.label, {Mode.FALLBACK: AMBER, Mode.SHED: RED}.get(mode, GREY))
    for mode in Mode
}
LINK = {0: ("No data", RED), 1: ("Connected", GREY)}
FAULTS = {0: ("Clear", QUIET), 1: ("Suspected", "#e0a10070"), 2: ("FAULT", AMBER)}
HEALTH = {
    0: ("Normal", QUIET),
    1: ("Failed", RED),
    2: ("Out of cascade", AMBER),
    3: ("Off specification", AMBER),
    4: ("Needs maintenance", AMBER),
}
TUNER = {
    **{i: (name, GREY) for i, name in enumerate(("Tuning", "Frozen", "Standing by"))},
    3: ("Late", AMBER),
    4: ("Failed", RED),
}
BINDING = {-1: ("Low", BLUE), 0: ("Free", QUIET), 1: ("High", GREY)}
DASHED, DOTTED = (10, 6), (2, 4)
STEPS = kinds.LineInterpolation.STEP_AFTER

NO_FAULTS = "This unit lists no faults."
NO_BANK = "This unit has no fault bank."
NO_CLASSIFIER = "This unit has no classifier."


def overview() -> dashboard.Dashboard:
    board = _board("Overview")
    for name, group in (("cv", "CV"), ("mv", "MV")):
        _repeater(board, name, f'steadyloop_tag_info{{unit="$unit",group="{group}"}}', "tag")

    def of(variable: str, *lines: tuple[Any, ...]) -> list[Query]:
        return [Query(f'steadyloop_{m}{{tag=~"${variable}"}}', *rest) for m, *rest in lines]

    limits = ("limit_low", "Low limit", GREY, DOTTED), ("limit_high", "High limit", GREY, DOTTED)
    controlled = of(
        "cv",
        ("value", "Reading", GREY),
        ("estimate", "Estimate", "text"),
        ("working_setpoint", "Setpoint", "text", DASHED),
        ("target", "Target", BLUE, DOTTED),
    )
    for end in ("low", "high"):
        limit = f'steadyloop_limit_{end}{{tag=~"$cv"}}'
        # 0 / 0 leaves a gap. A limit at the end of its range is none, and would flatten the trend.
        expr = f"{limit} + 0 / ({limit} != bool steadyloop_range_{end})"
        controlled.append(Query(expr, f"{end.capitalize()} limit", GREY, DOTTED))
    inputs = of(
        "mv",
        ("value", "Command", "text"),
        ("proposed", "Proposed", GREY, DASHED),
        ("target", "Target", BLUE, DOTTED),
        *limits,
    )
    for panel in (
        figure("Mode", "steadyloop_mode", "The actual mode.", MODES),
        figure(
            "Faults",
            "sum(steadyloop_fault_active) or 0 * sum(steadyloop_mode)",
            "How many faults stand.",
            {0: ("None", GREY)} | {n: (f"{n} standing", AMBER) for n in range(1, 21)},
        ),
        figure("Plant", "steadyloop_plant_connected", "Whether the last read succeeded.", LINK),
        figure(
            "Since the last scan",
            "clamp_min(time() - steadyloop_last_scan_timestamp_seconds, 0)",
            "Much more than the period means that what you see is stale.",
        ).unit("s"),
        timeline(
            "Mode",
            [Query("steadyloop_mode", "Actual"), Query("steadyloop_mode_requested", "Requested")],
            MODES,
            "Fallback and Shed are never requested.",
        ),
        _fault_timeline(),
    ):
        board.with_panel(panel)
    board.with_row(dashboard.Row("Controlled variables"))
    board.with_panel(
        _repeated(trend("$cv", controlled, "The estimate is free of a known bias."), "cv")
    )
    board.with_row(dashboard.Row("Inputs"))
    panel = trend("$mv", inputs, "In Shadow, what is proposed is not written.")
    board.with_panel(_repeated(panel.line_interpolation(STEPS), "mv"))
    board.with_row(dashboard.Row("Limits at the steady-state target"))
    for panel in (
        timeline(
            "Limits that bind",
            [Query("steadyloop_binding_limit", "{{tag}}")],
            BINDING,
            "The limit at which, or beyond which, each tag will come to rest.",
        ),
        trend(
            "Limits given up",
            [Query("steadyloop_limit_given_up", "{{tag}}")],
            "How far the target is outside a limit, in each tag's own unit.",
        ),
        trend(
            "Shadow prices",
            [Query("steadyloop_shadow_price", "{{tag}}")],
            "The cost that is saved for each unit by which the binding limit is eased.",
        ),
    ):
        board.with_panel(panel.span(8))
    return board


def diagnosis() -> dashboard.Dashboard:
    board = _board("Diagnosis")
    _repeater(board, "fault", 'steadyloop_fault_active{unit="$unit"}', "fault")
    tests = [
        Query("steadyloop_detection_statistic", "{{test}}"),
        Query("steadyloop_detection_threshold", "{{test}} threshold", GREY, DASHED),
    ]
    for panel in (
        _fault_timeline(),
        timeline(
            "Instruments", [Query("steadyloop_status", "{{tag}}")], HEALTH, "After NAMUR NE 107."
        ),
        trend("Detection tests", tests, "Crossing a threshold starts a search.", NO_BANK),
        trend(
            "Reading less estimate",
            [Query("steadyloop_value - steadyloop_estimate", "{{tag}}")],
            "In each tag's own unit. A known bias shows here.",
        ),
        trend(
            "Class probabilities",
            [Query("steadyloop_class_probability", "{{level}}")],
            "The probability of each level of the unmeasured input.",
            NO_CLASSIFIER,
        ).unit("percentunit"),
        trend(
            "Class",
            [Query("steadyloop_class_level", "{{parameter}}", "text")],
            "The level that is named.",
            NO_CLASSIFIER,
        ).line_interpolation(STEPS),
    ):
        board.with_panel(panel)
    evidence = [
        Query('steadyloop_fault_statistic{fault=~"$fault"}', "Statistic", "text"),
        Query('steadyloop_fault_threshold{fault=~"$fault"}', "Threshold", GREY, DASHED),
    ]
    size = [Query('steadyloop_fault_magnitude{fault=~"$fault"}', "Size", "text")]
    for row, queries, about in (
        ("Statistics against thresholds", evidence, "The evidence for this fault, and its bar."),
        ("Estimated sizes", size, "A bias, offset, position or new value; 0 with no fault."),
    ):
        board.with_row(dashboard.Row(row))
        board.with_panel(_repeated(trend("$fault", queries, about, NO_FAULTS).height(6), "fault"))
    return board


def tuning() -> dashboard.Dashboard:
    board = _board("Tuning")
    _repeater(board, "name", 'steadyloop_tuning{unit="$unit"}', "name")
    _repeater(board, "parameter", 'steadyloop_parameter{unit="$unit"}', "name")
    error = Query("steadyloop_estimate - steadyloop_working_setpoint", "{{tag}}")
    board.with_panel(trend("Control error", [error], "The estimate less the setpoint."))
    state = [Query("steadyloop_self_tuner_state", "State")]
    board.with_panel(timeline("Self-tuner", state, TUNER, "Its state.", "Self-tuning is off."))
    for row, metric, name, about in (
        ("Weights, gains and thresholds", "tuning", "name", "As in force."),
        ("Model parameters", "parameter", "parameter", "As set, not as estimated."),
    ):
        query = Query(f'steadyloop_{metric}{{name=~"${name}"}}', "{{name}}", "text")
        panel = trend(f"${name}", [query], about).line_interpolation(STEPS).height(5)
        board.with_row(dashboard.Row(row)).with_panel(_repeated(panel, name))
    return board


def timing() -> dashboard.Dashboard:
    def quantile(share: float, metric: str, legend: str, by: str = "") -> Query:
        rate = f"rate(steadyloop_{metric}_seconds_bucket[$__rate_interval])"
        return Query(f"histogram_quantile({share}, sum by (le{by}) ({rate}))", legend)

    def spread(metric: str) -> list[Query]:
        return [quantile(0.5, metric, "Median"), quantile(0.99, metric, "p99")]

    def count(metric: str, legend: str) -> Query:
        return Query(f"increase(steadyloop_{metric}_total[$__rate_interval])", legend)

    stage = "rate(steadyloop_stage_duration_seconds_{}[$__rate_interval])"
    mean = Query(f"{stage.format('sum')} / {stage.format('count')}", "{{stage}}")
    period = Query("steadyloop_scan_period_seconds", "Period", GREY, DASHED)
    failures = [
        count("solver_failures", "Solves"),
        count("plant_read_failures", "Reads"),
        count("plant_write_failures", "Writes"),
    ]
    board = _board("Timing")
    for panel in (
        trend("Scan time", [*spread("scan_duration"), period], "From read to write.").unit("s"),
        trend("Lateness", spread("scan_lateness"), "From a scan's due time to its start.").unit(
            "s"
        ),
        trend("Mean time by stage", [mean], "Read and write include the network.").unit("s"),
        trend(
            "p99 by stage",
            [quantile(0.99, "stage_duration", "{{stage}}", ", stage")],
            "From buckets, the first of which ends at 0.1 ms.",
        ).unit("s"),
        trend("Overruns", [count("scan_overruns", "Missed scans")], "Ticks that were skipped."),
        trend(
            "Solver iterations",
            [Query("steadyloop_solver_iterations", "Iterations", "text")],
            "In the last scan before each scrape; 0 under PI.",
        ),
        timeline("Link", [Query("steadyloop_plant_connected", "Plant")], LINK, "The last read."),
        trend("Failures", failures, "Solves with no plan, and requests that the plant failed."),
    ):
        board.with_panel(panel)
    return board


def _board(title: str) -> dashboard.Dashboard:
    links = dashboard.DashboardLink("steadyloop").type(model.DashboardLinkType.DASHBOARDS)
    return (
        dashboard.Dashboard(f"steadyloop: {title}")
        .uid(f"steadyloop-{title.lower()}")
        .tags(["steadyloop"])
        .refresh("5s")
        .time("now-5m", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(links.tags(["steadyloop"]).include_vars(True).keep_time(True))
        .with_variable(dashboard.DatasourceVariable("source").label("Source").type("prometheus"))
        .with_variable(_variable("unit", "steadyloop_scan_period_seconds", "unit").label("Unit"))
    )


def _variable(name: str, series: str, label: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .datasource(SOURCE)
        .query(f"label_values({series}, {label})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )


def _repeater(board: dashboard.Dashboard, name: str, series: str, label: str) -> None:
    """A hidden variable with all of a label's values, for a panel each."""
    everything = model.VariableOption(True, ["All"], ["$__all"])
    variable = _variable(name, series, label).multi(True).include_all(True).current(everything)
    board.with_variable(variable.hide(model.VariableHide.HIDE_VARIABLE))


def _repeated(panel: Any, variable: str) -> Any:
    return panel.span(24).repeat(variable).repeat_direction("h").max_per_row(4)


def _fault_timeline() -> Any:
    state = "clamp_max(2 * steadyloop_fault_active + steadyloop_fault_suspected, 2)"
    about = "A fault is suspected while another explains the data as well."
    return timeline("Faults", [Query(state, "{{fault}}")], FAULTS, about, NO_FAULTS)


def main(arguments: Sequence[str]) -> None:
    if len(arguments) != 1:
        sys.exit("usage: generate.py FOLDER")
    for make in (overview, diagnosis, tuning, timing):
        board = make().build()
        for link in board.links or ():
            link.placement = None  # type: ignore[assignment]  # the default hides it in a menu
        for number, panel in enumerate(board.panels or (), start=1):
            panel.id_val = number
        text = JSONEncoder(sort_keys=True, indent=1).encode(board)
        Path(arguments[0], f"{make.__name__}.json").write_text(f"{text}\n", encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
