"""The Lyapunov equation for any A, stable or not."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._runtime.kernel import precise
from .._runtime.transforms import all_finite, nan_unless, redone
from .coordinates import schur_basis, well_conditioned
from .doubling import stable_lyapunov
from .matrices import diag, epsilon, largest, one_norm

_MOST_REFINEMENTS = 12
_ROUNDINGS = 256  # of A, as a change of basis or two may have left


def lyapunov_solution(
    A: Float[Array, "n n"], Q: Float[Array, "n n"], continuous: bool
) -> Float[Array, "n n"]:
    """X, or NaN if it is not unique."""
    A, T, W = well_conditioned(A, continuous)
    X = jax.lax.custom_linear_solve(
        lambda X: _operator(A, X, continuous),
        W @ Q @ W.T,
        solve=lambda _, Q: _solve(A, Q, continuous),
        transpose_solve=lambda _, Q: _solve(A.T, Q, continuous),
    )
    return T @ X @ T.T


def _operator(
    A: Float[Array, "n n"], X: Float[Array, "n n"], continuous: bool
) -> Float[Array, "n n"]:
    return -A @ X - X @ A.T if continuous else X - A @ X @ A.T


@precise
def _solve(A: Float[Array, "n n"], Q: Float[Array, "n n"], continuous: bool) -> Float[Array, "n n"]:
    X = _refined(lambda Q: stable_lyapunov(A, Q, continuous), A, Q, continuous)
    failed = ~all_finite(X) & all_finite((A, Q))
    return redone(failed, lambda: _by_substitution(A, Q, continuous), X)


def _refined(
    solve: Callable[[Array], Array],
    A: Float[Array, "n n"],
    Q: Float[Array, "n n"],
    continuous: bool,
) -> Float[Array, "n n"]:
    """Apply an approximate solver to its own residual. NaN if that stays above round-off."""
    eps = epsilon(A)

    def improve(carry: tuple) -> tuple:
        X, residual, _, count = carry
        X = without_round_off(X + solve(residual), X)
        residual = Q - _operator(A, X, continuous)
        return (
            X,
            residual,
            entrywise_error(residual, lyapunov_terms(A, Q, X, continuous)),
            count + 1,
        )

    def unfinished(carry: tuple) -> Array:
        return (carry[2] > 8 * eps * len(A) ** 0.5) & (carry[3] < _MOST_REFINEMENTS)

    X, _, left, _ = jax.lax.while_loop(unfinished, improve, (0 * Q, Q, jnp.ones((), A.dtype), 0))
    return nan_unless(left <= eps**0.75 * len(A), X)


def _by_substitution(
    A: Float[Array, "n n"], Q: Float[Array, "n n"], continuous: bool
) -> Float[Array, "n n"]:
    """Bartels and Stewart's method (1972), for an unstable A, whose series diverges."""
    Z = schur_basis(jax.lax.complex(A, 0 * A))
    T, one = jnp.triu(Z.conj().T @ A @ Z), jnp.eye(len(A), dtype=Z.dtype)

    def shifted(pole: Array) -> Array:
        return -T - pole * one if continuous else one - pole * T

    def solve(Q: Array) -> Array:
        C = Z.conj().T @ Q @ Z.conj()

        def column(done: Array, Y: Array) -> Array:
            k = len(A) - 1 - done
            known = Y @ T[k] if continuous else T @ (Y @ T[k])
            return Y.at[:, k].set(solve_triangular(shifted(T[k, k]), C[:, k] + known))

        return (Z @ jax.lax.fori_loop(0, len(A), column, jnp.zeros_like(C)) @ Z.T).real

    def is_regular(pole: Array) -> Array:
        """Whether no rounding of A could put a pole at this one's mirror image."""
        probe = jnp.cos(jnp.arange(len(A), dtype=A.dtype)).astype(Z.dtype)
        for transpose in (2, 0):  # a step of the power method, for the inverse's norm
            probe = solve_triangular(shifted(pole), probe / jnp.linalg.norm(probe), transpose)
        size = one_norm(A) if continuous else 1 + abs(pole) * one_norm(A)
        return _ROUNDINGS * epsilon(A) * size * jnp.linalg.norm(probe) < 1

    # A huge X has a small relative residual even where the equation is singular.
    return nan_unless(jax.lax.map(is_regular, diag(T)).all(), _refined(solve, A, Q, continuous))


def lyapunov_terms(
    A: Float[Array, "n n"], Q: Float[Array, "n n"], X: Float[Array, "n n"], continuous: bool
) -> Float[Array, "n n"]:
    """The size of the terms that cancel in A X + X A' + Q, or in A X A' - X + Q."""
    # Uncorrelated states, such as a position and its speed, still have round-off between them.
    deviations = jnp.sqrt(abs(diag(X)))
    A, X = abs(A), jnp.maximum(abs(X), jnp.outer(deviations, deviations))
    return abs(Q) + (A @ X + X @ A.T if continuous else A @ X @ A.T + X)


def entrywise_error(residual: Float[Array, "n n"], terms: Float[Array, "n n"]) -> Float[Array, ""]:
    """A residual as a share of its `terms`, each entry in its states' own units.

    No entry is spared for being small beside the others, because in other units it is not.
    """
    units = jnp.sqrt(diag(terms))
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
