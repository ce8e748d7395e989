"""Noise terms in a saved workspace: `kalman`'s N and H, and an S that is `lqr`'s result."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._linalg.covariance import is_semidefinite
from ..._model.arguments import as_matrix, as_square
from ..._model.statespace import as_covariance
from ..._runtime.terminal import notice

NOISE_VARIABLES = ("n", "h", "qn", "rn", "nn")
_FLOAT = np.dtype(float)
_SOLVED = 1e-4  # relative residual of a Riccati solution that was typed in with five digits


def with_noise_terms(
    path: Path, fields: dict[str, Any], variables: dict[str, Any]
) -> dict[str, Any]:
    """In y = C x + D u + H w + v, with N = cov(w, v), the sensors' whole noise is H w + v."""
    for name, value in variables.items():
        unused = name in ("Qn", "Rn", "Nn", "QN", "RN", "NN") and _is_nonzero(value)
        if unused and (proper := name[0].replace("N", "S")) not in fields:
            notice(f"{path}: {name} is left out; name it {proper} to use it.")
    given = {name: variables[name] for name in "NH" if _is_nonzero(variables.get(name))}
    if not given and "S" not in fields:
        return fields
    fields, used = dict(fields), []
    if terms := _terms(fields):
        A, C, Q, R = terms
        if "S" in fields and _is_from_lqr(fields, variables, A, Q, R):
            del fields["S"]
            given.pop("N", None)  # then a weight too
            notice(
                f"{path}: S is taken for the result of lqr, and left out. Q and R are used as "
                "noise covariances; check that they are not lqr's weights."
            )
        N = _fitted(given.get("N"), (len(Q), len(R)))
        is_count = N is not None and N.size == 1 and N.item() >= 1 and N.item().is_integer()
        if N is not None and "S" not in fields and not is_count and is_semidefinite(Q, R, cross=N):
            fields["S"] = N
            used.append("N")
            notice(f"{path}: N is used as S, the covariance of the two noises.")
        # H is also a usual name for C. And white noise has no value at the instant of a reading.
        H = _fitted(given.get("H"), (len(R), len(Q)))
        S = _fitted(fields.get("S", np.zeros((len(Q), len(R)))), (len(Q), len(R)))
        through = "G" in fields and fields["dt"] and not np.array_equal(H, C)  # type: ignore[arg-type]
        if H is not None and S is not None and through:
            total = R + H @ S + (H @ S).T + H @ Q @ H.T
            fields |= {"R": (total + total.T) / 2, "S": Q @ H.T + S}
            used.append("H")
            notice(f"{path}: H is used as in y = C x + D u + H w + v, and is taken into R and S.")
    cures = {
        "N": "If it is the covariance of the two noises, name it S.",
        "H": "It is used as in y = C x + H w + v only in a dense discrete model with G, Q and R.",
    }
    for name in sorted(given.keys() - used):
        notice(f"{path}: {name} is left out. {cures[name]}")
    return fields


def _is_nonzero(value: Any) -> bool:
    if sp.issparse(value):
        return bool(value.count_nonzero())
    try:
        return value is not None and bool(np.asarray(value).astype(complex).any())
    except (TypeError, ValueError):
        return False


def _terms(fields: dict[str, Any]) -> tuple[np.ndarray, ...] | None:
    """A, C, Q and R of a dense model that has them. Their faults are reported with the model."""
    if sp.issparse(fields["A"]) or not {"Q", "R"} <= fields.keys():
        return None
    try:
        A = as_square("A", fields["A"], _FLOAT)
        C = as_matrix("C", fields["C"], ("p", len(A)), _FLOAT)
        G = as_matrix("G", fields.get("G", A), (len(A), "g"), _FLOAT)
        Q = as_covariance("Q", fields["Q"], G.shape[1], _FLOAT)
        return A, C, Q, as_covariance("R", fields["R"], len(C), _FLOAT)
    except ValueError:
        return None


def _fitted(value: Any, shape: tuple[int, Any]) -> np.ndarray | None:
    try:
        return None if value is None else as_matrix("", value, shape, _FLOAT)
    except ValueError:
        return None


def _is_from_lqr(
    fields: dict[str, Any], variables: dict[str, Any], A: np.ndarray, Q: np.ndarray, R: np.ndarray
) -> bool:
    """It solves the regulator's Riccati equation, or is symmetric and lies beside a gain K."""
    S, B = _fitted(fields["S"], A.shape), _fitted(fields.get("B"), (len(A), "m"))
    if S is None or B is None or abs(S - S.T).max() > _SOLVED * abs(S).max():
        return False
    if not S.any() or not is_semidefinite((S + S.T) / 2):
        return False
    if Q.shape == A.shape and len(R) == B.shape[1]:
        if fields["dt"]:
            gain = np.linalg.lstsq(R + B.T @ S @ B, B.T @ S @ A)[0]
            parts = [A.T @ S @ A, -S, -A.T @ S @ B @ gain, Q]
        else:
            parts = [A.T @ S, S @ A, -S @ B @ np.linalg.lstsq(R, B.T @ S)[0], Q]
        if np.abs(sum(parts)).max() <= _SOLVED * np.abs(parts).max():
            return True
    if _fitted(variables.get("K"), B.T.shape) is None:
        return False
    return len(A) > 1 or S.shape != (len(Q), len(R)) or not is_semidefinite(Q, R, cross=S)
