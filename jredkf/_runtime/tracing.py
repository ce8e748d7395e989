"""Whether values are known, and what the host can then do: raise, and keep books in NumPy."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def _tracer_type() -> type:
    try:
        return jax.core.Tracer
    except AttributeError:
        found: list[type] = []
        jax.eval_shape(lambda x: found.extend(type(x).__mro__), 0.0)
        return next(kind for kind in found if kind.__name__ == "Tracer")


Tracer = _tracer_type()


def is_concrete(tree: Any) -> bool:
    """Whether every value is known, as it is outside a transform."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def _outermost_test() -> Callable[[Any], bool]:
    """Makes the test of whether a call with these arguments lies outside every transform."""
    try:
        from jax.extend.core import get_opaque_trace_state

        with jax.core.eval_context():
            outside = get_opaque_trace_state()
    except (ImportError, AttributeError, TypeError):
        # Under `jit`, even an operation on constants gives a tracer.
        return lambda arguments: is_concrete((arguments, jax.lax.iota("int32", 1)))
    return lambda arguments: get_opaque_trace_state() == outside


is_outermost = _outermost_test()


def on_host(tree: Tree) -> Tree:
    """NumPy arrays if the values are known, and otherwise the tree as it is."""
    return jax.tree.map(np.asarray, tree) if is_concrete(tree) else tree


def on_device(tree: Tree) -> Tree:
    """JAX's arrays if the values are known, and otherwise the tree as it is."""
    done = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))
    return tree if done or not is_concrete(tree) else jax.device_put(tree)


def namespace(*trees: Any) -> Any:
    """`numpy` for known values, and otherwise `jax.numpy`."""
    return np if is_concrete(trees) else jnp


def require(holds: Any, message: str) -> None:
    """Raise on a known failure. Under a transform the kernel's NaN must speak instead."""
    if is_concrete(holds) and not holds:
        raise ValueError(message)


def loop(going: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`while_loop`, but in Python while values are known, so that `step` reuses its kernels."""
    while is_concrete(state):
        if not going(state):
            return state
        state = step(state)
    return jax.lax.while_loop(going, step, state)
