"""What lets one function serve plain calls, `jit`, `vmap` and `grad` alike."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool

from .threads import run_undisturbed

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")

_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
if jax.__version_info__ < (0, 11):
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False  # which halves the time to compile
with jax.core.eval_context():
    _OUTSIDE_TRANSFORMS = get_opaque_trace_state()


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def record(cls: type[Tree]) -> type[Tree]:
    """An immutable pytree with named fields. Unlike a tuple, it can gain one and break nobody."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@dataclass_transform(frozen_default=True)
def checked_record(cls: type[Tree]) -> type[Tree]:
    """A `record` with an `__init__` of its own, which transforms bypass. `dt` is static."""
    cls = dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)(cls)
    fields = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    static, leaves = [k for k in fields if k == "dt"], [k for k in fields if k != "dt"]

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


def precise(function: Function) -> Function:
    """Ask for full-precision products, which a GPU would otherwise cut to TF32.

    Derivative rules need this too: they are traced after their caller has returned.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(Function, wrapped)


def kernel(*static: str) -> Callable[[Function], Function]:
    """Compile a numerical core, with the named arguments static."""

    def decorate(function: Function) -> Function:
        compiled = functools.partial(jax.jit, precise(function), static_argnames=static)
        inner, outermost = compiled(), compiled(compiler_options=_CPU_OPTIONS)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if get_opaque_trace_state() != _OUTSIDE_TRANSFORMS:
                return inner(*args, **kwargs)  # only the outermost jit may choose options
            return run_undisturbed(outermost, *args, **kwargs)

        return cast(Function, call)

    return decorate


def differentiated_as(smooth: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a function the derivative of `smooth`, another formula for the same value."""

    def decorate(accurate: Function) -> Function:
        function = jax.custom_jvp(precise(accurate))
        function.defjvp(lambda x, dx: (function(*x), jax.jvp(precise(smooth), x, dx)[1]))
        return cast(Function, function)

    return decorate


def is_concrete(tree: Any) -> bool:
    """Whether every value is known, as it is outside a transform."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require(holds: Any, message: str) -> None:
    """Raise on a known failure. Under a transform the kernel's NaN must speak instead."""
    if is_concrete(holds) and not holds:
        raise ValueError(message)


def nan_unless(holds: Bool[Array, ""], tree: Tree) -> Tree:
    """Spoil every value of a failed result. A product spoils its derivative too."""
    factor = jnp.where(holds, 1, jnp.nan)
    return jax.tree.map(lambda x: x * factor, tree)


def all_finite(tree: Any) -> Bool[Array, ""]:
    """Whether a pytree is free of NaN and infinity."""
    # One reduction compiles much sooner than one for each leaf.
    return jnp.concatenate([jnp.isfinite(leaf).ravel() for leaf in jax.tree.leaves(tree)]).all()


@jax.custom_batching.custom_vmap
def in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag itself or, under `vmap`, one flag for the whole batch.

    A batched predicate makes `cond` run both branches, and makes `while_loop` batch
    even the work that all members share.
    """
    return flag


@in_any_member.def_vmap
def _over_members(_: int, __: Any, flags: Bool[Array, " batch"]) -> tuple[Bool[Array, ""], bool]:
    return in_any_member(flags.any()), False


def no_derivative(message: str, *values: Any) -> tuple:
    """The values themselves. Differentiating them raises, rather than giving a wrong number."""

    def refuse(primals: tuple, tangents: tuple) -> tuple:
        raise NotImplementedError(message)

    identity = jax.custom_jvp(lambda *values: values)
    identity.defjvp(refuse)
    return identity(*values)


def member(batch: Tree, index: int, trim: Callable[[Tree], Tree]) -> Tree:
    """One member of a batch, trimmed if its values are known. NumPy's slices compile nothing."""
    index = range(len(jax.tree.leaves(batch)[0]))[index]
    if not is_concrete(batch):
        return jax.tree.map(lambda x: x[index], batch)
    return jax.device_put(trim(jax.tree.map(lambda x: np.asarray(x)[index], batch)))


def choose(first: Bool[Array, ""], a: Tree, b: Tree) -> Tree:
    """`where` on pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), a, b)


def redone(needed: Bool[Array, ""], careful: Callable[[], Tree], quick: Tree) -> Tree:
    """`careful()` where needed, and otherwise `quick`. It runs only if some member needs it."""
    return jax.lax.cond(
        in_any_member(needed), lambda: choose(needed, careful(), quick), lambda: quick
    )


def loop(going: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`while_loop`, but in Python while values are known, so that `step` reuses its kernels."""
    while is_concrete(state):
        if not going(state):
            return state
        state = step(state)
    return jax.lax.while_loop(going, step, state)


def as_pytree(function: Any) -> Any:
    """A user's function as an argument for a kernel, which is compiled once for each function."""
    if function is None or isinstance(function, jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(function)
