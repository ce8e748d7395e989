"""Keeping devices out of the mathematics.

On a mesh, JAX writes into an array's type how it is spread, and asks every loop, branch and slice
to agree. A kernel never communicates, so it is traced on plain types instead.

JAX's interface for new primitives may change. So each is defined at its first use, and such a
change can break only the calls that need it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec


def on_plain_types(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, also within `shard_map` and on arrays with explicit shardings."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(args)]
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)]
    if all(mesh.empty for mesh in meshes):
        return function(*args)
    if mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None):
        # The compiler now places the work. An axis of `vmap` keeps its sharding.
        automatic = jax.sharding.auto_axes(
            lambda *args: _on_one_device(function, *args),
            axes=mesh.explicit_axes,
            out_sharding=PartitionSpec(),
        )
        with jax.sharding.use_abstract_mesh(mesh):
            return automatic(*args)
    return _on_one_device(function, *args)


def _on_one_device(function: Callable[..., Any], *args: Any) -> Any:
    """Within `shard_map`, all results vary over the axes over which any argument does."""
    axes = frozenset().union(*map(_varying, jax.tree.leaves(args)))
    if not axes:
        return function(*args)

    def entering(x: Any) -> Any:
        # A true cast, so that the gradient of a shared argument is summed over the devices.
        x = jax.lax.pcast(x, tuple(axes - _varying(x)), to="varying")
        return relabel(x, before=axes, after=frozenset())

    results = function(*jax.tree.map(entering, args))
    return jax.tree.map(lambda x: relabel(x, before=frozenset(), after=axes), results)


def _varying(x: Any) -> frozenset:
    return jax.typeof(x).manual_axis_type.varying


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
