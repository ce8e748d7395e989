"""Both Gramians of a large system, if their numerical rank is low. It usually is.

This is Smith's iteration again, on roots of few columns. The two share their powers of A, and
nothing else costs n³.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .doubling import cayley, double_until_negligible
from .matrices import epsilon, largest, safe_svd

WIDTH = 128


def narrow_roots(
    A: Float[Array, "n n"], B: Float[Array, "n m"], C: Float[Array, "p n"], continuous: bool
) -> tuple[Float[Array, "n WIDTH"], Float[Array, "n WIDTH"], Float[Array, ""], Bool[Array, ""]]:
    """The two roots, the number of terms summed, and whether only round-off was dropped."""
    if continuous:
        A, M = cayley(A)
        B, C = M @ B, C @ M

    def extended(root: Array, later: Array, used: Array) -> tuple[Array, Array]:
        def merge() -> tuple[Array, Array]:
            both = jnp.hstack([root, later])
            _, values, Vt = safe_svd(jnp.linalg.qr(both, mode="r"))
            return both @ Vt[:WIDTH].T, values[WIDTH] <= 32 * epsilon(A) * values[0]

        def append() -> tuple[Array, Array]:
            return root + jnp.roll(later, used, axis=1), jnp.array(True)

        return jax.lax.cond(2 * used <= WIDTH, append, merge)

    def double(state: tuple) -> tuple:
        power, reach, see, terms, _ = state
        reach, kept_all = extended(
            reach, power @ reach, jnp.minimum(terms, WIDTH).astype(int) * B.shape[1]
        )
        see, saw_all = extended(
            see, (see.T @ power).T, jnp.minimum(terms, WIDTH).astype(int) * len(C)
        )
        return power @ power, reach, see, 2 * terms, kept_all & saw_all

    roots = (jnp.pad(M, ((0, 0), (0, WIDTH - M.shape[1]))) for M in (B, C.T))
    start = (A, *roots, jnp.ones((), A.dtype), jnp.array(True))
    (_, reach, see, terms, _), converged = double_until_negligible(
        double, start, lambda state: jnp.where(state[4], largest(state[0]) ** 2, jnp.nan)
    )
    return reach, see, terms, converged
