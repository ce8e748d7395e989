"""Reduction and responses, as users call them: of sparse models too."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._condense.equation import equation_of
from .._condense.sparse import SparseProjection, project_for_response
from .._condense.stand_in import as_given
from .._linalg.sparse_lu import Factors
from .._model.arguments import as_array, as_count, as_level, check_finite, check_shape
from .._model.names import named, names_of
from .._model.sparse import SparseStateSpace
from .._reduction import hankel, response
from .._reduction import reduce as balanced
from .._reduction.reduce import Reduction
from .._runtime.kernel import Function
from .._runtime.terminal import reporting
from .._runtime.tracing import on_device, on_host

_MARGIN = 2  # on the projection's error, which is an estimate
_SOLVED_UNKNOWNS = 2e6  # over all frequencies: some tens of seconds of factorisation


def _also_sparse(dense: Function, sparse: Callable[..., Any]) -> Function:
    @functools.wraps(dense)
    def either(model: Any, *args: Any, **options: Any) -> Any:
        return (sparse if isinstance(model, SparseStateSpace) else dense)(model, *args, **options)

    return cast(Function, either)


def _projected(model: SparseStateSpace) -> SparseProjection:
    if not model.n_inputs:
        raise ValueError("The sparse model has no inputs B, so it has no response to keep.")
    with reporting(None) as report:
        found = project_for_response(model, report)
    return found._replace(model=as_given(found.model, model))


def _reduce(
    model: SparseStateSpace, order: Any = None, *, tol: Any = None, **options: Any
) -> Reduction:
    if (order is None) == (tol is None):
        raise ValueError("Give either order or tol.")
    order = None if order is None else as_count("order", order, 0, model.n_states)
    found = _projected(model)
    lost, r = _MARGIN * found.error, found.model.n_states
    if order is not None and order > r:
        raise ValueError(f"order={order} is more than needed: {r} states are within {lost:.1g}.")
    tol = None if tol is None else max(as_level("tol", tol) - lost, 0)
    cut = balanced.reduce(found.model, order, tol=tol, **options)
    project, lift = on_device(found.maps(*on_host((cut.project, cut.lift))))
    bound = on_device(on_host(cut.error_bound) + lost)
    small = named(cut.model, names_of(model).ports)
    return dataclasses.replace(cut, model=small, error_bound=bound, project=project, lift=lift)


def _hankel_singular_values(model: SparseStateSpace, **options: Any) -> Any:
    return hankel.hankel_singular_values(_projected(model).model, **options)


def _frequency_response(model: SparseStateSpace, w: Any) -> Any:
    """By one factorisation for each frequency, which is exact, where that can be afforded."""
    w = np.atleast_1d(as_array("w", w, np.dtype(float)))
    check_shape("w", w, ("frequencies",))
    check_finite("w", w)
    if model.sampled or len(w) * model.n_states > _SOLVED_UNKNOWNS:
        return response.frequency_response(_projected(model).model, w)
    equation, gains = equation_of(model, model.C[:0]), []
    for s in np.expm1(1j * w * model.dt) if model.dt else 1j * w:
        try:
            z = Factors(equation.polynomial.at(s)).solve(equation.B.toarray().astype(complex))
        except np.linalg.LinAlgError:
            raise ValueError(response.AT_A_POLE) from None
        gains.append(sum(s**k * (rows @ z) for k, rows in enumerate(equation.outputs)) + model.D)
    return on_device(np.reshape(gains, (len(w), *model.D.shape)))


reduce = _also_sparse(balanced.reduce, _reduce)
hankel_singular_values = _also_sparse(hankel.hankel_singular_values, _hankel_singular_values)
frequency_response = _also_sparse(response.frequency_response, _frequency_response)
