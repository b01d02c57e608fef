"""Says whether a unit's limits allow for a wrong model, and how to make them do so."""

from collections.abc import Iterator

from steadyloop.config.spec import UnitSpec
from steadyloop.studies.remarks import Remark


def check_limits(spec: UnitSpec) -> Iterator[Remark]:
    config = spec.config
    limited = [tag for tag, cv in config.controlled.items() if (cv.low, cv.high) != (None, None)]
    if config.controller.type != "nmpc" or not limited:
        return
    tags = ", ".join(limited)
    if spec.robust_to:
        spreads = ", ".join(
            f"{name} {entry.spread:.3g}" + (f" ({entry.spread / abs(value):.2%})" if value else "")
            for name, entry in spec.robust_to.items()
            for value in [spec.parameters[name]]
        )
        text = f"those of {tags} have margins, for noise and these standard deviations: {spreads}"
        yield Remark("limits", "ok", text)
    else:
        declare = "" if config.uncertain else "list the doubtful parameters under [uncertain] and "
        text = (
            f"those of {tags} have no margin, so noise or a wrong model can cross them; "
            f"to keep them, {declare}set controller.robust = true"
        )
        yield Remark("limits", "note", text)
