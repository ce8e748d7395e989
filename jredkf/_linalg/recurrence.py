"""A linear recurrence run a block of steps at a time, as matrix products."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .doubling import worst_cancellation
from .matrices import epsilon, identity_like

_AGAIN = 8  # blocks in a block of blocks


class System(NamedTuple):
    """x⁺ = A x + B w and z = C x + D w."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "q n"]
    D: Float[Array, "q m"]


def may_be_blocked(A: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Blocks need powers of A, which err by eps times the cube of their cancellation."""
    return worst_cancellation(jax.lax.stop_gradient(A)) ** 3 <= epsilon(A) ** -0.5


class Blocked(NamedTuple):
    """b steps of a linear recurrence as one: its responses to each state and to each input."""

    advance: Float[Array, "n n"]  # x @ advance is the state b steps later
    gather: Float[Array, "b m n"]  # what each input adds to that
    outputs: Any  # a pytree of arrays (n + b m, b, q), from the state and the inputs
    again: "Blocked | None" = None  # the recurrence from block to block, itself in blocks


def block_length(states: int, inputs: int, *, steps: int | None = None) -> int:
    """Longer blocks save sequential steps, but their work per step grows as b × inputs.

    Writing a block down costs as much as taking it `states` times, so few `steps` get short ones.
    """
    most = 32 if steps is None else max(steps // max(2 * states, 1), 1)
    return next(
        (b for b in (32, 16, 8, 4, 2) if b <= most and b * inputs <= max(32, 2 * states)), 1
    )


def blocked(
    run: Callable[[Array, Array], tuple[Array, Any]], x: Float[Array, " n"], b: int, m: int
) -> Blocked:
    """Read off any linear `run(x, w) -> x, outputs`, over b steps of m inputs."""
    n, units = len(x), jnp.eye(len(x) + b * m, dtype=x.dtype)
    last, outputs = jax.vmap(run)(units[:, :n], units[:, n:].reshape(len(units), b, m))
    return Blocked(last[:n], last[n:].reshape(b, m, n), outputs)


def blocked_system(system: System, b: int, widths: Sequence[int] = ()) -> Blocked:
    """With the outputs as a list, in groups of `widths`."""
    A, B, C, D = system

    def run(x: Array, w: Array) -> tuple[Array, list[Array]]:
        x, states = jax.lax.scan(lambda x, w: (x @ A.T + w @ B.T, x), x, w)
        return x, jnp.split(states @ C.T + w @ D.T, list(accumulate(widths[:-1])), axis=1)

    return blocked(run, jnp.zeros(len(A), A.dtype), b, B.shape[1])


def with_blocks_of_blocks(system: Blocked) -> Blocked:
    """For long records. A small system's sequential steps cost far more than their arithmetic."""
    if len(system.advance) > 16:
        return system
    same = identity_like(system.advance)
    between = System(system.advance.T, same, same, 0 * same)
    return system._replace(again=blocked_system(between, _AGAIN))


def respond(
    system: Blocked, x: Float[Array, " n"], w: Float[Array, "T m"]
) -> tuple[Float[Array, " n"], Any]:
    """The final state, and the outputs' rows. The block's length must divide T."""
    steps, (b, m, n) = len(w), system.gather.shape
    w = w.reshape(steps // b, b * m)
    pushes = w @ system.gather.reshape(b * m, n)
    if system.again is not None and len(w) % _AGAIN == 0 and len(w) >= 4 * _AGAIN:
        x, (starts,) = respond(system.again, x, pushes)
    else:
        x, starts = jax.lax.scan(lambda x, push: (x @ system.advance + push, x), x, pushes)
    causes = jnp.hstack([starts, w])
    return x, jax.tree.map(
        lambda M: (causes @ jax.lax.collapse(M, 1)).reshape(steps, M.shape[2]), system.outputs
    )


def response_to(
    system: System, x: Float[Array, " n"], w: Float[Array, "T m"]
) -> tuple[Float[Array, " n"], Float[Array, "T q"]]:
    """`respond` for a record of any length. The final state holds if 32 divides that."""
    b = block_length(*system.B.shape, steps=len(w))
    x, (rows,) = respond(blocked_system(system, b), x, jnp.pad(w, ((0, -len(w) % b), (0, 0))))
    return x, rows[: len(w)]


def in_blocks(rows: Float[Array, "T ..."], length: int) -> Float[Array, "blocks length ..."]:
    """With zeros after the last row."""
    padded = jnp.pad(rows, [(0, -len(rows) % length)] + [(0, 0)] * (rows.ndim - 1))
    return padded.reshape(len(padded) // length, length, *rows.shape[1:])
