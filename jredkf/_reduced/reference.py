"""The full plant with its optimal filter: what reduced filters are cut from and judged by."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._filtering.steady import SteadyState, solve_steady_state
from .._linalg.arrays import as_matrix
from .._linalg.matrices import epsilon, row_dots
from .._linalg.transforms import all_finite, is_concrete, kernel, nan_unless, require
from .._model.noise import NO_STEADY_STATE, UNSOUND, is_sound
from .._model.statespace import StateSpace
from .._reduction.parts import NO_SPLIT, Parts, split


class Reference(NamedTuple):
    """With e the whitened innovation, the optimal filter is

        x⁺ = A x + B u + drive e      y = C x + D u + to_sensors e      z = L x + to_targets e

    It has the plant's output statistics, and its own error is independent of every reading.
    """

    plant: StateSpace
    targets: Float[Array, "q n"]
    parts: Parts
    steady: SteadyState
    drive: Float[Array, "n p"]
    to_sensors: Float[Array, "p p"]
    to_targets: Float[Array, "q p"]
    optimal_var: Float[Array, " q"]
    error_scale: Float[Array, ""]  # the optimal error, kept clear of round-off


def reference_for(plant: StateSpace, targets: Float[Array, "q n"], unstable: int) -> Reference:
    reference, (sound, separated, detectable) = _reference(plant, targets, unstable)
    require(sound, UNSOUND)
    require(detectable, NO_STEADY_STATE)
    require(separated, NO_SPLIT)
    return reference


@kernel("unstable")
def _reference(
    plant: StateSpace, L: Float[Array, "q n"], unstable: int
) -> tuple[Reference, tuple[Bool[Array, ""], ...]]:
    sound, parts, steady = is_sound(plant), split(plant, unstable), solve_steady_state(plant)
    root = nan_unless(sound, jnp.linalg.cholesky(steady.innovation_cov))
    optimal = jnp.maximum(row_dots(L @ steady.filtered_cov, L), 0)
    to_targets = L @ steady.filter_gain @ root
    scale = jnp.maximum(optimal.sum(), epsilon(L) * jnp.sum(to_targets**2))
    drive = steady.predictor_gain @ root
    reference = Reference(plant, L, parts, steady, drive, root, to_targets, optimal, scale)
    return reference, (sound, all_finite(parts), all_finite((steady, root)))


def as_targets(model: StateSpace, targets: Any) -> Any:
    """The (q, n) matrix for a list of state indices, a matrix, or None for every state."""
    n, dtype = model.n_states, model.A.dtype
    if targets is None:
        return np.eye(n, dtype=dtype)
    xp = np if is_concrete(targets) else jnp
    chosen = xp.asarray(targets.toarray() if hasattr(targets, "toarray") else targets)
    if not chosen.size:
        raise ValueError("targets is empty; pass None to estimate every state.")
    if chosen.ndim > 1:
        return as_matrix("targets", chosen, ("q", n), dtype)
    if chosen.dtype.kind not in "iu":
        raise ValueError(
            f"targets has shape {chosen.shape} and type {chosen.dtype}, but needs whole state "
            f"indices or a matrix of shape (q, {n}). For one weighted sum, pass [weights]."
        )
    indices = chosen.reshape(-1, 1)
    inside = (-n <= indices) & (indices < n) if chosen.dtype.kind == "i" else indices < n
    if xp is np and not inside.all():
        raise ValueError(
            f"targets holds {indices[~inside][0]}, but the states are numbered 0 to {n - 1}."
        )
    return xp.where(inside, indices.astype(int) % n == xp.arange(n), np.nan).astype(dtype)
