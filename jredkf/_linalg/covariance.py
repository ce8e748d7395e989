"""Positive semidefinite matrices, which may be singular and in any units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.kernel import kernel, precise
from .._runtime.transforms import redone
from .matrices import diag, epsilon, identity_like, nonzero, product, symmetric, take

_LARGE = 256  # beyond this size, a column at a time is slow enough to try LAPACK first


class Factored(NamedTuple):
    """A covariance and its square-root factor. Derivatives go through `cov` alone."""

    factor: Float[Array, "n k"]
    cov: Float[Array, "n n"]

    def any_factor(self) -> Float[Array, "n n"]:
        """A factor of all zeros stands for one that has not been worked out."""
        return jnp.where(self.factor.any(), self.factor, covariance_factor(self.cov))


def is_semidefinite(*blocks: Any, cross: Any = None) -> Any:
    """Whether a symmetric matrix, or [[Q, cross], [cross', R]], is a covariance to round-off.

    NumPy's arrays are judged in NumPy, which has nothing to compile.
    """
    if not all(isinstance(M, np.ndarray | None) for M in (*blocks, cross)):
        return _has_factor(blocks, cross)
    try:
        return np.isfinite(np.linalg.cholesky(_joined(blocks, cross, np))).all()
    except np.linalg.LinAlgError:
        return np.False_


@kernel(optimise=False)
def _has_factor(blocks: Any, cross: Any) -> Any:
    M = jax.lax.stop_gradient(_joined(blocks, cross, jnp))
    return jnp.isfinite(jax.lax.linalg.cholesky(M, symmetrize_input=False)).all()


def _joined(blocks: Any, cross: Any, xp: Any) -> Any:
    padded = [_with_round_off(block, xp) for block in blocks]
    return padded[0] if cross is None else xp.block([[padded[0], cross], [cross.T, padded[1]]])


def _with_round_off(M: Any, xp: Any) -> Any:
    eps, on_diagonal = epsilon(M), xp.eye(len(M), dtype=bool)
    # A full matrix may have come from products, which smear the largest entry's round-off.
    is_full, most = xp.max(xp.stack([(M != 0) & ~on_diagonal, M]), axis=(1, 2), initial=0)
    smear = is_full * most * len(M) * eps
    # The last term allows a variance of zero, but no covariance beside it.
    return xp.where(on_diagonal, M * (1 + eps**0.5) + smear + jnp.finfo(M.dtype).tiny, M)


def covariance_factor(M: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L with L L' = M, which may be singular."""
    if len(M) <= _LARGE:
        return _pivoted_factor(M) if len(M) else M
    pivots = diag(jnp.linalg.cholesky(jax.lax.stop_gradient(M)))
    definite = (pivots**2 > epsilon(M) ** 0.5 * diag(M)).all()
    plain = jnp.linalg.cholesky(jnp.where(definite, M, identity_like(M)))
    return redone(~definite, lambda: _pivoted_factor(M), plain)


def _pivoted_factor(M: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Cholesky's method with the largest variance first.

    Pivoting confines round-off in a singular M to the rows that hold nothing else.
    """
    variances, index = diag(M), np.arange(len(M))
    floor = len(M) * epsilon(M) * variances

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        rows, left = carry
        j = jnp.argmax(jnp.where(left > floor, left, 0))
        pivot, is_pivot = take(left, j), index == j
        alive = pivot > take(floor, j)
        column = take(M, j) - product(take(rows, j, 1)[None], rows)[0]
        column /= jnp.sqrt(jnp.where(alive, pivot, 1))
        limit = jax.lax.stop_gradient(2 * jnp.sqrt(jnp.maximum(left + floor, 0)))
        column = jnp.where(alive, jnp.clip(column, -limit, limit), 0)
        left = jnp.where(is_pivot, -jnp.inf, left - column**2)
        return (jax.lax.dynamic_update_index_in_dim(rows, take(rows, j) + column, j, 0), left), None

    (rows, _), _ = jax.lax.scan(eliminate, (jnp.zeros_like(M), variances), length=len(M))
    return rows.T + 0 * M  # NaN must survive the guards above


def compress(factor: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """A square factor with the same L L'."""
    n, k = factor.shape
    if k <= n:
        return jnp.pad(factor, ((0, 0), (0, n - k)))
    return jnp.linalg.qr(factor.T, mode="r").T


def excess_covariance(P: Float[Array, "n n"], floor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """P - floor, without the directions in which that is negative."""
    scale = jnp.sqrt(nonzero(abs(diag(P + floor))))
    scales = jnp.outer(scale, scale)
    return symmetric(_positive_part((P - floor) / scales)) * scales


@jax.custom_jvp
def _positive_part(M: Float[Array, "n n"]) -> Float[Array, "n n"]:
    values, V = jnp.linalg.eigh(M)
    return V * jnp.maximum(values, 0) @ V.T


@_positive_part.defjvp
@precise
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, V = jnp.linalg.eigh(primals[0])
    kept = jnp.maximum(values, 0)
    # The divided differences of max(x, 0), in a form that holds at repeated eigenvalues.
    slope = (kept[:, None] + kept) / nonzero(abs(values)[:, None] + abs(values))
    return V * kept @ V.T, V @ (slope * (V.T @ tangents[0] @ V)) @ V.T


def thin_factor(M: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n rank"]:
    """`covariance_factor` in NumPy, with as few columns as the rank."""
    scale = np.sqrt(np.where(np.diag(M) > 0, np.diag(M), 1))
    values, vectors = np.linalg.eigh(M / np.outer(scale, scale))
    kept = values > 16 * len(M) * np.finfo(float).eps
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
