"""Units for the states that suit the solvers, whatever units the model came in."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .matrices import diag, identity_like, largest, nonzero, power_of_two

Ports = tuple[Float[Array, "n m"], Float[Array, "p n"]]
_FAR_APART = 1e3  # mixing states that are nearer than this costs 3 digits at most


def rescaled(A: Float[Array, "n n"], scale: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The dynamics of x / scale."""
    return A * scale / scale[:, None]


def state_scale(
    A: Float[Array, "n n"], ports: Ports | None = None, continuous: bool = False
) -> Float[Array, " n"]:
    """Units for the states in which each drives the others as hard as it is driven.

    The `ports` B and C count as couplings, each input and output at the size of A, whatever its
    own unit. That leaves states with ports of their own free to lie far from the rest, where their
    links to it look like round-off. So they are also drawn together, in the ports' given units.
    """
    A, ports = jax.lax.stop_gradient(jax.tree.map(abs, (A, ports)))
    size = jnp.sqrt(jnp.sum(A * A.T) / max(len(A), 1))  # the same in any units
    size = nonzero(size) if continuous else jnp.maximum(size, 1)
    coupling, given = A * (1 - identity_like(A)) / size, jnp.ones(len(A), A.dtype)
    if ports is None or len(A) < 2:
        return power_of_two(_osborne(coupling, ports, given) * 2**0.5)
    B, C = ports
    merged = 0 * B + B.sum(axis=1, keepdims=True), 0 * C + C.sum(axis=0)
    stages = jax.tree.map(lambda apart, merged: jnp.stack([apart, merged, apart]), ports, merged)
    scales = jax.lax.scan(lambda s, now: (_osborne(coupling, now, s),) * 2, given, stages)[1][::2]
    weakness = jax.vmap(lambda scale: _weakness(coupling, ports, scale))(scales)
    shift = scales[1] / scales[0]
    better = (weakness[1] < weakness[0]) & (shift.max() > _FAR_APART * shift.min())
    return power_of_two(jnp.where(better, scales[1], scales[0]) * 2**0.5)


def _osborne(
    coupling: Float[Array, "n n"], ports: Ports | None, start: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Osborne's balancing, with all states moved at once by half steps."""
    # A one-way coupling has no balance point, so none is shrunk far below the size of A.
    floor = 1 if ports is None else 1 / 4

    def sweep(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        scale, _, count = carry
        driven, driving = coupling @ scale / scale, (1 / scale) @ coupling * scale
        if ports is not None:
            moved, seen = _shares(ports, scale)
            driven, driving = driven + moved.sum(axis=1), driving + seen.sum(axis=1)
        step = jnp.log2(jnp.maximum(driven, floor) / jnp.maximum(driving, floor)) / 4
        # A step that all connected states share changes no coupling, and need never die out.
        connected = driven + driving != 0
        step -= connected * step.sum() / nonzero(connected.sum().astype(step.dtype))
        return scale * jnp.exp2(step), largest(step), count + 1

    first = (start, jnp.ones((), start.dtype), 0)
    return jax.lax.while_loop(lambda c: (c[1] > 0.05) & (c[2] < 200), sweep, first)[0]


def _shares(ports: Ports, scale: Float[Array, " n"]) -> list[Float[Array, "n _"]]:
    """Each state's share in each input, and in each output."""
    scaled = ports[0] / scale[:, None], ports[1].T * scale[:, None]
    return [M / nonzero(M.sum(axis=0)) for M in scaled]


def _weakness(coupling: Float[Array, "n n"], ports: Ports, scale: Float[Array, " n"]) -> Array:
    """How far the couplings lie from 1, by Curtis and Reid's measure (1972)."""
    links = jnp.hstack([rescaled(coupling, scale), *_shares(ports, scale)])
    return jnp.sum(jnp.log(nonzero(links)) ** 2)


def cost_units(
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    Q: Float[Array, "n n"],
    R: Float[Array, "m m"],
    continuous: bool,
) -> Float[Array, " n"]:
    """Units in which a regulator's state costs as much to have as to move.

    Osborne's balancing cannot place a state that is only driven, or only weighted. These units
    can, and do not depend on those given, but they grade a long chain of states too steeply.
    """
    speed = nonzero(jnp.sqrt(jnp.sum(abs(A * A.T)) / len(A))) if continuous else 1
    A, B = abs(A) / speed, abs(B) / speed

    weight = propagate(jnp.sqrt(abs(diag(Q)) / speed), lambda weight: weight @ A)
    effort = jnp.sqrt(abs(diag(R)) / speed) + weight @ B
    reach = propagate(B @ _inverse(effort), lambda reach: A @ reach)
    # A state with neither still has a cost, if it drives an unstable one.
    return power_of_two(completed(_between(reach, weight), A))


def completed(sizes: Float[Array, " n"], A: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Size the states that have no size by their couplings. One that is coupled to none stays 0."""
    return propagate(sizes, lambda known: _between(abs(A) @ known, _inverse(known) @ abs(A)))


def _between(driven: Float[Array, " n"], effect: Float[Array, " n"]) -> Float[Array, " n"]:
    """The geometric mean of `driven` and 1 / `effect`, or whichever is not zero."""
    both = jnp.sqrt(driven) * jnp.sqrt(_inverse(effect))
    return jnp.where(both > 0, both, driven + _inverse(effect))


def _inverse(sizes: Float[Array, " n"]) -> Float[Array, " n"]:
    return (sizes > 0) / nonzero(sizes)


def propagate(sizes: Float[Array, " n"], from_neighbours: Callable[[Array], Array]) -> Array:
    """Give each state whose size is zero one from its neighbours, as far as the couplings lead."""

    def pass_on(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        known = carry[0]
        more = jnp.where(known > 0, known, from_neighbours(known))
        return more, (more > known).any()

    return jax.lax.while_loop(lambda carry: carry[1], pass_on, (sizes, jnp.array(True)))[0]


def upstream(A: Float[Array, "n n"], marked: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """The marked states, and all that drive them, however indirectly."""
    return propagate(marked.astype(A.dtype), lambda found: jnp.sign(found @ abs(A))) > 0


def blocks(drives: Bool[Array, "n n"]) -> Int[Array, " n"]:
    """A label that states share if each drives the other: the strongly connected components.

    A state's label is no lower than those of the states that it drives, so sorting by it makes
    the matrix block upper triangular.
    """
    n = len(drives)
    paths = (drives | jnp.eye(n, dtype=bool)).astype(jnp.float32)
    paths = jax.lax.fori_loop(0, (n - 1).bit_length(), lambda _, M: jnp.sign(M @ M), paths) > 0
    return n * paths.sum(axis=0) + jnp.argmax(paths & paths.T, axis=0)
