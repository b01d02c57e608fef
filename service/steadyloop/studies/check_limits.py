"""Says whether a unit's limits allow for a wrong model, and how to make them."""

from steadyloop.config.spec import UnitSpec


def limits_remark(spec: UnitSpec) -> str | None:
    """None if NMPC has no limit on a controlled variable to keep."""
    config = spec.config
    limited = [tag for tag, cv in config.controlled.items() if (cv.low, cv.high) != (None, None)]
    if config.controller.type != "nmpc" or not limited:
        return None
    tags = ", ".join(limited)
    if spec.robust_to:
        return f"those of {tags} have margins, for noise and for {', '.join(spec.robust_to)}"
    declare = "" if config.uncertain else "list the doubtful parameters under [uncertain], and "
    return (
        f"those of {tags} have no margin, so noise or a wrong model can cross them; "
        f"to keep them, {declare}set controller.robust = true"
    )
