"""A pandas DataFrame as a log."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .cells import TIME_NAME
from .long_format import find_labels
from .numbers import parse_numbers
from .read import Log, Source, in_zone, missing_codes, parsed_log
from .tables import Table, as_cells, with_index_as_columns
from .time_columns import Times, holds_clock, holds_dates, popped_times, time_column
from .times import CLOCK, DATE, as_zone


def frame_column(frame: pd.DataFrame, label: Hashable) -> int:
    """By its label, or else by that label's text in any letter case. Never by its place."""
    for spelt in (lambda key: key, lambda key: str(key).casefold()):
        alike = [c for c, own in enumerate(frame.columns) if spelt(own) == spelt(label)]
        if len(alike) == 1:
            return alike[0]
        if alike:
            raise ValueError(f"The log has {len(alike)} columns named {label!r}. Rename them.")
    listed = ", ".join(map(repr, frame.columns))
    raise ValueError(f"The log has no column {label!r}. It has: {listed}.")


def frame_log(
    frame: pd.DataFrame,
    columns: Sequence[int],
    dt: float,
    *,
    time: Hashable = None,
    day_first: bool | None = None,
    missing: Any = (),
    timezone: Any = None,
) -> Log:
    """Only `columns` are read; the others may hold anything, and are left as NaN.

    `dt` is the time from one row to the next, if the frame has only row numbers; or zero.
    """
    if not len(frame):
        raise ValueError("The log has no rows.")
    values = np.full(frame.shape, np.nan)
    stamps = _stamps(frame, time, dt, columns)
    zone = as_zone(timezone)
    with _by_rows():
        for column in columns:
            values[:, column] = _numbers(frame.iloc[:, column], missing_codes(missing))
        found = Times() if stamps is None else _times(stamps, day_first)
        times, offset = in_zone(found, zone, np.arange(len(frame)))
    lines = np.arange(1, len(frame) + 1)
    sources = tuple(Source(None, c + 1, lines) for c in range(frame.shape[1]))
    title = "" if stamps is None else str(stamps.name)
    return Log(times, tuple(map(str, frame.columns)), values, sources, title, offset)


def wide_frame(
    frame: pd.DataFrame,
    *,
    time: Hashable = None,
    day_first: bool | None = None,
    missing: Any = (),
    timezone: Any = None,
) -> pd.DataFrame:
    """A frame with a row for each sensor and time, with a column for each sensor instead.

    Its index is then the time, with the options applied. Any other frame is returned itself.
    """
    flat = with_index_as_columns(frame).reset_index(drop=True)
    names = list(map(str, flat.columns))
    if len(flat) < 2 or len(names) < 3:
        return frame
    cells = pd.DataFrame({c: as_cells(flat.iloc[:, c]) for c in range(len(names))})
    try:
        column = time_column(cells, names) if time is None else frame_column(flat, time)
        if column is None:
            return frame
        rest = cells.copy(deep=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they come again when the frame is read
            stamps = popped_times(rest, column, names[column], False, day_first).time
    except ValueError:
        return frame  # and frame_log names the fault
    numbers = {c: rest[c].to_numpy() for c in rest if rest[c].dtype.kind == "f"}
    others = [c for c in rest if c not in numbers]
    texts = {c: rest[c] for c in others if not holds_dates(rest[c]) and not holds_clock(rest[c])}
    if stamps is None or not numbers or find_labels(stamps, texts, numbers, names) is None:
        return frame
    codes, zone = missing_codes(missing), as_zone(timezone)
    with _by_rows():
        log = parsed_log(Table(names, cells, False), None, 0, column + 1, day_first, codes, zone)
    index = pd.Index(log.time, name=flat.columns[column])
    if log.utc_offset is not None:
        index = (index - log.utc_offset).tz_localize("UTC")
    return pd.DataFrame(log.values, index, list(log.names))


@contextmanager
def _by_rows() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        message = str(error)
        message = "Row" + message[4:] if message.startswith("Line") else message
        raise ValueError(f"The DataFrame: {message}") from None


def _stamps(
    frame: pd.DataFrame, label: Hashable, dt: float, taken: Sequence[int]
) -> pd.Series | None:
    """The column asked for, or the index; or a column of times, if the index counts rows."""
    index = frame.index
    if label is not None:
        if label in index.names and label not in frame.columns:
            return pd.Series(index.get_level_values(label))
        return frame.iloc[:, frame_column(frame, label)]
    if isinstance(index, pd.MultiIndex):
        raise ValueError("The log's index has several levels. Name the one of times with time=.")
    if index.dtype.kind not in "iu" or TIME_NAME.fullmatch(str(index.name)):
        return pd.Series(index)
    others = [frame.iloc[:, c] for c in range(frame.shape[1]) if c not in taken]
    named = [column for column in others if TIME_NAME.fullmatch(str(column.name))]
    if found := [column for column in others if _holds_stamps(column)] + named:
        return found[0]
    steps = np.diff(index.to_numpy("int64"))
    if index.name is None and (steps == 1).all():
        return None
    if index.name is None and (steps == 1).any():  # some rows were dropped
        return pd.Series(index * dt) if dt else None
    if not dt:  # which no step of the model's would show to be wrong
        warnings.warn(
            "The log's index of whole numbers is taken as its time. If it is, say so by naming "
            "it 'time'.",
            stacklevel=1,
        )
    return pd.Series(index)


def _holds_stamps(column: pd.Series) -> bool:
    first = str(column.iloc[0])
    return column.dtype.kind in "Mm" or bool(DATE.match(first) or CLOCK.match(first))


def _times(stamps: pd.Series, day_first: bool | None) -> Times:
    """Dates with a zone are put in UTC, in which a change of the clocks is no gap."""
    if stamps.isna().any():
        raise ValueError(f"Row {stamps.isna().argmax()}: the time is missing.")
    cells = as_cells(stamps.reset_index(drop=True)).to_frame(0)
    return popped_times(cells, 0, str(stamps.name), False, day_first)


def _numbers(column: pd.Series, missing: Sequence[str]) -> Float[np.ndarray, " T"]:
    """Anything but plain finite numbers is read, or refused, as it would be in a file."""
    name = str(column.name)
    parsed = parse_numbers(as_cells(column.reset_index(drop=True)), name, False, missing)
    if parsed is None:
        raise ValueError(f"The column {name} holds no numbers.")
    return parsed
