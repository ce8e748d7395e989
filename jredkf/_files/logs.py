"""Reading a sensor log from a text table."""

import csv
import io
import os
import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from .text import read_text
from .times import DATE, parse_dates

_MISSING = ["", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"]
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_TIME_NAME = re.compile(
    r"(?i:time|timestamp|seconds|elapsed)(\s*[(\[].*|_s|_sec)?|t(\s*[(\[]s[)\]])?"
)
_SAMPLE_LINES = 200


@dataclass(frozen=True, eq=False)
class Log:
    """A table of readings. `time` is datetime64 for dates, and None if no column gives it."""

    time: Shaped[np.ndarray, " T"] | None
    names: tuple[str, ...]
    values: Float[np.ndarray, "T columns"]  # NaN where a value is missing
    _lines: Int[np.ndarray, " T"] = field(repr=False)  # of each row in the file


def read_log(path: str | os.PathLike) -> Log:
    """Read a table with a row of column names and one row for each time.

    The time is the first column that holds dates or is named `time` or `t`. Columns of text
    are left out, with a warning. Any other cell that is not a number is an error.
    """
    text = read_text(Path(path))
    try:
        return _parse(text)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {str(error).strip()}") from None


def _parse(text: str) -> Log:
    separator, header, skipped = _layout(text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES])
    cells, names = _cells(text, separator, len(header), skipped), _distinct(header)
    cells = cells[[c for c in cells if header[c] or (cells[c] != "").any()]]
    comma = separator != "," and any(
        cells[c].str.fullmatch(r"[-+]?\d*,\d+([eE].+)?").any() for c in cells
    )
    if comma and separator != ";":
        warnings.warn("Commas in the log's numbers are read as decimal marks.", stacklevel=3)
    dated = [c for c in cells if DATE.match(cells[c].iloc[0])]
    named = [c for c in cells if _TIME_NAME.fullmatch(names[c])]
    time = None
    if dated:
        stamps = cells.pop(dated[0])
        if dated[0] + 1 in cells and re.match(r"\d+:\d\d", cells[dated[0] + 1].iloc[0]):
            stamps = stamps + " " + cells.pop(dated[0] + 1)
        time = parse_dates(stamps)
    elif named:
        time = _numbers(cells.pop(named[0]), names[named[0]], comma, required=True)
    columns = {names[c]: _numbers(cells[c], names[c], comma) for c in cells}
    if words := [name for name, values in columns.items() if values is None]:
        warnings.warn(f"Columns of text are left out: {', '.join(words)}.", stacklevel=3)
    kept = {name: values for name, values in columns.items() if values is not None}
    if not kept:
        raise ValueError("No column holds numbers.")
    return Log(time, tuple(kept), np.column_stack(list(kept.values())), cells.index.to_numpy())


def _layout(lines: list[str]) -> tuple[str, list[str], int]:
    """The separator, the column names and the number of lines above the data."""

    def split(line: str, separator: str) -> list[str]:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]

    filled = [line for line in lines if line.strip()]
    if not filled:
        raise ValueError("The file is empty.")
    separator = next(
        (s for s in "\t;,| " if 2 * sum(s in line for line in filled) > len(filled)), ","
    )
    rows = [split(line, separator) for line in lines]
    width = Counter(len(row) for row in rows if any(row)).most_common(1)[0][0]

    first = next((index for index, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise ValueError(
            "No rows of data were found. The first column must hold numbers, "
            "or times such as 2016-06-27 14:00:00."
        )
    # Titles leave most cells empty, and a row of units comes after the names.
    above = (row for row in rows[:first] if len(row) >= width and sum(map(bool, row)) > width // 2)
    header = next(above, [""] * width)
    for line, row in enumerate(rows[:first], start=1):
        if row is not header and len(row) == width > 2 and any(map(_NUMBER.fullmatch, row[2:])):
            raise ValueError(f"Line {line}: {row[0]!r} is neither a time nor a number.")
    return separator, header, first


def _is_data(row: list[str]) -> bool:
    if not row:
        return False
    has_number = any(map(_NUMBER.fullmatch, row))
    led_by_a_value = _NUMBER.fullmatch(row[0]) or DATE.match(row[0])
    led_by_a_gap = row[0].lower() in _MISSING and (has_number or len(row) == 1 and row[0])
    return bool(led_by_a_value or led_by_a_gap or has_number and any(map(DATE.match, row)))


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


def _cells(text: str, separator: str, width: int, skipped: int) -> pd.DataFrame:
    """The data as trimmed text, indexed by line number, without blank rows."""
    body = text.split("\n", skipped)[-1]
    # A made-up first row fixes the width, with one column spare for a trailing separator.
    cells = pd.read_csv(
        io.StringIO(separator.join("0" * (width + 1)) + "\n" * (skipped or 1) + body),
        sep=separator,
        header=None,
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    ).fillna("")
    cells.index += 1 if skipped else 0
    cells = cells.iloc[1:].apply(lambda column: column.str.strip())
    if (spare := cells.pop(width) != "").any():
        raise ValueError(f"Line {spare.idxmax()} has more cells than the header has names.")
    return cells[(cells != "").any(axis=1)]


def _numbers(
    cells: pd.Series, name: str, comma: bool, required: bool = False
) -> Float[np.ndarray, " T"] | None:
    """None for a column of text. A decimal point beside decimal commas could mean thousands."""
    plain = cells.str.replace("\N{MINUS SIGN}", "-")
    if comma:
        plain = plain.str.replace(".", "!", regex=False).str.replace(",", ".")
    numeric = pd.to_numeric(plain, errors="coerce").notna()
    faulty = ~numeric if required else ~numeric & ~cells.str.lower().isin(_MISSING)
    if faulty.any() and not required and not cells.str.match(r"[-+]?[.,]?\d").any():
        return None
    values = plain.where(numeric, "nan").to_numpy(dtype=object).astype(float)  # correctly rounded
    faulty |= np.isinf(values)
    if faulty.any():
        line = faulty.idxmax()
        advice = "" if required else " Leave a missing value empty."
        raise ValueError(
            f"Line {line}: {cells[line]!r} in column {name} is not a finite number.{advice}"
        )
    return values


def write_table(
    file: BinaryIO, time: Shaped[np.ndarray, " T"], columns: dict[str, Float[np.ndarray, " T"]]
) -> None:
    """Comma-separated, with every digit kept."""
    pd.DataFrame({"time": time} | columns).to_csv(file, index=False, lineterminator="\n")
