"""Separating the least stable modes of a matrix from the rest, without a Schur form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float

from .._runtime.kernel import kernel
from .._runtime.tracing import is_concrete
from .._runtime.transforms import nan_unless
from .coordinates import well_conditioned
from .doubling import cayley, decays, most_doublings, solve_stein
from .matrices import epsilon, identity_like, nonzero, one_norm, safe_svd
from .units import rescaled, state_scale

_QUICK_EIGENVALUES = 150  # beyond this size, try to prove stability by squaring first


def eigenvalues(A: Float[Array, "n n"]) -> Array:
    """NaN if A is not finite, which LAPACK is never shown."""
    finite = jnp.isfinite(A).all()
    return nan_unless(finite, jnp.linalg.eigvals(jnp.where(finite, A, 0)))


def sorted_poles(A: Float[Array, "n n"], continuous: bool) -> Array:
    """The eigenvalues, the least stable first."""
    poles = eigenvalues(A)
    return poles[jnp.argsort(-(poles.real if continuous else abs(poles)))]


class Marginal(NamedTuple):
    modes: int  # poles beyond the stability boundary, or within the margin of it
    stable: tuple[complex, ...] = ()  # those of them that are stable beyond round-off


def marginal_poles(
    A: Float[Array, "n n"], continuous: bool, margin: float | None, slowest: float = np.inf
) -> Marginal:
    """Of a known A.

    The default margin spares a pole that is stable beyond the errors in A's entries, if it
    oscillates or decays faster than `slowest`.

    Rounding scatters a repeated pole, some of it to the stable side. So poles are added until
    the next gap is one that a perturbation of round-off size could not close.
    """
    eps, large, by_default = epsilon(A), len(A) > _QUICK_EIGENVALUES, margin is None
    if margin is None and not continuous:
        margin = eps**0.5
    if large and margin is not None and margin < 1:
        stable = _is_plainly_stable(A, continuous, margin)
        if is_concrete(stable) and stable:
            return Marginal(0)
    with np.errstate(invalid="ignore"):  # SciPy casts large scales to integers that it never uses
        M, _ = scipy.linalg.matrix_balance(np.asarray(A), permute=False)
    poles, size = np.linalg.eigvals(M.astype(float)), np.linalg.norm(M, 1) if len(M) else 0
    growth = poles.real if continuous else abs(poles) - 1
    poles, growth = poles[np.argsort(-growth)], -np.sort(-growth)
    count = int(np.sum(growth >= -(eps ** (2 / 3) * size if margin is None else margin)))
    if by_default:
        # Below this, the solvers' own rounding could move a pole across the boundary.
        least = (4 if continuous else 32) * eps * size
        spared = (growth < -least) & ((abs(poles.imag) > -growth) | (growth < -slowest))
        if count and spared[count - 1]:
            spared &= growth < -(eps**0.5) * _sensitivities(M, poles, continuous)
        while count and spared[count - 1]:
            count -= 1

    def could_lie_at(level: float, pole: complex) -> bool:
        point = level + 1j * pole.imag if continuous else (1 + level) * np.exp(1j * np.angle(pole))
        return bool(scipy.linalg.svdvals(M - point * np.eye(len(M)))[-1] <= 8 * eps * size)

    reach = eps**0.125 * (size if continuous else 1)

    def to_next_gap(count: int) -> int:
        while 0 < count < len(M) and growth[count] > -reach:
            if not could_lie_at((growth[count - 1] + growth[count]) / 2, poles[count]):
                break
            count += 1
        return count

    doubtful = count
    while doubtful and growth[doubtful - 1] < 0 and not could_lie_at(0, poles[doubtful - 1]):
        doubtful -= 1
    return Marginal(to_next_gap(count), tuple(poles[to_next_gap(doubtful) : count]))


def _sensitivities(
    A: Float[np.ndarray, "n n"], poles: Complex[np.ndarray, " n"], continuous: bool
) -> Float[np.ndarray, " n"]:
    """How far each pole moves per relative error in the entries of A, or if discrete of A - I."""
    found, left, right = scipy.linalg.eig(A.astype(float), left=True)
    change = abs(A - np.eye(len(A)) * (not continuous))
    with np.errstate(divide="ignore", invalid="ignore"):  # a defective pole
        each = np.sum(abs(left) * (change @ abs(right)), 0) / abs(np.sum(left.conj() * right, 0))
    return each[abs(poles[:, None] - found).argmin(axis=1)]


@kernel("continuous")
def _is_plainly_stable(A: Float[Array, "n n"], continuous: bool, margin: float) -> Array:
    """False also if A is too far from normal to be squared."""
    return decays(rescaled(A, state_scale(A, continuous=continuous)), continuous, margin)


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
