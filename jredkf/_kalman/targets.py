"""The moments of the targets L x, from those of the state x."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.matrices import row_dots, symmetric
from .schedule import Steps

Targets = Float[Array, "q n"] | None  # None stands for every state, and costs no product


def of_targets(L: Targets, rows: Float[Array, "n ..."]) -> Float[Array, "q ..."]:
    return rows if L is None else L @ rows


def target_covariance(L: Targets, P: Float[Array, "n n"]) -> Float[Array, "q q"]:
    return P if L is None else symmetric(L @ P @ L.T)


def target_variances(L: Targets, step: Steps) -> Float[Array, " q"]:
    """After the step's readings. Round-off may not make that of a known target negative."""
    if L is None:
        return step.var
    var = row_dots(L @ step.cov, L)
    return jnp.where(var < 0, 0, var)
