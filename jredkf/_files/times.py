"""The time stamps of a log."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?![\d.])")
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p")
_JITTER = 0.2  # of a step


def parse_dates(cells: pd.Series) -> Shaped[np.ndarray, " T"]:
    """Stamps of one format, indexed by line number. Those with an offset come back in UTC."""
    year_first = re.match(r"\d{4}", cells.iloc[0])
    readings = [_as_dates(cells, form) for form in (["ISO8601"] if year_first else [])]
    if not readings or readings[0].isna().any():
        readings += [_as_dates(cells, form) for form in _formats(cells.iloc[0])]
    whole = [dates.to_numpy() for dates in readings if dates.notna().all()]
    if not whole:
        best = max(readings, key=lambda dates: dates.notna().sum(), default=cells[:1] * np.nan)
        line = best.index[best.isna()][0]
        raise ValueError(
            f"Line {line}: cannot read the time {cells[line]!r}. Use YYYY-MM-DD hh:mm:ss."
        )
    if any((dates != whole[0]).any() for dates in whole):
        raise ValueError(
            f"Line {cells.index[0]}: {cells.iloc[0]!r} may have its day or its month first, and "
            "no other line settles it. Save the times as YYYY-MM-DD hh:mm:ss."
        )
    return whole[0].astype("datetime64[ns]")


def _as_dates(cells: pd.Series, form: str) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(cells, format=form, errors="coerce", utc=True).dt.tz_localize(None)


def _formats(stamp: str) -> list[str]:
    """Every usual format that fits one stamp."""
    orders = ("Ymd",) if re.match(r"\d{4}", stamp) else ("dmY", "mdY", "dmy", "mdy")
    dates = [mark.join(f"%{part}" for part in order) for order in orders for mark in "-/."]
    forms = [*dates, *(f"{date} {clock}" for date in dates for clock in _CLOCKS)]
    return [form for form in forms if _as_dates(pd.Series([stamp]), form).notna().all()]


class Grid(NamedTuple):
    """Even steps that cover a log."""

    dt: float  # in seconds, if the stamps are dates
    time: Shaped[np.ndarray, " steps"]
    steps: Int[np.ndarray, " T"]  # the step of each row


def time_grid(
    time: Shaped[np.ndarray, " T"], lines: Int[np.ndarray, " T"], dt: float, most_steps: int
) -> Grid:
    """Place each row on a grid of step `dt` or, if that is zero, of the log's usual step."""
    if len(time) < 2:
        if not dt:
            raise ValueError(
                "The log has one row, so it gives no time step for a continuous model."
            )
        return Grid(dt, time, np.zeros(1, int))
    is_date = time.dtype.kind == "M"
    gaps = np.diff(time) / (np.timedelta64(1, "s") if is_date else 1)

    def refuse(faulty: np.ndarray, problem: str) -> None:
        if faulty.any():
            row = int(np.argmax(faulty))
            raise ValueError(f"Line {lines[row + 1]}: the time moves by {gaps[row]:g}, {problem}")

    refuse(gaps <= 0, "but it must increase. Sort the rows and remove repeats.")
    usual = np.quantile(gaps, 0.5, method="lower")
    usual = gaps[abs(gaps / usual - 1) <= 2 * _JITTER].mean()
    refuse(
        np.full(len(gaps), bool(dt) and abs(usual - dt) > 0.01 * dt)
        & (abs(gaps / usual - 1) <= 2 * _JITTER),
        f"but the model's dt is {dt:g}. The log's step must be the model's.",
    )
    counts = np.rint(gaps / usual)
    refuse(
        (counts < 1) | (abs(gaps / usual - counts) > _JITTER),
        f"which is no multiple of the step {usual:g}.",
    )
    refuse(
        np.cumsum(counts) >= max(most_steps, 2 * len(time)),
        f"which would need over {most_steps:,} steps. Split the log there.",
    )
    steps = np.concatenate([[0], np.cumsum(counts)]).astype(int)
    # Stamps that were logged stay as they are. Those of skipped rows are spread between.
    before = np.searchsorted(steps, np.arange(steps[-1] + 1), side="right") - 1
    each = np.append(np.diff(time) / counts, np.diff(time[:2]) * 0)
    filled = time[before] + each[before] * (np.arange(steps[-1] + 1) - steps[before])
    return Grid(dt or float(gaps.sum() / steps[-1]), filled, steps)
