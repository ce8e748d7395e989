"""The Gramians of a model's stable part, balanced against each other."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.balancing import Hankel, hankel
from .._linalg.covariance import Factored
from .._linalg.gramian import gramian
from .parts import Part


def part_gramians(
    part: Part, B: Float[Array, "n m"], C: Float[Array, "p n"], continuous: bool = False
) -> tuple[Factored, Factored]:
    """Controllability and observability, in the part's own coordinates."""
    B, C = part.project @ B, C @ part.lift
    width = max(B.shape[1], len(C))
    ports = jnp.stack([jnp.pad(M, ((0, 0), (0, width - M.shape[1]))) for M in (B, C.T)])
    both = jax.vmap(lambda A, B: gramian(A, B, continuous))(jnp.stack([part.A, part.A.T]), ports)
    return Factored(both.root[0], both.cov[0]), Factored(both.root[1], both.cov[1])


def balanced_part(
    part: Part, B: Float[Array, "n m"], C: Float[Array, "p n"], continuous: bool = False
) -> Hankel:
    return hankel(*part_gramians(part, B, C, continuous))
