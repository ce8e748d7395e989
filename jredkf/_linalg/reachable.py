"""The subspace that inputs can reach, without a rank test on a Krylov matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .gramian import gramian
from .matrices import nonzero, safe_svd

_CLIFF = 1e-5  # a smooth decay of singular values never drops this far in one step


def staircase(
    A: Float[Array, "n n"], B: Float[Array, "n m"], tol: Float[Array, ""]
) -> Float[Array, "n n"]:
    """An orthonormal basis, padded with zero columns. A and B's columns are at most of unit size.

    This is the orthogonal staircase form, built a column at a time: each input, then A times
    each column found, joins the basis if more than `tol` of it is new.
    """
    n, m = B.shape
    if not n:
        return A

    def extend(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        queue, basis, rank = carry
        new = queue[index]
        for _ in range(2):  # the second pass restores orthogonality
            new = new - (basis @ new) @ basis
        length = jnp.linalg.norm(new)
        joins = (length > tol) & (rank < n)
        new = jnp.where(joins, new / nonzero(length), 0)
        return queue.at[m + rank].add(A @ new), basis.at[rank].add(new), rank + joins

    start = (jnp.vstack([B.T, 0 * A]), 0 * A, jnp.array(0))
    return jax.lax.fori_loop(0, m + n, extend, start)[1].T


def checked_by_gramian(
    basis: Float[Array, "n n"],
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    tol: Float[Array, ""],
    continuous: bool,
) -> Float[Array, "n n"]:
    """Overrule a stable system's staircase where its Gramian is sure of a different rank.

    Rounding can grow along a long staircase and hide its end, and slow modes beside very
    fast ones can look like an end. The Gramian has neither fault, but often decays smoothly
    to round-off, and then it says nothing.
    """
    if not len(A):
        return basis
    U, values, _ = safe_svd(gramian(A, B, continuous).root)
    clear = values > tol * values[0]
    rank = clear.sum()
    cliff = jnp.append(values, 0)[rank] <= _CLIFF * values[rank - 1]
    return jnp.where(cliff | (rank > basis.any(axis=0).sum()), U * clear, basis) + 0 * values[0]
