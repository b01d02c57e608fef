"""Says whether a unit's limits allow for a wrong model, and how to make them do so."""

from collections.abc import Iterator

from steadyloop.config.spec import UnitSpec
from steadyloop.model.sensitivity import reached_by
from steadyloop.studies.remarks import Remark


def check_limits(spec: UnitSpec) -> Iterator[Remark]:
    config = spec.config
    limited = [tag for tag, cv in config.controlled.items() if (cv.low, cv.high) != (None, None)]
    if config.controller.type != "nmpc" or not limited:
        return
    if not spec.robust_to:
        declare = "" if config.uncertain else "list the doubtful parameters under [uncertain] and "
        text = (
            f"those of {', '.join(limited)} have no margin, so noise or a wrong model can cross "
            f"them; to keep them, {declare}set controller.robust = true"
        )
        yield Remark("limits", "note", text)
        return
    reached = reached_by(spec.process, spec.robust_to)
    if tags := ", ".join(tag for tag in limited if tag in reached):
        spreads = ", ".join(_spread(spec, name) for name in spec.robust_to)
        yield Remark("limits", "ok", f"those of {tags} have margins, for noise and for {spreads}")
    if tags := ", ".join(tag for tag in limited if tag not in reached):
        text = f"no uncertain parameter acts on {tags}, so only its estimate is kept within limits"
        yield Remark("limits", "note", text)


def _spread(spec: UnitSpec, name: str) -> str:
    """As a share too, which shows a spread that was meant as one."""
    spread, value = spec.robust_to[name].spread, spec.parameters[name]
    return f"{name} ± {spread:.3g}" + (f" ({100 * spread / abs(value):.2g}%)" if value else "")
