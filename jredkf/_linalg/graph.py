"""Which states drive which. Unlike the sizes of the couplings, that is the same in any units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


def spread(sizes: Float[Array, " n"], from_neighbours: Callable[[Array], Array]) -> Array:
    """Give each state whose size is zero one from its neighbours, as far as the couplings lead."""

    def pass_on(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        known = carry[0]
        more = jnp.where(known > 0, known, from_neighbours(known))
        return more, (more > known).any()

    return jax.lax.while_loop(lambda carry: carry[1], pass_on, (sizes, jnp.array(True)))[0]


def upstream(A: Float[Array, "n n"], marked: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """The marked states, and all that drive them, however indirectly."""
    return spread(marked.astype(A.dtype), lambda found: jnp.sign(found @ abs(A))) > 0


def blocks(drives: Bool[Array, "n n"]) -> Int[Array, " n"]:
    """A label that states share if each drives the other: the strongly connected components.

    A state's label is no lower than those of the states that it drives, so sorting by it makes
    the matrix block upper triangular.
    """
    n = len(drives)
    paths = (drives | jnp.eye(n, dtype=bool)).astype(jnp.float32)
    paths = jax.lax.fori_loop(0, (n - 1).bit_length(), lambda _, M: jnp.sign(M @ M), paths) > 0
    return n * paths.sum(axis=0) + jnp.argmax(paths & paths.T, axis=0)
