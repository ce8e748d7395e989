"""Failures, branches and derivative rules that hold under `jit`, `vmap` and `grad` alike."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int

from .kernel import Function, precise

Tree = TypeVar("Tree")


def nan_unless(holds: Bool[Array, ""], tree: Tree) -> Tree:
    """Spoil every value of a failed result. A product spoils its derivative too."""
    factor = jnp.where(holds, 1, jnp.nan)
    return jax.tree.map(lambda x: x * factor, tree)


def all_finite(tree: Any) -> Bool[Array, ""]:
    """Whether a pytree is free of NaN and infinity."""
    # One reduction compiles much sooner than one for each leaf.
    return jnp.concatenate([jnp.isfinite(leaf).ravel() for leaf in jax.tree.leaves(tree)]).all()


@jax.custom_batching.custom_vmap
def in_any_member(flag: Array) -> Array:
    """The flag itself or, under `vmap`, one flag for the whole batch. Of a count, the largest.

    A batched predicate makes `cond` run both branches, and makes `while_loop` batch
    even the work that all members share.
    """
    return flag


@in_any_member.def_vmap
def _over_members(_: int, __: Any, flags: Bool[Array, " batch"]) -> tuple[Bool[Array, ""], bool]:
    return in_any_member(flags.max()), False


def choose(first: Bool[Array, ""], a: Tree, b: Tree) -> Tree:
    """`where` on pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), a, b)


def batched_with(arguments: Any, results: Tree) -> Tree:
    """The results, which under `vmap` are all batched if any argument is.

    A function and its custom derivative must agree on that, or `grad` of `vmap` fails.
    """
    nothing = [jnp.ravel(leaf)[:0] for leaf in jax.tree.leaves(arguments)]
    flags = list(map(jnp.equal, nothing, nothing))  # a random key has no other way to a boolean
    return choose(jnp.concatenate(flags).any(), results, results)


def redone(needed: Bool[Array, ""], careful: Callable[[], Tree], quick: Tree) -> Tree:
    """`careful()` where needed, and otherwise `quick`. It runs only if some member needs it."""
    return jax.lax.cond(
        in_any_member(needed), lambda: choose(needed, careful(), quick), lambda: quick
    )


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


def zeros_like_result(function: Callable[..., Any], *args: Any) -> Any:
    """Zeros in the shapes of `function(*args)`, which is not run."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))


def checkpointed_switch(
    index: Int[Array, ""], branches: Sequence[Callable[..., Any]], args: tuple, kept: str | None
) -> Any:
    """`lax.switch`, whose reverse derivative stores only `args` and the values named `kept`."""
    policy = None if kept is None else jax.checkpoint_policies.save_only_these_names(kept)
    # Each branch is checkpointed too, or a quick one would fill in a slow one's stored values.
    branches = [jax.checkpoint(branch, policy=policy) for branch in branches]
    return jax.checkpoint(lambda i: jax.lax.switch(i, branches, *args), policy=policy)(index)
