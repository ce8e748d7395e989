"""Immutable pytrees with named fields."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from .tracing import is_concrete

Tree = TypeVar("Tree")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of a `record` that is no array: another value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def record(cls: type[Tree]) -> type[Tree]:
    """An immutable pytree with named fields. Unlike a tuple, it can gain one and break nobody."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@dataclass_transform(frozen_default=True)
def checked_record(cls: type[Tree]) -> type[Tree]:
    """A `record` with an `__init__` of its own, which transforms bypass. Its static fields
    are `dt` and the private ones.
    """
    cls = dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)(cls)
    fields = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    static = [k for k in fields if k == "dt" or k.startswith("_")]
    leaves = [k for k in fields if k not in static]

    def flatten(tree: Any) -> tuple[list, tuple]:
        keyed = [(jax.tree_util.GetAttrKey(k), getattr(tree, k)) for k in leaves]
        return keyed, tuple(getattr(tree, k) for k in static)

    def unflatten(fixed: tuple, values: Any) -> Tree:
        tree = object.__new__(cls)
        tree.__dict__.update(zip(leaves + static, (*values, *fixed), strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def own_copy(tree: Tree) -> Tree:
    """Arrays that no caller can change. Known values stay known, even inside a caller's jit."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: jax.device_put(np.array(x)) if is_concrete(x) else x, tree)


def member(batch: Tree, index: int, trim: Callable[[Tree], Tree]) -> Tree:
    """One member of a batch, trimmed if its values are known. NumPy's slices compile nothing."""
    index = range(len(jax.tree.leaves(batch)[0]))[index]
    if not is_concrete(batch):
        return jax.tree.map(lambda x: x[index], batch)
    return jax.device_put(trim(jax.tree.map(lambda x: np.asarray(x)[index], batch)))


def anonymous(tree: Tree) -> Tree:
    """Without any record's `_names`. They are static, and should cause no new compiling."""
    leaves, structure = jax.tree.flatten(tree)
    bare = _without_names(structure)
    return tree if bare is None else jax.tree.unflatten(bare, leaves)


@functools.lru_cache(maxsize=1024)  # walking the tree at each call would cost more than dispatch
def _without_names(structure: Any) -> Any:
    def has_names(node: Any) -> bool:
        return any(getattr(node, "_names", ()))

    def bare(node: Any) -> Any:
        if has_names(node):
            node = copy.copy(node)
            del vars(node)["_names"]
        return node

    tree = jax.tree.unflatten(structure, [0] * structure.num_leaves)
    found = jax.tree.structure(jax.tree.map(bare, tree, is_leaf=has_names))
    return None if found == structure else found
