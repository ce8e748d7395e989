"""Finding the header and the cells in a text file or a workbook."""

import csv
import io
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .._model.extras import extra
from .text import read_text
from .times import CLOCK, DATE

MISSING = ["", "nan", "na", "n/a", "#n/a", "n.a.", "null", "none", "missing", "-", "--", "---", "?"]
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_SAMPLE_LINES = 200


class Table(NamedTuple):
    header: list[str]
    cells: pd.DataFrame  # trimmed text, by line number and column position, without blank rows
    separator: str


def read_table(path: Path) -> Table:
    text = _workbook_as_text(path) if path.suffix.lower() == ".xlsx" else read_text(path)
    sample = text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    separator = _separator(sample)
    if separator == " ":  # the spaces inside a time stamp separate nothing
        text = re.sub(rf'(?<!")\b(?:{DATE.pattern}) +{CLOCK.pattern}', r'"\g<0>"', text)
        text = re.sub(r"(?im)^( *date) +(time)\b", r"\1_\2", text, count=1)
        sample = text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    header, skipped = _layout(sample, separator)
    return Table(header, _cells(text, separator, len(header), skipped), separator)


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
        ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        + [""] * (width - len(row))
        for row in rows
    )
    return text.getvalue()


def _separator(lines: list[str]) -> str:
    """The first candidate that most lines hold outside quotes."""
    filled = [re.sub(r'"[^"]*"', "_", line) for line in lines if line.strip()]
    if not filled:
        raise ValueError("The file is empty.")
    return next((s for s in "\t;,| " if 2 * sum(s in line for line in filled) > len(filled)), ",")


def _layout(lines: list[str], separator: str) -> tuple[list[str], int]:
    """The column names, and the number of lines above the data."""
    split = (
        csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True) for line in lines
    )
    rows = [[cell.strip() for cell in next(reader, [])] for reader in split]
    first = next((index for index, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise ValueError(
            "No rows of data were found. The first column must hold numbers, "
            "or times such as 2016-06-27 14:00:00."
        )
    width = Counter(len(row) for row in rows[first:] if any(row)).most_common(1)[0][0]
    # Titles leave most cells empty, and a row of units comes after the names.
    above = (
        row for row in rows[:first] if len(row) >= width - 1 and sum(map(bool, row)) > width // 2
    )
    header = max(above, key=lambda row: min(len(row), width), default=[""] * width)
    if len(header) < width and not any(row[width - 1 :] > [""] for row in rows[first:]):
        width -= 1  # the rows end in a separator, and the header does not
    header = header if len(header) >= width else [""] * width
    for line, row in enumerate(rows[:first], start=1):
        if row is not header and len(row) == width > 2 and any(map(_NUMBER.fullmatch, row[2:])):
            raise ValueError(f"Line {line}: {row[0]!r} is neither a time nor a number.")
    return header, first


def _is_data(row: list[str]) -> bool:
    if not row:
        return False
    has_number = any(map(_NUMBER.fullmatch, row))
    led_by_a_value = _NUMBER.fullmatch(row[0]) or DATE.match(row[0]) or CLOCK.match(row[0])
    led_by_a_gap = row[0].lower() in MISSING and (has_number or len(row) == 1 and row[0])
    return bool(led_by_a_value or led_by_a_gap or has_number and any(map(DATE.match, row)))


def _cells(text: str, separator: str, width: int, skipped: int) -> pd.DataFrame:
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
