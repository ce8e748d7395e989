"""Models in a .mat, .npz or JSON file."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._linalg.arrays import as_level, as_matrix, as_square
from .._model.statespace import MATRICES, StateSpace
from .atomic import replacing
from .text import read_text

_NAMES = {name.lower(): name for name in (*MATRICES, "E", "dt", "Ts")}
_VERSION_NAME, _VERSION = "jredkf_format", 1


def load_model(path: str | os.PathLike, dt: float | None = None) -> StateSpace:
    """Read the variables A, B, C, D, G, Q, R, S, x0 and P0 from a .mat, .npz or JSON file.

    An invertible mass matrix `E` is divided out. The sample time is the file's `dt` or `Ts`,
    or else the argument. With neither, the model is read as continuous, with a warning.
    """
    return StateSpace(**read_fields(Path(path), dt))


def read_fields(path: Path, dt: float | None) -> dict[str, Any]:
    """The arguments of `StateSpace` that the file gives."""
    variables = _variables(path)
    if np.ravel(variables.get(_VERSION_NAME, _VERSION)).tolist() != [_VERSION]:
        raise ValueError(f"{path} was written in a later format. Upgrade jredkf to read it.")
    fields = _by_name(path, variables)
    fields["dt"] = _sample_time(path, [fields.pop(k) for k in ("dt", "Ts") if k in fields], dt)
    if "S" in fields and "Q" not in fields:
        # Reduction benchmarks keep their Gramians' factors under these names.
        unused = [name for name in ("R", "S") if fields.pop(name, None) is not None]
        warnings.warn(
            f"{path} has no Q, so {' and '.join(unused)} cannot be noise; left out.", stacklevel=3
        )
    if "E" in fields:
        fields |= _without_mass(path, fields.pop("E"), fields)
    return {"B": None} | fields


def check_model_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".mat", ".npz", ".json"):
        raise ValueError(f"{path}: a model file's name must end in .mat, .npz or .json.")


def write_model(path: Path, model: StateSpace, **extras: Any) -> None:
    """Write the variables that `load_model` reads, with the format's version and any extras."""
    import scipy.io

    given = {name: getattr(model, name) for name in MATRICES} | {"Ts": model.dt} | extras
    if model.Q is None:
        del given["S"]
    variables: dict[str, Any] = {k: np.asarray(v) for k, v in given.items() if v is not None}
    variables[_VERSION_NAME] = np.asarray(_VERSION)
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, variables, oned_as="column")
        elif path.suffix.lower() == ".npz":
            np.savez(file, **variables)
        else:
            file.write(json.dumps({k: v.tolist() for k, v in variables.items()}).encode())


def _variables(path: Path) -> dict[str, Any]:
    check_model_suffix(path)
    readers = {".mat": _read_mat, ".npz": _read_npz, ".json": _read_json}
    path.open("rb").close()  # a missing file is reported as such, not as a damaged one
    try:
        return readers[path.suffix.lower()](path)
    except NotImplementedError:
        raise ValueError(
            f"{path} is a v7.3 file. In MATLAB, save it with the option '-v7'."
        ) from None
    except MemoryError:
        raise
    except Exception as error:  # each library has its own kinds of failure on a damaged file
        raise ValueError(f"{path} cannot be read as a {path.suffix} file: {error}") from error


def _read_mat(path: Path) -> dict[str, Any]:
    import scipy.io

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about the class of sparse results
        return scipy.io.loadmat(file)


def _read_npz(path: Path) -> dict[str, Any]:
    with np.load(path, allow_pickle=False) as file:
        return {name: file[name] for name in file if name.lower() in (*_NAMES, _VERSION_NAME)}


def _read_json(path: Path) -> dict[str, Any]:
    return dict(json.loads(read_text(path)))


def _by_name(path: Path, variables: dict[str, Any]) -> dict[str, Any]:
    """Other letter cases count only in a file without `A`: beside it, `q` is something else."""
    if "A" not in variables:
        variables = {_NAMES.get(name.lower(), name): value for name, value in variables.items()}
    fields = {k: v for k, v in variables.items() if k in _NAMES.values() and not _is_empty(v)}
    for name in ("A", "C"):
        if name not in fields:
            found = ", ".join(k for k in variables if not k.startswith("__")) or "nothing"
            raise ValueError(
                f"{path} is missing the matrix {name}; it holds {found}. Save each matrix as a "
                "variable of its own (in MATLAB, [A, B, C, D] = ssdata(sys))."
            )
    for name in variables.keys() - _NAMES.values():
        if name.lower() in _NAMES and _NAMES[name.lower()] not in fields:
            warnings.warn(
                f"{path}: {name} is left out; name it {_NAMES[name.lower()]} to use it.",
                stacklevel=4,
            )
    # MATLAB has neither scalars nor vectors, only thin matrices.
    for name in fields.keys() & {"Q", "R", "P0", "x0"}:
        if isinstance(fields[name], np.ndarray) and 1 in fields[name].shape:
            fields[name] = fields[name].squeeze()
    for name in fields.keys() & {"D", "S"}:
        if (
            isinstance(fields[name], np.ndarray)
            and fields[name].size == 1
            and not fields[name].any()
        ):
            fields[name] = 0
    return fields


def _is_empty(value: Any) -> bool:
    return value is None or (value == [] if isinstance(value, list) else 0 in np.shape(value))


def _sample_time(path: Path, stored: list[Any], given: float | None) -> float:
    # MATLAB writes -1 for a discrete model whose sample time is not known.
    known = [as_level("dt", dt) for dt in stored if not np.array_equal(np.ravel(dt), [-1])]
    known += [] if given is None else [as_level("dt", given)]
    if known and not np.allclose(known, known[0], rtol=1e-9, atol=0):
        raise ValueError(f"{path} is given two sample times, {min(known):g} and {max(known):g}.")
    if stored and not known:
        raise ValueError(f"{path} is discrete but has no sample time. Give it as dt= or --dt.")
    if not known:
        warnings.warn(
            f"{path} has no dt or Ts, so it is read as continuous. If it is discrete, "
            "give its sample time as dt= or --dt.",
            stacklevel=4,
        )
    return known[0] if known else 0.0


def _without_mass(path: Path, E: Any, fields: dict[str, Any]) -> dict[str, Any]:
    """E x' = A x + B u + G w, solved for x'."""
    dtype = np.dtype(float)
    n = len(as_square("A", fields["A"], dtype))
    E = as_matrix("E", E, (n, n), dtype)
    rows = abs(E).max(axis=1, keepdims=True)
    columns = abs(E / np.where(rows, rows, 1)).max(axis=0)
    if not (rows.all() and columns.all()) or np.linalg.matrix_rank(E / rows / columns) < n:
        raise ValueError(f"{path} has a singular E. Eliminate its algebraic equations first.")
    fields = {"G": np.eye(n)} | fields
    given = fields.keys() & {"A", "B", "G"}
    return {k: np.linalg.solve(E, as_matrix(k, fields[k], (n, "m"), dtype)) for k in given}
