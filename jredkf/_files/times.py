"""The time stamps of a log."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}(?![\d.])"
    rf"|\d{{1,2}}[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}}"
)
CLOCK = re.compile(r"\d+:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm]\b)?")
JITTER = 0.2  # of a step

_CLOCKS = [
    "",
    *(
        f" {hour}:%M{rest}{half}"
        for hour, half in [("%H", ""), ("%I", " %p"), ("%I", "%p")]
        for rest in ("", ":%S", ":%S.%f")
    ),
]
_NAMED_MONTHS = [
    form.replace("b", month)
    for month in "bB"
    for form in ("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %b %y", "%b %d, %Y", "%b %d %Y")
]


def parse_dates(cells: pd.Series, day_first: bool | None) -> Shaped[np.ndarray, " T"]:
    """Stamps indexed by line number. Those with an offset come back in UTC."""
    if re.match(r"\d{4}", cells.iloc[0]):
        orders = [["Ymd"]]
    else:
        orders = [
            order
            for first, order in [(True, ["dmY", "dmy"]), (False, ["mdY", "mdy"])]
            if day_first in (None, first)
        ]
    readings = [_in_order(cells, order) for order in orders]
    whole = [dates.to_numpy("datetime64[ns]") for dates in readings if dates.notna().all()]
    if not whole:
        _refuse(cells, min(readings, key=lambda dates: dates.isna().sum()))
    if len(whole) == 2 and (whole[0] != whole[1]).any():
        # Read the wrong way round, one midnight is a jump of a month.
        jumps = [np.max(abs(intervals(dates)), initial=0) / 86_400 for dates in whole]
        if min(jumps) > 7 or max(jumps) < 27:
            raise ValueError(
                f"Line {cells.index[0]}: {cells.iloc[0]!r} may have its day or its month first, "
                "and no other line settles it. Say which, with --day-first or --month-first "
                "(in Python, day_first=)."
            )
        return whole[int(np.argmin(jumps))]
    return whole[0]


def _in_order(cells: pd.Series, order: list[str]) -> pd.Series:
    """A spreadsheet may have rewritten some stamps, so only the order of the fields is fixed."""
    numeric = [mark.join(f"%{part}" for part in parts) for parts in order for mark in "-/."]
    forms = [date + clock for date in numeric + _NAMED_MONTHS for clock in _CLOCKS]
    forms = ["ISO8601", *forms] if order == ["Ymd"] else forms
    found = pd.Series(pd.NaT, cells.index, "datetime64[ns]")
    while len(left := cells[found.isna()]):
        form = next((form for form in forms if _as_dates(left[:1], form).notna().all()), None)
        if form is None:
            break
        found[left.index] = _as_dates(left, form)
        forms.remove(form)
    return found


def _as_dates(cells: pd.Series, form: str) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(cells, format=form, errors="coerce", utc=True).dt.tz_localize(None)
    return dates.where(dates.dt.year.between(1700, 2200)).astype("datetime64[ns]")


def parse_clock(cells: pd.Series) -> Shaped[np.ndarray, " T"]:
    """Times of day or durations, as h:mm or h:mm:ss, in seconds."""
    parts = cells.str.extract(r"^(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AaPp][Mm])?$")
    hours, half = parts[0].astype(float), parts[3].fillna("").str.lower()
    if hours.isna().any():
        _refuse(cells, hours)
    hours = hours.where(half == "", hours % 12 + 12 * (half == "pm"))
    return (
        3600 * hours + 60 * parts[1].astype(float) + parts[2].astype(float).fillna(0)
    ).to_numpy()


def _refuse(cells: pd.Series, read: pd.Series) -> None:
    line = read.isna().idxmax()
    raise ValueError(f"Line {line}: cannot read the time {cells[line]!r}. Use YYYY-MM-DD hh:mm:ss.")


def intervals(time: Shaped[np.ndarray, " T"]) -> np.ndarray:
    """From each stamp to the next; in seconds, for dates."""
    return np.diff(time) / (np.timedelta64(1, "s") if time.dtype.kind == "M" else 1)


def check_rising(time: Shaped[np.ndarray, " T"], path: Path, lines: Int[np.ndarray, " T"]) -> None:
    if (back := intervals(time) <= 0).any():
        raise ValueError(
            f"{path}: Line {lines[1:][back][0]}: the time must increase, but it repeats or goes "
            "back. Sort the rows and remove repeats."
        )


def merged_times(
    times: list[Shaped[np.ndarray, " _"]], origins: list[tuple]
) -> tuple[Shaped[np.ndarray, " T"], list[Int[np.ndarray, " _"]]]:
    """The stamps of several files together, and where each file's rows fall among them.

    A stamp within the jitter of one from an earlier file is taken to be the same.
    """
    merged, snapped = times[0], []
    for time, origin in zip(times, origins, strict=True):
        check_rising(time, *origin)
        if len(merged) > 1:
            nearest = merged[np.searchsorted(merged[:-1] + np.diff(merged) / 2, time)]
            moved = np.where(
                abs(nearest - time) <= JITTER * np.median(np.diff(merged)), nearest, time
            )
            clash = np.flatnonzero(moved[1:] <= moved[:-1])
            moved[clash], moved[clash + 1] = time[clash], time[clash + 1]
            time = moved
        snapped.append(time)
        merged = np.union1d(merged, time)
    return merged, [np.searchsorted(merged, time) for time in snapped]
