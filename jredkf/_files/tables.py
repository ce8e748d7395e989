"""The cells of a text file or a workbook."""

import csv
import datetime
import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._model.extras import extra
from .layout import MISSING, find_layout, is_value
from .text import read_text
from .times import CLOCK, DATE

_SAMPLE_LINES, _CLOSING_LINES = 200, 20


class Table(NamedTuple):
    header: list[str]
    cells: pd.DataFrame  # trimmed text, by line number and column position, without blank rows
    separator: str


def read_table(path: Path, header_line: int | None, encoding: str | None) -> Table:
    text = _workbook_as_text(path) if path.suffix.lower() == ".xlsx" else read_text(path, encoding)
    sample = text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    separator = _separator(sample)
    if separator == " ":  # the spaces inside a time stamp separate nothing
        text = re.sub(rf'(?<!")\b(?:{DATE.pattern}) +{CLOCK.pattern}', r'"\g<0>"', text)
        text = re.sub(r"(?im)^( *date) +(time)\b", r"\1_\2", text, count=1)
        sample = text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    header, skipped = find_layout(sample, separator, header_line)
    cells = _cells(_without_cut_line(text, separator), separator, len(header), skipped)
    cells = _without_closing_remarks(cells)
    if separator == " " and (short := cells[len(header) - 1] == "").any():
        raise ValueError(
            f"Line {short.idxmax()} lacks a cell, and spaces cannot show which. Write NaN for it."
        )
    return Table(header, cells, separator)


def _workbook_as_text(path: Path) -> str:
    """The first sheet, with the values that its formulas had when it was saved."""
    openpyxl = extra("openpyxl", "excel")
    with path.open("rb") as file:
        try:
            sheet = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets[0]
            rows = list(sheet.iter_rows(values_only=True))
        except Exception as error:  # zip, XML and openpyxl each have their own failures
            raise ValueError(f"This is not a workbook that can be read: {error}") from error
    width, text = max([2, *map(len, rows)]), io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [*map(_as_text, row)] + [""] * (width - len(row)) for row in rows
    )
    return text.getvalue()


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else " ".join(str(cell).split())


def _separator(lines: list[str]) -> str:
    """The first candidate that most lines hold outside quotes."""
    filled = [re.sub(r'"[^"]*"', "_", line) for line in lines if line.strip()]
    if not filled:
        raise ValueError("The file is empty.")
    return next((s for s in "\t;,| " if 2 * sum(s in line for line in filled) > len(filled)), ",")


def _without_cut_line(text: str, separator: str) -> str:
    """A logger that stops in mid-line leaves a last number that may lack digits."""
    lines = text.rsplit("\n", 2)
    if len(lines) == 3 and lines[2][-1:].isdigit() and separator != " ":
        before, last = (line.rstrip(separator).count(separator) for line in lines[1:])
        if last < before:
            warnings.warn(f"The last line, {lines[2]!r}, is cut short; left out.", stacklevel=4)
            return text[: -len(lines[2])]
    return text


def _cells(text: str, separator: str, width: int, skipped: int) -> pd.DataFrame:
    body, offset = text.split("\n", skipped)[-1], 1 if skipped else 0
    too_wide = "Line {} has more cells than the header has names."
    try:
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
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise ValueError(too_wide.format(int(line[1]) - 1 + offset)) from None
        raise
    cells.index += offset
    cells = cells.iloc[1:].apply(lambda column: column.str.strip())
    if (spare := cells.pop(width) != "").any():
        raise ValueError(too_wide.format(spare.idxmax()))
    return cells[(cells != "").any(axis=1)]


def _without_closing_remarks(cells: pd.DataFrame) -> pd.DataFrame:
    """Last rows such as "End of file", which have words where the first row has values."""
    valued = [column for column in cells if is_value(cells[column].iloc[0])]

    def is_remark(row: pd.Series) -> bool:
        words = [c for c in valued if row[c].lower() not in MISSING and row[c][:1].isalpha()]
        alone = not any(is_value(row[c]) for c in valued[1:])
        return any(
            not is_value(row[c]) and (" " in row[c] and alone or c == 0 < len(valued) - 1)
            for c in words
        )

    end = len(cells)
    while end > max(1, len(cells) - _CLOSING_LINES) and is_remark(cells.iloc[end - 1]):
        end -= 1
    if end < len(cells):
        remark = " ".join(cells.iloc[end]).strip()
        warnings.warn(
            f"The log's end, from line {cells.index[end]} ({remark!r}), is left out.", stacklevel=4
        )
    return cells.iloc[:end]
