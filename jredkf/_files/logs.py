"""Sensor logs: named columns of numbers, against time."""

import csv
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from .tables import MISSING, Table, read_table
from .times import CLOCK, DATE, merged_times, parse_clock, parse_dates

_TIME_NAME = re.compile(
    r"(?i:time|timestamp|seconds|elapsed)(\s*[(\[].*|_s|_sec)?|t(\s*[(\[]s[)\]]|_s)?"
)


class Source(NamedTuple):
    """Where a column came from."""

    path: Path
    number: int  # its place, from 1, counting on through each file
    lines: Int[np.ndarray, " T"]  # 0 for a time at which the file has no row


@dataclass(frozen=True, eq=False)
class Log:
    """A table of readings. `time` is datetime64 for dates, and None if no column gives it."""

    time: Shaped[np.ndarray, " T"] | None
    names: tuple[str, ...]
    values: Float[np.ndarray, "T columns"]  # NaN where a value is missing
    _sources: tuple[Source, ...] = field(repr=False)

    def columns(self, *keys: str | int) -> Float[np.ndarray, "T keys"]:
        """Chosen by name, in any letter case, or by place in the file, counted from 1."""
        return self.values[:, [self._index(key) for key in keys]]

    def _index(self, key: str | int) -> int:
        return _find(key, self.names, [source.number for source in self._sources])


def _find(key: str | int, names: Sequence[str], numbers: Sequence[int]) -> int:
    for spelt in (str, str.casefold):
        alike = [i for i, name in enumerate(names) if spelt(name) == spelt(str(key))]
        if isinstance(key, str) and len(alike) == 1:
            return alike[0]
    if str(key).isdecimal() and int(key) in numbers:
        return numbers.index(int(key))
    listed = ", ".join(f"{name} ({number})" for name, number in zip(names, numbers, strict=True))
    raise ValueError(f"The log has no column {key!r}. It has: {listed}.")


def read_log(
    path: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    time: str | int | None = None,
    day_first: bool | None = None,
) -> Log:
    """Read a text table or an .xlsx sheet. A list of files is joined on time.

    Columns of text are left out, with a warning. Any other cell that is not a number is an error.

    Args:
        time: The column of times, by name or place. The default is the first that holds
            dates, or else one named `time` or `t`.
        day_first: Whether 01/02/2024 is in February. Needed only if the data cannot tell.
    """
    logs, before = [], 0
    for each in map(Path, [path] if isinstance(path, str | os.PathLike) else path):
        try:
            table = read_table(each)
            logs.append(_parsed(table, each, before, time, day_first))
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{each}: {str(error).strip()}") from None
        before += len(table.header)
    if not logs:
        raise ValueError("path lists no files.")
    return logs[0] if len(logs) == 1 else _joined(logs)


def _parsed(
    table: Table, path: Path, before: int, key: str | int | None, day_first: bool | None
) -> Log:
    header, names = table.header, _distinct(table.header)
    cells = table.cells[[c for c in table.cells if header[c] or (table.cells[c] != "").any()]]
    comma = table.separator != "," and any(
        cells[c].str.fullmatch(r"[-+]?\d*,\d+([eE].+)?").any() for c in cells
    )
    if comma and table.separator != ";":
        warnings.warn("Commas in the log's numbers are read as decimal marks.", stacklevel=3)
    time, clock = None, _time_column(cells, names, key)
    if clock is not None:
        stamps = cells.pop(clock)
        if DATE.match(stamps.iloc[0]):
            if clock + 1 in cells and CLOCK.match(cells[clock + 1].iloc[0]):
                stamps = stamps + " " + cells.pop(clock + 1)
            time = parse_dates(stamps, day_first)
        elif CLOCK.match(stamps.iloc[0]):
            time = parse_clock(stamps)
        else:
            time = _numbers(stamps, names[clock], comma, required=True)
    columns = {c: _numbers(cells[c], names[c], comma) for c in cells}
    if words := [names[c] for c, values in columns.items() if values is None]:
        warnings.warn(f"Columns of text are left out: {', '.join(words)}.", stacklevel=3)
    kept = {c: values for c, values in columns.items() if values is not None}
    if not kept:
        raise ValueError("No column holds numbers.")
    sources = tuple(Source(path, before + c + 1, cells.index.to_numpy()) for c in kept)
    return Log(time, tuple(names[c] for c in kept), np.column_stack(list(kept.values())), sources)


def _time_column(cells: pd.DataFrame, names: list[str], key: str | int | None) -> int | None:
    if key is not None:
        return cells.columns[_find(key, [names[c] for c in cells], [c + 1 for c in cells])]
    stamped = [c for pattern in (DATE, CLOCK) for c in cells if pattern.match(cells[c].iloc[0])]
    return next(iter(stamped + [c for c in cells if _TIME_NAME.fullmatch(names[c])]), None)


def _joined(logs: list[Log]) -> Log:
    """Every time that any file has. A column is NaN where its own file has no row."""
    times = [log.time for log in logs if log.time is not None]
    if len(times) < len(logs) or len({time.dtype.kind for time in times}) > 1:
        raise ValueError("To be joined, every log needs a time column: all dates, or all numbers.")
    time, rows = merged_times(times, [log._sources[0][::2] for log in logs])
    values, sources = [], []
    for log, own in zip(logs, rows, strict=True):
        values.append(np.full((len(time), len(log.names)), np.nan))
        lines = np.zeros(len(time), int)
        values[-1][own], lines[own] = log.values, log._sources[0].lines
        sources += [source._replace(lines=lines) for source in log._sources]
    names = _distinct([name for log in logs for name in log.names])
    return Log(time, tuple(names), np.hstack(values), tuple(sources))


def _distinct(header: list[str]) -> list[str]:
    """An unnamed column takes its number, and a repeated name a suffix."""
    names: list[str] = []
    for number, cell in enumerate(header, start=1):
        name, copies = cell or f"column{number}", 1
        while name in names or (copies > 1 and name in header):
            copies += 1
            name = f"{cell}.{copies}"
        names.append(name)
    return names


def _numbers(
    cells: pd.Series, name: str, comma: bool, required: bool = False
) -> Float[np.ndarray, " T"] | None:
    """None for a column of text. A decimal point beside decimal commas could mean thousands."""
    text = "\0".join(cells.to_numpy(object)).replace("\N{MINUS SIGN}", "-").replace("_", "!")
    plain = (text.replace(".", "!").replace(",", ".") if comma else text).split("\0")
    values = np.fromiter(map(_float_or_nan, plain), float, len(plain))
    faulty = pd.Series(np.isnan(values), cells.index)
    if not required:
        faulty &= ~cells[faulty].str.lower().isin(MISSING).reindex(cells.index, fill_value=True)
        if faulty.any() and np.isnan(values).all() and not cells.str.match(r"[-+]?[.,]?\d").any():
            return None
    faulty |= np.isinf(values)
    if faulty.any():
        line = faulty.idxmax()
        advice = "" if required else " Leave a missing value empty."
        raise ValueError(
            f"Line {line}: {cells[line]!r} in column {name} is not a finite number.{advice}"
        )
    return values


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def write_table(
    file: BinaryIO, time: Shaped[np.ndarray, " T"], columns: dict[str, Float[np.ndarray, " T"]]
) -> None:
    """Comma-separated, with every digit kept."""
    pd.DataFrame({"time": time} | columns).to_csv(file, index=False, lineterminator="\n")
