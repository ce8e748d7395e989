"""Numbers, text and dictionaries of them, as .mat, .npz or JSON. Nothing is pickled."""

import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse as sp

from ..._model.arguments import check_limit

_MATLAB_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
Variables = dict[str, Any]  # each an array, a `KeptSparse`, or again Variables
PARTS = ("format", "shape", "data", "indices", "indptr", "row", "col")


class KeptSparse(NamedTuple):
    """Any other sparse matrix is written in full."""

    matrix: scipy.sparse.csr_array


def as_variables(given: Mapping[Any, Any], within: str = "") -> Variables:
    """Without those that are None."""
    variables: Variables = {}
    for name, value in given.items():
        if not isinstance(name, str):
            raise ValueError(f"The keys of {within[:-1]} must be text; got {name!r}.")
        if isinstance(value, Mapping):
            variables[name] = as_variables(value, f"{within}{name}.")
        elif isinstance(value, KeptSparse):
            variables[name] = value
        elif value is not None:
            variables[name] = _as_array(within + name, value)
    return variables


def _as_array(name: str, value: Any) -> np.ndarray:
    if np.ma.is_masked(value) and value.dtype.kind in "biufc":
        value = np.where(value.mask, np.nan, value.data)
    with suppress(ValueError):  # from a ragged list
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        # NumPy would turn the numbers in a mixed list into text.
        is_text = array.dtype.kind in "UOT" and all(
            isinstance(item, str) for item in np.asarray(value, object).flat
        )
        if (is_text or array.dtype.kind in "biufcM") and not np.ma.is_masked(value):
            return np.array(array.tolist(), str) if is_text else array
    raise ValueError(
        f"{name} cannot be stored: it must be a rectangular array of numbers, of dates or of "
        f"text, or a dictionary of those; got {value!r:.60}."
    )


def write_npz(file: BinaryIO, variables: Variables) -> None:
    """Not by `np.savez`, which takes the names `file` and `allow_pickle` for its own arguments."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in _flattened(variables):
            if f"{name}.npy" in archive.namelist():
                raise ValueError(f"Two variables would both be stored as {name}. Rename one.")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _flattened(variables: Variables, within: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        value = as_parts(value.matrix) if isinstance(value, KeptSparse) else value
        if isinstance(value, dict):
            yield from _flattened(value, f"{within}{name}.")
        else:
            yield within + name, value


def write_mat(file: BinaryIO, variables: Variables) -> None:
    scipy.io.savemat(file, _for_matlab(variables), oned_as="column", long_field_names=True)


def _for_matlab(value: Variables | KeptSparse | np.ndarray) -> Any:
    if isinstance(value, KeptSparse):
        return scipy.sparse.csc_array(value.matrix)
    if isinstance(value, dict):
        if bad := [name for name in value if not _MATLAB_NAME.fullmatch(name)]:
            raise ValueError(
                f"MATLAB cannot read the name {bad[0]!r}. Use a letter, and then up to 62 "
                "letters, digits or underscores."
            )
        return {name: _for_matlab(item) for name, item in value.items()}
    if value.dtype.kind in "UM":  # a cell array, since a matrix of characters pads with spaces
        return value.astype(str).astype(object) if value.ndim else str(value)
    return value


def write_json(file: BinaryIO, variables: Variables) -> None:
    file.write(json.dumps(_for_json("", variables), allow_nan=False).encode())


def _for_json(name: str, value: Variables | KeptSparse | np.ndarray) -> Any:
    """JSON has only finite numbers. The others become text that `float` reads back."""
    value = as_parts(value.matrix) if isinstance(value, KeptSparse) else value
    if isinstance(value, dict):
        return {key: _for_json(key, item) for key, item in value.items()}
    if value.dtype.kind == "c":
        raise ValueError(f"{name} is complex, which JSON cannot hold. Use .mat or .npz.")
    if value.dtype.kind == "f" and not np.isfinite(value).all():
        words = np.where(np.isnan(value), "NaN", np.where(value > 0, "Infinity", "-Infinity"))
        return np.where(np.isfinite(value), value.astype(object), words.astype(object)).tolist()
    return (value.astype(str) if value.dtype.kind == "M" else value).tolist()


def as_parts(matrix: Any) -> dict[str, np.ndarray]:
    rows = sp.csr_array(matrix)
    return {name: np.asarray(getattr(rows, name)) for name in PARTS[:5]}


def are_parts(value: Any) -> bool:
    return isinstance(value, dict) and {*PARTS[:3]} <= value.keys() <= {*PARTS}


def from_parts(name: str, parts: dict[str, Any]) -> Any:
    """Checked in full, since SciPy follows an index wherever it points."""
    form, shape = np.asarray(parts["format"]).astype(str).item(), tuple(map(int, parts["shape"]))
    check_limit("SPARSE_STATES", max(shape), name)
    if form not in ("csr", "csc", "coo"):
        raise ValueError(f"{name} has the format {form!r}; use csr, csc or coo.")
    needed = ("row", "col") if form == "coo" else ("indices", "indptr")
    if not all(part in parts for part in needed):
        raise ValueError(f"{name} needs both {' and '.join(needed)}.")
    data, places = np.asarray(parts["data"]), [np.asarray(parts[part], int) for part in needed]
    if form == "coo":
        return sp.coo_array((data, places), shape).tocsr()
    matrix = (sp.csr_array if form == "csr" else sp.csc_array)((data, *places), shape)
    matrix.check_format(full_check=True)
    return matrix
