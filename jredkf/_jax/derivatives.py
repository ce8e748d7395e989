"""Choosing how a function is differentiated."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from .branches import batched_with, in_any_member
from .failure import all_finite
from .kernel import Function, precise


def differentiated_as(smooth: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a function the derivative of `smooth`, another formula for the same value."""

    def decorate(accurate: Function) -> Function:
        function = jax.custom_jvp(precise(accurate))
        function.defjvp(lambda x, dx: (function(*x), jax.jvp(precise(smooth), x, dx)[1]))
        return cast(Function, function)

    return decorate


def no_derivative(message: str, *values: Any) -> tuple:
    """The values themselves. Differentiating them raises, rather than giving a wrong number."""

    def refuse(primals: tuple, tangents: tuple) -> tuple:
        raise NotImplementedError(message)

    identity = jax.custom_jvp(lambda *values: values)
    identity.defjvp(refuse)
    return identity(*values)


@jax.custom_jvp
def with_nan_derivative(lost: Bool[Array, ""], value: Array) -> Array:
    """The value itself. Its derivative is NaN if that is `lost`."""
    return value


@with_nan_derivative.defjvp
def _nan_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return with_nan_derivative(*primals), tangents[1] * jnp.where(primals[0], jnp.nan, 1)


def only_rows(function: Callable[..., Any], wanted: Bool[Array, " p"], *args: Any) -> Any:
    """`function(*args)`, with zero in the rows of each result that are not wanted.

    Those may be NaN. Reverse mode would multiply that by zero and spoil every gradient, so the
    Jacobian is then built a column at a time, in forward mode, which keeps rows apart.
    """
    leaves, structure = jax.tree.flatten(args)
    moving = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]

    def whole(values: list, leaves: list) -> Any:
        given = dict(zip(moving, values, strict=True))
        return function(
            *jax.tree.unflatten(structure, (given.get(i, x) for i, x in enumerate(leaves)))
        )

    def masked(results: Any, wanted: Array) -> Any:
        return jax.tree.map(lambda rows: jnp.where(wanted, rows.T, 0).T, results)

    @jax.custom_jvp
    def rows(wanted: Array, leaves: list) -> Any:
        results = function(*jax.tree.unflatten(structure, leaves))
        return batched_with(leaves, masked(results, wanted))

    @rows.defjvp
    @precise
    def rows_jvp(primals: tuple, tangents: tuple) -> tuple:
        wanted, leaves = primals
        at, unravel = ravel_pytree([leaves[i] for i in moving])
        step, _ = ravel_pytree([tangents[1][i] for i in moving])

        def along(step: Array) -> Any:
            return masked(jax.jvp(lambda x: whole(unravel(x), leaves), (at,), (step,))[1], wanted)

        @jax.checkpoint
        def by_columns(step: Array) -> Any:
            places = jnp.arange(len(at))
            columns = jax.lax.map(lambda i: along((places == i).astype(at.dtype)), places)
            return jax.tree.map(lambda J: jnp.tensordot(step.astype(J.dtype), J, 1), columns)

        # Any infinite slope shows in the derivative along a direction with no zero entry.
        probe = jax.jvp(lambda x: whole(unravel(x), leaves), (at,), (jnp.ones_like(at),))
        singular = in_any_member(~all_finite(jax.lax.stop_gradient(probe)))
        return rows(wanted, leaves), jax.lax.cond(singular, by_columns, along, step)

    return rows(wanted, leaves)
