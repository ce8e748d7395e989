"""Writing columns of results against time, in the format that the file's name promises."""

import csv
import errno
import io
import os
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from .._runtime.terminal import extra, printable
from .atomic import replacing
from .logs.times import zone_name

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384  # Excel's limits
_OTHER_FORMATS = (
    *(".xls", ".xlsb", ".xlsm", ".ods", ".numbers", ".doc", ".docx", ".html", ".htm", ".xml"),
    *(".mat", ".npz", ".json", ".jsonl", ".yaml", ".yml", ".toml", ".pkl", ".pickle"),
    *(".h5", ".hdf", ".hdf5", ".nc", ".parquet", ".feather", ".arrow", ".db", ".sqlite"),
    *(".tdms", ".rds", ".dta", ".sav", ".png", ".jpg", ".jpeg", ".svg", ".pdf"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip", ".7z", ".tar", ".tgz"),
)


def check_table(path: Path, steps: int = 0, columns: int = 0) -> None:
    """Refuse a name that promises another format, or a table too large for its own."""
    suffix = path.suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise ValueError(
            f"{path}: a table cannot be written as {suffix}. Use .csv, .tsv, .xlsx or .npy."
        )
    if suffix == ".xlsx":
        extra("openpyxl", "excel")
        if steps >= _SHEET_ROWS or columns >= _SHEET_COLUMNS:
            raise ValueError(
                f"{path}: a sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns, and "
                f"this table has {steps + 1:,} and {columns + 1:,}. Use .csv or .npy."
            )


Moments = tuple[Float[np.ndarray, "rows q"], Float[np.ndarray, "rows q"]]  # means and variances


def column_names(targets: list[str]) -> list[str]:
    names = [name + ending for name in targets for ending in ("", "_std")]
    if twice := [name for name, count in Counter(["time", *names]).items() if count > 1]:
        raise ValueError(f"The table would have two columns named {twice[0]!r}. Rename that state.")
    return names


def as_columns(mean: Float[np.ndarray, "*T q"], var: Float[np.ndarray, "*T q"]) -> np.ndarray:
    """Each target's mean beside its deviation."""
    return np.stack([mean, np.sqrt(var)], axis=-1).reshape(*mean.shape[:-1], -1)


def write_table(
    path: Path,
    time: Shaped[np.ndarray, " T"],
    targets: list[str],
    blocks: Iterable[Moments],
    utc_offset: np.timedelta64 | None = None,
) -> None:
    """A workbook for .xlsx, records for .npy, tabs for .tsv and .tab, and otherwise commas.

    One block of rows is held at a time.
    """
    check_table(path, len(time), 2 * len(targets))
    suffix, stamps = path.suffix.lower(), pd.Series(time)
    rows = (row.tolist() for block in blocks for row in as_columns(*block))
    with replacing(path) as file:
        if suffix == ".npy":
            _write_records(file, time, len(targets), blocks)
        elif suffix == ".xlsx":
            _write_workbook(file, stamps, column_names(targets), rows, utc_offset)
        else:
            if utc_offset is not None and not utc_offset:  # other zones' times are as logged
                stamps = stamps.dt.tz_localize("UTC")
            separator = "\t" if suffix in (".tsv", ".tab") else ","
            line, header = separator.join, io.StringIO()
            titles = map(_as_text, ["time", *column_names(targets)])
            csv.writer(header, delimiter=separator, lineterminator="\n").writerow(titles)
            file.write(header.getvalue().encode())
            for stamp, row in zip(stamps.astype(str), rows, strict=True):
                file.write(f"{line([stamp, *map(repr, row)])}\n".encode())


def _as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads."""
    name = printable(name)
    return "'" + name if name.startswith(("=", "+", "-", "@")) else name


def _write_records(file: BinaryIO, time: np.ndarray, q: int, blocks: Iterable[Moments]) -> None:
    record = np.dtype([("time", time.dtype), ("mean", float, (q,)), ("std", float, (q,))])
    header = {"descr": record.descr, "fortran_order": False, "shape": (len(time),)}
    np.lib.format.write_array_header_1_0(file, header)
    for mean, var in blocks:
        rows = np.empty(len(mean), record)
        rows["time"], rows["mean"], rows["std"] = time[: len(mean)], mean, np.sqrt(var)
        file.write(rows.tobytes())
        time = time[len(mean) :]


def _write_workbook(
    file: BinaryIO,
    time: pd.Series,
    names: list[str],
    rows: Iterator[list[float]],
    utc_offset: np.timedelta64 | None,
) -> None:
    """A sheet's dates have no zone and end at milliseconds, and its numbers are all finite."""
    if time.dtype.kind == "M" and (time != time.dt.floor("ms")).any():
        time = time.astype(str)
    book = extra("openpyxl", "excel").Workbook(write_only=True)
    sheet = book.create_sheet("estimates")
    sheet.column_dimensions["A"].width = 24  # a date that does not fit shows as ####
    zone = "" if utc_offset is None else f" ({zone_name(utc_offset)})"
    cell = extra("openpyxl.cell").WriteOnlyCell
    titles = [cell(sheet, printable(name)) for name in ("time" + zone, *names)]
    for title in titles:
        title.data_type = "s"  # and never a formula
    with _drafting(sheet):
        sheet.append(titles)
        for stamp, row in zip(time, rows, strict=True):
            sheet.append([_cell(value) for value in (stamp, *row)])
    # After a failure, `book.save` leaves its archive open, which later prints a traceback.
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        extra("openpyxl.writer.excel").ExcelWriter(book, archive).save()


@contextmanager
def _drafting(sheet: Any) -> Iterator[None]:
    """Close the sheet, which openpyxl drafts in the temporary folder, whatever happens.

    If that folder is full, lxml raises an error of its own, such as IO_ENOSPC, for the `OSError`.
    """
    try:
        yield
        sheet.close()
    except Exception as error:
        code = getattr(error, "errno", None) or getattr(errno, str(error).removeprefix("IO_"), None)
        if not isinstance(code, int):
            raise
        draft = f"The workbook's draft in {tempfile.gettempdir()}"
        raise OSError(code, os.strerror(code), draft) from None
    finally:
        for _ in range(2):  # a failure in closing the rows leaves the file itself open
            with suppress(Exception):
                sheet.close()


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value
