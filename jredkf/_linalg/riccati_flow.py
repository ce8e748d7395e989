"""The Riccati differential equation, integrated exactly, however stiff it is."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .doubling import repeat
from .matrices import identity_like, one_norm, power_of_two, symmetric
from .riccati import Riccati, doubled, in_good_basis
from .units import rescaled, state_scale

_SERIES_TERMS = 16  # exact to round-off while the Hamiltonian times the step is below 1/2


def riccati_flow(
    equation: Riccati, start: Float[Array, "n n"], intervals: Float[Array, " k"]
) -> Float[Array, "k n n"]:
    """X at the end of each interval, for dX/dt = A'X + X A - (X B + S) R⁻¹ (B'X + S') + Q.

    Over any interval the flow is one step of a discrete Riccati recursion. That step is
    found for a short interval from the Hamiltonian's exponential, and then doubled.
    """
    (A, B, Q, R, S), T, W = in_good_basis(equation, continuous=True)
    n, feedback = len(A), jnp.linalg.solve(R, jnp.hstack([B.T, S.T]))
    A, G, H = A - B @ feedback[:, n:], B @ feedback[:, :n], Q - S @ feedback[:, n:]
    hamiltonian, one = jnp.block([[-A, G], [H, A.T]]), jnp.eye(2 * n, dtype=A.dtype)
    both = state_scale(hamiltonian, continuous=True)
    scale = power_of_two(jnp.sqrt(both[:n]) / jnp.sqrt(both[n:]))  # keeps it Hamiltonian
    hamiltonian, squares = (
        rescaled(hamiltonian, jnp.append(scale, 1 / scale)),
        jnp.outer(scale, scale),
    )

    @jax.checkpoint
    def advance(X: Array, interval: Array) -> tuple[Array, Array]:
        halvings = jnp.maximum(
            jnp.frexp(jax.lax.stop_gradient(one_norm(hamiltonian) * interval))[1] + 1, 0
        )
        short = hamiltonian * interval * jnp.ldexp(jnp.ones((), A.dtype), -halvings)
        terms = jnp.arange(_SERIES_TERMS, 0, -1, dtype=A.dtype)
        flow, _ = jax.lax.scan(lambda E, k: (one + short @ E / k, None), one, terms)
        F = jnp.linalg.inv(flow[:n, :n])
        F, G, H = repeat(
            lambda step: doubled(*step),
            (F, F @ flow[:n, n:], flow[n:, :n] @ F),
            halvings,
            lambda step: step[0],
        )
        X = symmetric(H + F.T @ X @ jnp.linalg.solve(identity_like(X) + G @ X, F))
        return X, X

    X = jax.lax.scan(advance, symmetric(T.T @ start @ T) * squares, intervals)[1] / squares
    return symmetric(W.T @ X @ W)
