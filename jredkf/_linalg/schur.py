"""Schur vectors that mix only those states which drive each other.

A rotation of two states leaves the smaller with the larger's round-off. Within a loop, balancing
makes them alike. Between the blocks of a cascade, nothing in A says what their sizes are.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .graph import blocks
from .matrices import identity_like


def schur_basis(A: Inexact[Array, "n n"], weak: float | Array = 0) -> Inexact[Array, "n n"]:
    """A unitary Z that makes Zᴴ A Z upper triangular or, for a real A, quasi-triangular.

    A coupling that is a share of `weak` or less of those beside it joins no states, and may
    stay below the diagonal.
    """
    A = jnp.where(jnp.isfinite(A), A, 0)
    coupling = abs(A * (1 - identity_like(A)))
    label = blocks(coupling > weak * jnp.maximum(coupling.sum(0), coupling.sum(1)[:, None]))
    together = label == label[:, None]
    # LAPACK would swap a lone state with the last one, and so into the middle of another block.
    order = jnp.lexsort((label, together.sum(axis=0) == 1))
    apart = jnp.where(together, A, 0)[order][:, order]
    Z = jax.lax.platform_dependent(apart, cpu=_schur_vectors, default=triangularising_basis)
    return Z[jnp.argsort(order)][:, jnp.argsort(label[order])]


def _schur_vectors(A: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    return jax.scipy.linalg.schur(A)[1]


def triangularising_basis(A: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """Schur vectors from the eigenvectors, for devices that have no Schur decomposition."""
    poles, V = jnp.linalg.eig(A)
    return jnp.linalg.qr(V if jnp.iscomplexobj(A) else jnp.where(poles.imag < 0, V.imag, V.real))[0]
