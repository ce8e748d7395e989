"""Users' functions as arguments of kernels.

`jit` knows a function by its identity, and so misses a change in a variable that it reads. Here a
function is traced afresh on every call, which is cheap, and is known by what it computes.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .kernel import precise
from .records import record, static

_CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A static argument that is compared by its fingerprint alone."""

    value: Any = dataclasses.field(compare=False)
    fingerprint: Hashable


@record
class Snapshot:
    """A function as it was when traced. The arrays that it read may change without compiling."""

    constants: list
    bound: list  # the leaves of a `Partial`
    code: Keyed = static()

    def __call__(self, *args: Any) -> Any:
        jaxpr, results, call = self.code.value
        if not jax.sharding.get_abstract_mesh().empty:
            # A jaxpr remembers the mesh that it was traced on, and a kernel may have changed that.
            jaxpr = _traced(call, self.bound, *args)[0].jaxpr
        run = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, self.constants))
        return jax.tree.unflatten(results, run(*self.bound, *jax.tree.leaves(args)))


def as_pytree(function: Any) -> Any:
    """A user's function as a field of a pytree."""
    if function is None or isinstance(function, jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(function)


def snapshot(function: Callable[..., Any], *args: Any, static: tuple = ()) -> Snapshot:
    """What `function(*args, *static)` computes now, for arguments of these shapes and types."""
    bound, structure = jax.tree.flatten(as_pytree(function))

    def call(bound: list, *args: Any) -> Any:
        return jax.tree.unflatten(structure, bound)(*args, *static)

    closed, results = _traced(call, bound, *args)
    fingerprint = _fingerprint(closed, results, call, (bound, *args))
    return Snapshot(list(closed.consts), bound, Keyed((closed.jaxpr, results, call), fingerprint))


def keyed(value: Any, use: Callable[..., Any], *args: Any) -> Keyed:
    """`value` as a static argument, known by what `use(*args)` now computes with it."""
    try:
        closed, results = _traced(use, *args)
        return Keyed(value, (_fingerprint(closed, results, use, args), _values(closed.consts)))
    except Exception:  # the kernel will meet any real fault again
        return Keyed(value, object())


def _traced(function: Callable[..., Any], *args: Any) -> tuple["core.ClosedJaxpr", Any]:
    def plain(x: Any) -> jax.ShapeDtypeStruct:
        kind = x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    # `precise` makes a new function each time, of which JAX remembers nothing.
    trace = jax.make_jaxpr(precise(function), return_shape=True)
    closed, results = trace(*jax.tree.map(plain, args))
    return closed, jax.tree.structure(results)


def _fingerprint(closed: "core.ClosedJaxpr", results: Any, function: Any, args: tuple) -> Hashable:
    """Equal only for equal computations. Whatever cannot be compared counts as new."""
    try:
        parts = (results, *_parts(closed.jaxpr))
        if any(isinstance(part, str) and part in _CUSTOM_RULES for part in parts):
            parts += _derivative_parts(function, args)
        hash(parts)
    except Exception:
        return object()
    return parts


def _derivative_parts(function: Callable[..., Any], args: tuple) -> tuple:
    """A custom rule may read variables too, and is traced only when it is used."""

    def inexact(*args: Any) -> list:
        leaves = map(jnp.asarray, jax.tree.leaves(function(*args)))
        return [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)]

    def pulled_back(*args: Any) -> Any:
        values, pull = jax.vjp(inexact, *args)
        return pull(values)

    closed, _ = _traced(pulled_back, *args)
    return (*_parts(closed.jaxpr), _values(closed.consts))


def _parts(jaxpr: "core.Jaxpr") -> Iterator[Hashable]:
    """The operations in order, with variables numbered as they appear."""
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> tuple:
        return tuple(
            (
                v.aval,
                _values([v.val])
                if isinstance(v, core.Literal)
                else numbers.setdefault(v, len(numbers)),
            )
            for v in variables
        )

    yield named(jaxpr.constvars), named(jaxpr.invars)
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        yield name
        yield equation.primitive, named(equation.invars), named(equation.outvars)
        if name in _CUSTOM_RULES:
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        for key, value in parameters.items():
            yield key
            # JAX gives a jitted function the same jaxpr each time, which saves reading it.
            yield from [value] if name == "jit" else _parameter_parts(value)
    yield named(jaxpr.outvars)


def _parameter_parts(value: Any) -> Iterator[Hashable]:
    if isinstance(value, core.ClosedJaxpr):
        yield _values(value.consts)
        yield from _parts(value.jaxpr)
    elif isinstance(value, core.Jaxpr):
        yield from _parts(value)
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _parameter_parts(item)
    else:
        yield value


def _values(arrays: Any) -> tuple:
    return tuple((a.shape, a.dtype, a.tobytes()) for a in map(np.asarray, arrays))
