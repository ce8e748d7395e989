"""Two operations that `shard_map` lacks.

JAX's interface for new operations may change. Each is defined at its first use, so that such a
change can break only the calls that need it.
"""

import functools
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir


def relabel(x: Any, before: frozenset, after: frozenset) -> Any:
    """The identity, which changes only the axes over which its type says that a value varies.

    Unlike `pcast`, it goes both ways, and its transpose sums nothing.
    """
    return _relabel().bind(x, before=before, after=after)


@functools.cache
def _relabel() -> Any:
    primitive = core.Primitive("relabel")
    primitive.def_impl(lambda x, before, after: x)
    primitive.def_abstract_eval(_relabelled_type)
    ad.deflinear2(primitive, lambda dx, _, before, after: [relabel(dx, after, before)])
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda _, x, before, after: [x])
    return primitive


def _relabelled_type(x: Any, before: frozenset, after: frozenset) -> Any:
    # A constant's type names no mesh.
    sharding = (
        x.sharding.update(mesh=jax.sharding.get_abstract_mesh())
        if x.sharding.mesh.empty
        else x.sharding
    )
    return x.update(sharding=sharding, manual_axis_type=x.manual_axis_type.update(varying=after))


def sum_over(axis: str, x: Any) -> Any:
    """`psum` over a named axis of `vmap`. Within `shard_map`, JAX's own refuses such an axis."""
    return _sum().bind(x, axis=axis)


@functools.cache
def _sum() -> Any:
    primitive = core.Primitive("sum_over")  # `vmap` replaces it, so it is never compiled
    primitive.def_abstract_eval(lambda x, axis: x)
    batching.fancy_primitive_batchers[primitive] = _batched_sum
    return primitive


def _batched_sum(batch: Any, values: tuple, places: tuple, axis: str) -> tuple[Any, int | None]:
    (x,), (place,) = values, places
    if batch.name != axis:
        return sum_over(axis, x), place
    return batch.size * x if place is None else x.sum(place), None
