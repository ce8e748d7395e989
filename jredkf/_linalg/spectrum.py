"""Separating the least stable modes of a matrix from the rest, without a Schur form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.kernel import kernel
from .._runtime.transforms import nan_unless
from .coordinates import well_conditioned
from .doubling import cayley, decays, most_doublings, solve_stein
from .matrices import epsilon, identity_like, nonzero, one_norm, safe_svd


def eigenvalues(A: Float[Array, "n n"]) -> Array:
    """NaN if A is not finite, which LAPACK is never shown."""
    finite = jnp.isfinite(A).all()
    return nan_unless(finite, jnp.linalg.eigvals(jnp.where(finite, A, 0)))


def sorted_poles(A: Float[Array, "n n"], continuous: bool) -> Array:
    """The eigenvalues, the least stable first."""
    poles = eigenvalues(A)
    return poles[jnp.argsort(-(poles.real if continuous else abs(poles)))]


@kernel("continuous")
def is_stable(A: Float[Array, "n n"], continuous: bool, margin: float) -> Array:
    """`decays`, in any units and any basis."""
    return decays(well_conditioned(A, continuous).A, continuous, margin)


def separating_basis(A: Float[Array, "n n"], count: int, continuous: bool) -> Float[Array, "n n"]:
    """T such that T⁻¹ A T is block diagonal, with the `count` least stable poles first.

    NaN if no gap separates them from the others.
    """
    poles = sorted_poles(jax.lax.stop_gradient(A), continuous)
    growth = poles.real if continuous else abs(poles)
    middle, gap = (growth[count - 1] + growth[count]) / 2, growth[count - 1] - growth[count]
    if continuous:
        shifted = A - middle * identity_like(A)
        # Midway, on a log scale, between the fastest pole and the gap: both then keep digits.
        size = 2 * one_norm(jax.lax.stop_gradient(shifted))
        shift = jnp.sqrt(size * jnp.maximum(gap, epsilon(A) * size)) * 1.1743
        images = (shift + poles - middle) / (shift - poles + middle)
        resolved = gap > 4 * epsilon(A) * size
        F, gap = cayley(shifted, shift)[0], resolved * abs(jnp.log(abs(images))).min() / 2
    else:
        F, gap = A / nonzero(middle), gap / nonzero(middle) / 2
    squarings = jnp.log2(-jnp.log(epsilon(A)) / jnp.minimum(gap, 1)) + 3
    separated = squarings < most_doublings(A) + 3
    outside = _outer_projector(jax.lax.stop_gradient(F), jnp.where(separated, squarings, 0))
    U, values, Vt = safe_svd(outside)
    separated &= jnp.isfinite(values[0])
    return nan_unless(separated, _refined(F, jnp.hstack([U[:, :count], Vt[count:].T]), count))


def _outer_projector(F: Float[Array, "n n"], squarings: Float[Array, ""]) -> Float[Array, "n n"]:
    """Onto the modes outside the unit circle, by inverse-free squaring (Bai, Demmel, Gu, 1997)."""
    n = len(F)

    def square(_: int, pencil: tuple[Array, Array]) -> tuple[Array, Array]:
        A, E = pencil
        null = jnp.linalg.qr(jnp.vstack([E, -A]), mode="complete")[0][:, n:].T
        return null[:, :n] @ A, null[:, n:] @ E

    A, E = jax.lax.fori_loop(0, jnp.ceil(squarings).astype(int), square, (F, identity_like(F)))
    return jnp.linalg.solve(A + E, A)


def _refined(F: Float[Array, "n n"], T: Float[Array, "n n"], k: int) -> Float[Array, "n n"]:
    """One Newton step on the coupling that is left. It also supplies the derivative."""
    F = jnp.linalg.solve(T, F @ T)
    inverse, inner = jnp.linalg.inv(F[:k, :k]), F[k:, k:]
    X = solve_stein(inner, inverse, F[k:, :k] @ inverse)
    Y = solve_stein(inverse, inner, -inverse @ F[:k, k:])
    return T + jnp.hstack([T[:, k:] @ X, T[:, :k] @ Y])
