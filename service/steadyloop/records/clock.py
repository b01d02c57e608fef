"""A time column as true elapsed seconds: its unit, its zone and daylight saving."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from steadyloop.errors import InputError
from steadyloop.model.arrays import Array
from steadyloop.records.dates import DAY_S

_UNITS = {
    1e-6: "us microseconds",
    1e-3: "ms msec millis milliseconds",
    1.0: "s sec secs second seconds sek sekunden",
    60.0: "min mins minute minutes minuten minutos",
    3600.0: "h hr hrs hour hours std stunden horas heures",
    DAY_S: "d day days tage",
}
EXCEL_1970 = 25569
_HOUR_S, _BUCKET_S = 3600.0, 900
_CHANGE_MONTHS = (3, 4, 9, 10, 11)


def from_numbers(values: Array, heading: str, unit: str | None) -> tuple[Array, bool]:
    """Seconds, and whether they are a local date: a spreadsheet's day number."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", unit or heading)}
    known = values[np.isfinite(values)]
    for seconds, names in _UNITS.items():
        if words & set(names.split()):
            return values * seconds, False
    if len(known) < 2:
        return values, False
    low, step = known.min(), np.median(np.diff(np.unique(known))) if np.ptp(known) else 1.0
    if 30_000 < low < 80_000 and step < 1:
        if step > 0.005 and not words & {"date", "datum"}:
            raise InputError(f"{low:g} may be seconds or a day number; give --time-unit s or d")
        return np.round((values - EXCEL_1970) * DAY_S, 2), True
    unix = [unit for unit in (1e3, 1e6, 1e9) if 5e8 < low / unit < 5e9]
    return values / (unix[0] if unix else 1.0), False


def to_utc(local: Array, zone: str | None) -> Array:
    """One series of local times, in the file's order. That order tells a repeated hour apart."""
    if len(local) > 1 and np.median(np.diff(local)) < 0:
        return to_utc(local[::-1], zone)[::-1]
    if zone is None:
        _refuse_clock_change(local)
        return local
    try:
        info = ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"--timezone: {zone!r} is no zone such as Europe/Berlin or UTC") from None
    buckets, which = np.unique(local // _BUCKET_S, return_inverse=True)
    moments = [_moment(bucket * _BUCKET_S).replace(tzinfo=info) for bucket in buckets]
    early, late = (
        np.array(
            [(m.replace(fold=fold).utcoffset() or timedelta()).total_seconds() for m in moments]
        )[which]
        for fold in (0, 1)
    )
    twice = np.flatnonzero(early > late)
    for night in np.split(twice, np.flatnonzero(np.abs(np.diff(local[twice])) > DAY_S) + 1):
        steps = np.diff(local[night])
        back = np.flatnonzero(steps < 0) if (steps < 0).any() else np.flatnonzero(steps == 0)
        if len(back) == 1:
            early[night[back[0] + 1 :]] = late[night[back[0] + 1 :]]
        elif len(back):
            raise InputError("the hour that daylight saving repeats is out of order; export in UTC")
    utc: Array = local - early
    return utc


def _refuse_clock_change(local: Array) -> None:
    steps = np.diff(local)
    if not (steps > 0).any() or (usual := np.median(steps[steps > 0])) > _HOUR_S:
        return
    jumps: Sequence[int] = np.flatnonzero(
        np.abs(np.abs(steps - usual) - _HOUR_S) <= usual / 2
    ).tolist()
    for i in jumps:
        when = _moment(local[i + 1])
        if when.weekday() == 6 and when.hour <= 4 and when.month in _CHANGE_MONTHS:
            raise InputError(
                f"the clock jumps an hour at {when:%Y-%m-%d %H:%M}, as if for daylight saving; "
                "give --timezone with its zone, such as Europe/Berlin, or UTC if it did not change"
            )


def _moment(seconds: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=float(seconds))
