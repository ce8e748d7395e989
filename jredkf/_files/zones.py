"""Local time, whose clocks change for daylight saving."""

import datetime
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from .notices import notice
from .times import ZONE_CURE, clocks_may_change

_HOUR = np.timedelta64(1, "h")


def as_zone(timezone: Any) -> datetime.tzinfo | None:
    if timezone is None or isinstance(timezone, datetime.tzinfo):
        return timezone
    try:
        return zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, TypeError, OSError):
        raise ValueError(
            f"{timezone!r} is no known time zone. Use a name such as Europe/Paris or UTC."
        ) from None


def in_utc(
    time: Shaped[np.ndarray, " T"],
    zone: datetime.tzinfo,
    lines: Int[np.ndarray, " T"],
    series: Int[np.ndarray, " T"] | None = None,
) -> Shaped[np.ndarray, " T"]:
    """Of an hour that comes twice, the second pass starts where the stamps go back.

    `series` tells apart the sensors whose rows are mixed, each of which goes back by itself.
    """
    local = pd.DatetimeIndex(time)
    readings = [
        local.tz_localize(zone, ambiguous=np.full(len(time), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy("datetime64[ns]")
        for summer in (True, False)
    ]
    early, late = np.minimum(*readings), np.maximum(*readings)
    if (absent := np.isnat(early)).any():
        raise ValueError(
            f"Line {lines[absent.argmax()]}: {local[absent.argmax()]} does not exist in {zone}, "
            "where the clocks went forward. The logger may keep one offset all year; then leave "
            "the time zone out."
        )
    twice, doubts = np.flatnonzero(early != late), []
    keys = [local.year[twice], (0 * twice if series is None else series[twice])]
    for _, group in pd.Series(twice).groupby([np.asarray(key) for key in keys]):
        rows = group.to_numpy()
        steps = np.diff(time[rows]).astype(int)
        if len(steps) and (steps.min() < 0 or not steps.any()):  # the latter in an hourly log
            second = rows[steps.argmin() + 1 :]
            early[second] = late[second]
        else:
            doubts.append(rows[0])
    if doubts:
        notice(
            f"Line {lines[doubts[0]]}: {local[doubts[0]]} came twice in {zone}, and the log has "
            "it once. It is taken as the earlier."
        )
    return early


def tell_of_lost_hour(time: Shaped[np.ndarray, " T"], lines: Int[np.ndarray, " T"]) -> None:
    """Clocks that go forward leave what looks like a gap of just one hour."""
    steps = np.diff(time)
    rows = np.flatnonzero(steps[1:] - steps[:-1] == _HOUR) + 1
    for row in rows[steps[rows - 1].astype(bool) & (steps[rows - 1] <= _HOUR)][:1000]:
        if clocks_may_change(time[row]):
            notice(
                f"Line {lines[row + 1]}: the time skips an hour, as when clocks go forward for "
                f"daylight saving. {ZONE_CURE}"
            )
            return
