"""How well a Lyapunov or Riccati equation is solved, by a measure that units do not change."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .matrices import epsilon, largest


def lyapunov_terms(
    A: Float[Array, "n n"], Q: Float[Array, "n n"], X: Float[Array, "n n"], continuous: bool
) -> Float[Array, "n n"]:
    """The size of the terms that cancel in A X + X A' + Q, or in A X A' - X + Q."""
    # Uncorrelated states, such as a position and its speed, still have round-off between them.
    deviations = jnp.sqrt(abs(jnp.diag(X)))
    A, X = abs(A), jnp.maximum(abs(X), jnp.outer(deviations, deviations))
    return abs(Q) + (A @ X + X @ A.T if continuous else A @ X @ A.T + X)


def entrywise_error(residual: Float[Array, "n n"], terms: Float[Array, "n n"]) -> Float[Array, ""]:
    """A residual as a share of its `terms`, each entry in its states' own units.

    No entry is spared for being small beside the others, because in other units it is not.
    """
    units = jnp.sqrt(jnp.diag(terms))
    underflow = float(jnp.finfo(terms.dtype).tiny) / epsilon(terms)
    return largest(residual / (terms + jnp.outer(units, units) + underflow))


def without_round_off(X: Float[Array, "n n"], before: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Clear the entries, and the whole rows, that a correction has cancelled.

    What is left of a true zero would never pass `entrywise_error`. An entry that is merely tiny
    comes back with the next correction.
    """
    left, noise = abs(X), epsilon(X) ** 0.5 * abs(before)
    rows, columns = (left.sum(k, keepdims=True) <= noise.sum(k, keepdims=True) for k in (1, 0))
    return jnp.where((left <= noise) | rows | columns, 0, X)
