"""Keeping devices out of the mathematics.

On a mesh, JAX writes into an array's type how it is spread, and asks every loop, branch and slice
to agree. A kernel never communicates, so it is traced on plain types instead.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec

from .primitives import relabel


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
