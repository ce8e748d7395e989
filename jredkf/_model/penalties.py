"""Nodes that a finite-element tool holds fixed by a huge number on the stiffness's diagonal.

Such a node follows its load at once. Left as a state, its pole would hide all others in round-off.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float

from .._runtime.tracing import is_concrete
from .statespace import StateSpace

_LEAST_PENALTY = 1e16  # tools write 1e20 to 1e36, and a block of steel of 1 km has 2e14 N/m
_APART = 1e6  # a held node is this much stiffer than its links, and faster than any free node
_FOLLOWING = 100  # a held state's rate over the others'; far more would hide slow poles again

Matrix = Float[np.ndarray, "n _"]


def held_nodes(stiffness: Any, mass: Any) -> Bool[np.ndarray, " n"]:
    """From two square matrices, dense or sparse."""
    own = abs(stiffness.diagonal())
    held = own >= _LEAST_PENALTY
    if not held.any():
        return held
    links = abs(sp.csr_array(stiffness)) - sp.diags_array(own)
    held &= own >= _APART * (links.sum(axis=0) + links.sum(axis=1))
    masses = abs(sp.csr_array(mass)).sum(axis=1)
    speeds = own / np.where(masses > 0, masses, np.inf)
    fastest = speeds[~held].max(initial=0)
    return held & (fastest > 0) & (speeds >= _APART * fastest)


def divided_by_mass(E: Matrix, A: Matrix, *drives: Matrix) -> list[Matrix]:
    """The matrices of E x' = A x + (the drives), solved for x'.

    Held nodes are eliminated from the others' equations. They stay as states that follow their
    loads `_FOLLOWING` times faster than the others move.
    """
    held, terms = held_nodes(A, E), np.hstack([A, *drives])
    if held.any():
        free, static = ~held, np.linalg.solve(A[held][:, held], terms[held])
        terms[free] = np.linalg.solve(E[free][:, free], terms[free] - A[free][:, held] @ static)
        terms[np.ix_(free, np.flatnonzero(held))] = 0
        terms[held] = -_FOLLOWING * abs(terms.diagonal()[free]).max() * static
    else:
        terms = np.linalg.solve(E, terms)
    return np.split(terms, np.cumsum([M.shape[1] for M in (A, *drives)])[:-1], axis=1)


def without_penalties(model: StateSpace) -> StateSpace:
    """As `divided_by_mass` leaves a continuous model whose mass is the identity."""
    if model.dt or not is_concrete(model) or abs(np.diag(model.A)).max(initial=0) < _LEAST_PENALTY:
        return model
    same = np.eye(model.n_states, dtype=model.A.dtype)
    A, B, G = divided_by_mass(same, *map(np.asarray, (model.A, model.B, model.G)))
    return model.replace(A=A, B=B, G=G)
