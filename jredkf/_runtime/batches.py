"""A `vmap` for bodies with independent factorisations. See `Deadlocks` in docs/architecture.md."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core, linear_util

_CAN_DEADLOCK = jax.__version_info__ < (0, 11, 2)
_FACTORISATIONS = ("cholesky", "eig", "eigh", "geqrf", "lu", "qr", "schur", "svd")
LAPACK = frozenset({*_FACTORISATIONS, "householder_product", "triangular_solve"})


def safe_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap`, but where JAX needs it, each LAPACK call takes the members one at a time.

    `lax.map` over the whole function would repeat the work that the members share.
    """
    if not _CAN_DEADLOCK or jax.default_backend() != "cpu":
        return jax.vmap(function)

    def mapped(*batches: Any) -> Any:
        traced, shapes = jax.make_jaxpr(jax.vmap(function), return_shape=True)(*batches)
        results = core.jaxpr_as_fun(_with_loops(traced))(*jax.tree.leaves(batches))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mapped


def _with_loops(code: Any) -> Any:
    """What has no batched call stays the same object, so that JAX lowers it only once."""
    if isinstance(code, tuple):  # the branches of a `cond`, or the parts of a linear solve
        new = [_with_loops(part) for part in code]
        same = all(a is b for a, b in zip(new, code, strict=True))
        return code if same else getattr(code, "_make", tuple)(new)
    if isinstance(code, core.Jaxpr):
        old = tuple(code.eqns)
        return code if (eqns := _with_loops(old)) is old else code.replace(eqns=list(eqns))
    if isinstance(code, core.ClosedJaxpr):
        body = _with_loops(code.jaxpr)
        return code if body is code.jaxpr else code.replace(jaxpr=body)
    if isinstance(code, linear_util.WrappedFun):  # a derivative rule, to be traced when needed
        return linear_util.wrap_init(
            lambda *zeros: _with_loops(code.call_wrapped(*zeros)), debug_info=code.debug_info
        )
    if not isinstance(code, core.JaxprEqn):
        return code
    if code.primitive.name in LAPACK:
        return _loop(code)
    old = tuple(code.params.values())
    if (values := _with_loops(old)) is old:
        return code
    return code.replace(params=dict(zip(code.params, values, strict=True)))


def _loop(call: Any) -> Any:
    """An equation with the same inputs and outputs as a LAPACK call, which loops over its batch."""
    given = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in call.invars]
    if math.prod(given[0].shape[:-2]) < 2:
        return call

    def one_by_one(*matrices: Any) -> Any:
        if matrices[0].ndim == 2:
            return call.primitive.bind(*matrices, **call.params)
        return jax.lax.map(lambda members: one_by_one(*members), matrices)

    (looped,) = jax.make_jaxpr(jax.jit(one_by_one))(*given).eqns
    return looped.replace(invars=call.invars, outvars=call.outvars)
