"""Telling a table's column names from the titles above them and the units below."""

import csv
import re
import warnings
from collections import Counter
from typing import NamedTuple

from .times import CLOCK, DATE

MISSING = ["", "nan", "na", "n/a", "#n/a", "#nv", "n.a.", "null", "none", "missing"]
MISSING += ["-", "--", "---", "?"]
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_NAMES_TIME = re.compile(r"(?i)(date.?)?time(stamp)?\b.*|(date|datum|zeit|x_value)\b.*|t|t\W.*")
_UNIT = re.compile(
    r"[(\[].*[)\]]|\S*[/°%]\S*|[-1]|(?i:[mkµu]?([sgmvakwnl]|pa|hz|bar)|h|min|rpm|deg ?[cfk]?"
    r"|sec(onds?)?|volts?|smp|avg)|[CF]"
)

Row = list[str]


class Layout(NamedTuple):
    header: Row
    skipped: int  # the lines above the data


def find_layout(lines: list[str], separator: str, header_line: int | None) -> Layout:
    """From the first lines of a file. `header_line` counts from 1."""
    rows = [_split(line, separator) for line in lines]
    if header_line is not None and not (
        0 < header_line <= len(rows) and any(rows[header_line - 1])
    ):
        raise ValueError(f"Line {header_line} is empty or too far down to be the header.")
    first = _first_data(rows, header_line or 0)
    width = Counter(len(row) for row in rows[first:] if any(row)).most_common(1)[0][0]
    above = [
        _as_names(row, line, separator, width)
        for row, line in zip(rows[:first], lines, strict=False)
    ]
    chosen = _likeliest(above, width, separator) if header_line is None else header_line - 1
    header = [""] * width if chosen is None else above[chosen]
    if len(header) < width and not any(row[width - 1 :] > [""] for row in rows[first:]):
        width -= 1  # the rows end in a separator, and the header does not
    if len(header) < width or (separator == " " and len(header) > width):
        if header_line is not None:
            raise ValueError(f"Line {header_line} has {len(header)} names for {width} columns.")
        header, chosen = [""] * width, None
    for index in range(0 if chosen is None else chosen + 1, first):
        row = rows[index]
        if len(row) == width > 2 and any(map(NUMBER.fullmatch, row[2:])) and not _are_units(row):
            raise ValueError(f"Line {index + 1}: {row[0]!r} is neither a time nor a number.")
    if chosen is None and (last := next((row for row in above[::-1] if any(row)), None)):
        warnings.warn(
            f"{separator.join(last)!r} does not name the log's {width} columns, so they go by "
            "number. Check the separator and the decimal mark.",
            stacklevel=5,
        )
    return Layout(header, first)


def _split(line: str, separator: str) -> Row:
    reader = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def _is_time(cell: str) -> bool:
    return bool(DATE.match(cell) or CLOCK.match(cell))


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or _is_time(cell)


def _has_number(row: Row) -> bool:
    return any(map(NUMBER.fullmatch, row))


def _is_data(row: Row) -> bool:
    if not row:
        return False
    led_by_a_gap = row[0].lower() in MISSING and (_has_number(row) or len(row) == 1 and row[0])
    dated = _has_number(row) and any(map(DATE.match, row))
    return bool(is_value(row[0]) or led_by_a_gap or dated)


def _first_data(rows: list[Row], start: int) -> int:
    if start == 0 and len(rows[0]) > 1 and rows[0] == ["", *map(str, range(len(rows[0]) - 1))]:
        start = 1  # so pandas heads columns that have no names
    later = range(start, len(rows))
    first = next((index for index in later if _is_data(rows[index])), None)
    if first is None:  # the first column may hold text
        first = next((index for index in later if _has_number(rows[index])), None) or None
    if first is None:
        raise ValueError(
            "No rows of data were found. They need numbers, or times such as 2016-06-27 14:00:00."
        )
    # A title may start with a date. Then the names come before any reading does.
    for index in range(first, len(rows)):
        if _has_number(rows[index]):
            break
        if _names_a_time(rows[index]):
            return _first_data(rows, index + 1)
    return first


def _as_names(row: Row, line: str, separator: str, width: int) -> Row:
    """Without a comment mark, and with the spaces inside names put back."""
    if separator != " ":
        return [re.sub(r"^[#%] +", "", row[0]), *row[1:]] if row else row
    if len(row) <= width:
        return row
    line = line.strip().lstrip("#%").strip()
    ways = (_split(line, " "), re.split(r" +(?![ (\[])", line), re.split(r"  +", line))
    return next((names for names in ways if len(names) == width), row)


def _names_a_time(row: Row) -> bool:
    """A setting gives the time itself beside the word, or repeats the word for each channel."""
    words = [cell for cell in row if _NAMES_TIME.fullmatch(cell)]
    return 0 < len(words) == len(set(words)) and not any(map(_is_time, row))


def _are_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row if cell)


def _likeliest(rows: list[Row], width: int, separator: str) -> int | None:
    """Titles leave most cells empty, settings hold values, and names often include a time's."""
    merits = {
        index: (
            _names_a_time(row),
            not _are_units(row),
            not any(map(is_value, row)),
            len(row) == width,
            len(row) > width,
        )
        for index, row in enumerate(rows)
        if len(row) >= width - 1 and sum(map(bool, row)) > width // 2
        if separator != " " or len(row) <= width
    }
    best = [index for index, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        warnings.warn(
            f"Line {best[0] + 1} is taken for the column names, but line {best[1] + 1} could be. "
            "Say which with --header (in Python, header=).",
            stacklevel=6,
        )
    return best[0] if best else None
