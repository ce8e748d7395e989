"""A folder of Matrix Market files, each of which is named after its matrix.

SciPy's `mmread` is not used, since it reads both 1,5 and 1.5D+03 as far as it can and says nothing.
"""

import gzip
import io
import re
import warnings
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import scipy.sparse as sp

from ..._model.arguments import check_limit
from ..text import marked_encoding

_BANNER = "%%matrixmarket"
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_DAMAGED = (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError)


def matrix_files(folder: Path) -> list[Path]:
    """Those that are named .mtx, or that begin as one does: rail.C may be a program."""

    def has_banner(path: Path) -> bool:
        try:
            with _opened(path) as file:
                return file.read(64).lstrip().lower().startswith(_BANNER)
        except (OSError, *_DAMAGED):
            return False

    files = [p for p in sorted(folder.iterdir()) if p.is_file() and p.name[0] != "."]
    return [p for p in files if p.name.lower().endswith((".mtx", ".mtx.gz")) or has_banner(p)]


def read_folder(folder: Path, wanted: Collection[str]) -> dict[str, Any]:
    """A.mtx, rail.A, rail_A.mtx.gz and A_rail.mtx all hold A. `wanted` is in lower case."""
    files: dict[str, tuple[str, Path]] = {}
    unknown = []
    for path in matrix_files(folder):
        words = re.split(r"[._\- ]", re.sub(r"(?i)(\.mtx|\.txt)?(\.gz)?$", "", path.name))
        name = next((word for word in (words[-1], words[0]) if word.lower() in wanted), None)
        if name is None:
            unknown.append(path.name)
        elif name.lower() in files:
            raise ValueError(
                f"{folder}: {files[name.lower()][1].name} and {path.name} could both be {name}. "
                "Keep one model in a folder."
            )
        else:
            files[name.lower()] = name, path
    if not files:
        raise ValueError(
            f"{folder} is a folder without a model's Matrix Market files, such as A.mtx and C.mtx."
            + f" It has {', '.join(unknown)}." * bool(unknown)
        )
    if unknown:
        warnings.warn(
            f"{folder}: no matrix is named by {', '.join(unknown)}; left out.", stacklevel=4
        )
    return {name: read_matrix(path) for name, path in files.values()}


def read_matrix(path: Path) -> Any:
    """Sparse from the coordinate format, and dense from the array format."""
    try:
        with _opened(path) as file:
            return _parse(file)
    except (ValueError, *_DAMAGED) as error:
        raise ValueError(f"{path}: {error}") from None


@contextmanager
def _opened(path: Path) -> Iterator[TextIO]:
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "rb") as raw:
        encoding = marked_encoding(raw.peek(4)) or "utf-8-sig"
        yield io.TextIOWrapper(raw, encoding, errors="replace")  # only comments may be in words


def _parse(file: TextIO) -> Any:
    lines: Iterator[str] = filter(None, (line.strip(" \t\n\x1a") for line in file))
    banner = next(lines, "").lower().split()
    if len(banner) != 5 or banner[:2] != [_BANNER, "matrix"]:
        raise ValueError(
            "It does not begin with a line such as '%%MatrixMarket matrix coordinate real "
            "general', so its size and symmetry are not known."
        )
    layout, field, symmetry = banner[2:]
    if field not in ("real", "double", "integer"):
        raise ValueError(f"Its entries are of the kind {field!r}, and a model needs real ones.")
    if layout not in ("coordinate", "array") or symmetry not in _MIRROR_SIGNS:
        raise ValueError(f"'{layout} {symmetry}' is no Matrix Market format.")
    is_sparse, sign = layout == "coordinate", _MIRROR_SIGNS[symmetry]
    lines = (line for line in lines if line[0] != "%")
    sizes = next(lines, "").split()
    if len(sizes) != 2 + is_sparse or not all(size.isdecimal() for size in sizes):
        raise ValueError(f"{' '.join(sizes)!r:.60} stands where the matrix's size should.")
    rows, columns, *stated = map(int, sizes)
    check_limit("SPARSE_STATES", max(rows, columns), "The matrix")
    if sign and rows != columns:
        raise ValueError(f"It is {symmetry}, but not square.")
    if is_sparse:
        return _from_coordinates(_numbers(lines, stated[0], 3), (rows, columns), sign)
    check_limit("STATES", min(rows, columns), "The dense matrix")
    if not sign:
        return _numbers(lines, rows * columns, 1).reshape(columns, rows).T
    upper = np.zeros((rows, rows))  # its rows are the lower triangle's columns
    upper[np.triu_indices(rows, sign < 0)] = _numbers(lines, rows * (rows + sign) // 2, 1)[:, 0]
    return upper.T + sign * np.triu(upper, 1)


def _numbers(lines: Iterator[str], count: int, width: int) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a matrix of zeros has no entries
        try:
            # Fortran writes its exponents with D.
            table = np.loadtxt(
                (line.lower().replace("d", "e") for line in lines), comments="%", ndmin=2
            )
        except ValueError as error:
            raise ValueError(f"Among its entries, {str(error).partition(';')[0]}") from None
    if len(table) != count or table.size != count * width:
        raise ValueError(
            f"It should have {count:,} entries of {width} number{'s' * (width > 1)} each, but has "
            f"{len(table):,} of {table.shape[1]}. It may have been cut short."
        )
    return table.reshape(count, width)


def _from_coordinates(entries: np.ndarray, shape: tuple[int, int], sign: int) -> sp.csr_array:
    """Repeated entries add up, as in assembly."""
    places = entries[:, :2]
    inside = ((places >= 1) & (places <= shape) & (places == places.round())).all(axis=1)
    if not inside.all():
        row, column = places[inside.argmin()]
        raise ValueError(
            f"It has an entry at ({row:.10g}, {column:.10g}), but rows and columns count from 1 "
            f"to {shape}."
        )
    row, column = places.T.astype(np.int32) - 1
    matrix = sp.csr_array((entries[:, 2], (row, column)), shape=shape)
    if not sign:
        return matrix
    lower, upper = sp.tril(matrix, -1, "csr"), sp.triu(matrix, 1, "csr")
    if lower.multiply(upper.T).count_nonzero():
        raise ValueError("It is marked symmetric, yet lists both triangles. Mark it general.")
    return matrix + sign * (lower + upper).T
