"""Small matrix idioms."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def epsilon(x: Float[Array, "..."]) -> float:
    """The spacing of the floats of `x` at 1."""
    return float(jnp.finfo(x.dtype).eps)


def identity_like(A: Float[Array, "n _"]) -> Float[Array, "n n"]:
    return jnp.eye(len(A), dtype=A.dtype)


def diagonal(M: Float[Array, "*k n n"]) -> Float[Array, "*k n"]:
    """As a strided slice. `jnp.diagonal` is a gather behind a branch, and slow to compile."""
    n = M.shape[-1]
    flat = M.reshape(*M.shape[:-2], n * n)
    return jax.lax.slice_in_dim(flat, 0, n * n, n + 1, axis=-1)


def diag(M: Any) -> Array:
    """`jnp.diag`, likewise."""
    M = jnp.asarray(M)
    if M.ndim == 2:
        return diagonal(M)
    return jnp.where(jnp.eye(len(M), dtype=bool), M, jnp.zeros_like(M))


def symmetric(M: Float[Array, "*k n n"]) -> Float[Array, "*k n n"]:
    return (M + M.mT) / 2


def largest(M: Float[Array, "..."]) -> Float[Array, ""]:
    """The largest entry in magnitude; zero if there is none, and NaN if one is NaN."""
    # On the CPU, JAX 0.10's max passes over NaN in an array of 4,096 entries or more.
    return jnp.where(jnp.isnan(M).any(), jnp.nan, jnp.max(abs(M), initial=0))


def one_norm(M: Float[Array, "n m"]) -> Float[Array, ""]:
    return largest(abs(M).sum(axis=0))


def nonzero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A divisor that is safe where the numerator vanishes with it."""
    return jnp.where(x == 0, 1, x)


def row_dots(X: Float[Array, "q n"], Y: Float[Array, "q n"]) -> Float[Array, " q"]:
    """The diagonal of X Y'."""
    return jnp.vecdot(X, Y) if X.shape[-1] > 16 else jnp.sum(X * Y, axis=-1)


def product(X: Float[Array, "a b"], Y: Float[Array, "b c"]) -> Float[Array, "a c"]:
    """X @ Y inside a long scan. A tiny product is quicker fused than sent to a library."""
    return jnp.sum(X[:, :, None] * Y, axis=1) if X.size * Y.shape[1] <= 4096 else X @ Y


def columns_of(M: Float[Array, "*a b"]) -> list[Float[Array, "*a 1"]]:
    """`M[..., j : j + 1]` for each j, in a form that traces several times sooner."""
    return list(jax.lax.split(M, [1] * M.shape[-1], M.ndim - 1))


def applied(M: Float[Array, "*T a b"], v: Float[Array, "*T b"]) -> Float[Array, "*T a"]:
    """M v. A small product is written out, so that it fuses however it is batched."""
    if not 0 < v.shape[-1] <= 8 or M.shape[-2] >= 32:
        return jnp.einsum("...ab,...b->...a", M, v)
    terms = map(jnp.multiply, columns_of(M), columns_of(jnp.expand_dims(v, -2)))
    return functools.reduce(jax.lax.add, terms).squeeze(-1)


def power_of_two(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A scale just under `x`, or 1 for zero, that is applied and undone without rounding."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), f"int{8 * x.dtype.itemsize}")
    mantissa = int(jnp.finfo(x.dtype).nmant)
    return nonzero(jax.lax.bitcast_convert_type(bits >> mantissa << mantissa, x.dtype))


def safe_svd(
    M: Float[Array, "a b"],
) -> tuple[Float[Array, "a k"], Float[Array, " k"], Float[Array, "k b"]]:
    """The thin SVD, with NaN values if M is not finite. LAPACK may never return from those."""
    finite = jnp.isfinite(M).all()
    U, values, Vt = jnp.linalg.svd(jnp.where(finite, M, 0), full_matrices=False)
    return U, jnp.where(finite, values, jnp.nan), Vt


def times(M: Float[Array, "a b"], v: Float[Array, " b"]) -> Float[Array, " a"]:
    """M v inside a long scan. With v first in the product, `vmap` transposes no batch."""
    return applied(M, v) if len(v) <= 8 else v @ M.T


def take(rows: Array, index: Array, axis: int = 0) -> Array:
    """`rows[index]` for an index in range, without the code that would check it."""
    return jax.lax.dynamic_index_in_dim(rows, index, axis, False, allow_negative_indices=False)


def zeros(shape: int | tuple[int, ...], like: Any) -> Any:
    """In NumPy, so that making it compiles nothing. So is `identity`."""
    return np.zeros(shape, like.dtype)


def identity(size: int, like: Any) -> Any:
    return np.eye(size, dtype=like.dtype)


def rows_from(tree: Any, first: Any, length: int) -> Any:
    """`rows[first : first + length]` of each array, where `first` may be traced."""
    return jax.tree.map(lambda rows: jax.lax.dynamic_slice_in_dim(rows, first, length), tree)


def with_rows(tree: Any, first: Any, new: Any) -> Any:
    """With those rows replaced, which XLA does in place."""
    return jax.tree.map(lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, first, 0), tree, new)
