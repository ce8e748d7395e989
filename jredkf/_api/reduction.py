"""Balanced reduction of any linear model (Arif et al., 2017 and 2019), as users call it."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._condense.sparse import SparseProjection, project_for_response
from .._condense.stand_in import as_given
from .._linalg.balancing import Hankel
from .._linalg.gramian import low_rank_width
from .._model.arguments import (
    as_count,
    as_counts,
    as_level,
    check_choice,
)
from .._model.checks import check_model, check_proper
from .._model.names import named, names_of
from .._model.poles import check_order, unstable_count
from .._model.sparse import SparseStateSpace
from .._model.statespace import StateSpace
from .._reduction.balanced import (
    Gramians,
    Reduction,
    balance_parts,
    balanced_at_low_rank,
    both_gramians,
    cut,
    cut_each,
    is_tie,
)
from .._reduction.parts import (
    NO_SPLIT,
    Parts,
    stable_and_unstable,
)
from .._runtime.terminal import reporting
from .._runtime.tracing import is_concrete, is_outermost, on_device, on_host, require

_METHODS = ("truncation", "spa")
_MARGIN = 2  # on the projection's error, which is an estimate


def reduce(
    model: StateSpace | SparseStateSpace,
    order: int | None = None,
    *,
    tol: float | None = None,
    method: str = "truncation",
    unstable: int | None = None,
    margin: float | None = None,
) -> Reduction:
    """Reduce a discrete or continuous model, keeping its unstable modes whole.

    Args:
        order: The number of states to keep, unstable modes included. Those beyond the
            minimal order are idle: stable, undriven and unseen.
        tol: Instead, take the smallest order whose `error_bound` is at most this.
        method: "truncation" is best at high frequencies. "spa" (singular perturbation) is
            best at low ones, and keeps the DC gain.
        unstable: The number of modes kept whole. Counted from the poles if A is known;
            under a transform it must be given unless it is zero.
        margin: How near the stability boundary a pole counts as unstable: a distance from
            the unit circle, or a decay rate in continuous time.
    """
    if (order is None) == (tol is None):
        raise ValueError("Give either order or tol.")
    if isinstance(model, SparseStateSpace):
        return _reduce_sparse(model, order, tol, method=method, unstable=unstable, margin=margin)
    _check(model, method)
    order = None if order is None else as_count("order", order, 0, model.n_states)
    parts, balanced = balanced_parts(model, unstable, margin, order or 0)
    if order is None:
        order = len(parts.unstable.A) + _stable_order(balanced, as_level("tol", tol))
    check_order(order, len(parts.unstable.A))
    found, sound = cut(model, parts, balanced, order, order, method)
    if tol is not None and is_concrete(sound) and not sound:
        return reduce(
            model,
            order + _tied_after(balanced, order - len(parts.unstable.A)),
            method=method,
            unstable=len(parts.unstable.A),
        )
    require(sound, _no_stable_cut(order))
    return dataclasses.replace(found, model=named(found.model, names_of(model).ports))


def reduction_sweep(
    model: StateSpace,
    orders: Iterable[int],
    *,
    method: str = "truncation",
    unstable: int | None = None,
    margin: float | None = None,
) -> Reduction:
    """`reduce` at several orders from one balancing, as a batch padded with idle states."""
    _check(model, method)
    orders = as_counts("orders", orders, 0, model.n_states)
    parts, balanced = balanced_parts(model, unstable, margin, max(orders))
    check_order(min(orders), len(parts.unstable.A))
    found, sound = cut_each(
        model, parts, balanced, jax.device_put(np.array(orders)), max(orders), method
    )
    if is_concrete(sound):
        for order in np.array(orders)[~np.asarray(sound)]:
            warnings.warn(f"{_no_stable_cut(order)} That member of the sweep is NaN.", stacklevel=2)
    return found


def balance(
    model: StateSpace, *, unstable: int | None = None, margin: float | None = None
) -> StateSpace:
    """The same model in coordinates where both Gramians are diag(hsv).

    Unstable modes come first and are not balanced. Redundant states come last and are idle.
    """
    check_model(model)
    return reduce(model, model.n_states, unstable=unstable, margin=margin).model


def hankel_singular_values(
    model: StateSpace | SparseStateSpace,
    *,
    unstable: int | None = None,
    margin: float | None = None,
) -> Float[Array, " stable"]:
    """Those of the stable part, largest first. `unstable` and `margin` are as in `reduce`."""
    if isinstance(model, SparseStateSpace):
        model = sparse_response_model(model).model
    return balanced_parts(model, unstable, margin)[1].values


def gramians(model: StateSpace) -> Gramians:
    """The controllability and observability Gramians of an asymptotically stable model."""
    check_model(model)
    found, stable = both_gramians(model)
    require(
        stable,
        "The model is not asymptotically stable, so it has no Gramians. "
        "Take its stable part first, with jredkf.split_unstable.",
    )
    return found


def split_unstable(
    model: StateSpace, *, unstable: int | None = None, margin: float | None = None
) -> tuple[StateSpace, StateSpace]:
    """The pair (stable, unstable) whose responses add up to the model's.

    Poles on the stability boundary, or within `margin` of it, go with the unstable part.
    The stable part keeps the feedthrough and the sensor noise. Either may have no states.
    """
    check_model(model)
    check_proper(model)
    models, separated = stable_and_unstable(model, unstable_count(model, unstable, margin))
    require(separated, NO_SPLIT)
    return models


def balanced_parts(
    model: StateSpace, unstable: Any, margin: Any, order: int = 0, quiet: bool = False
) -> tuple[Parts, Hankel]:
    """Split a model and balance its stable part, for at least `order` states."""
    check_model(model)
    width = low_rank_width(model.n_states, max(model.D.shape)) if model.n_inputs else 0
    if order < width and is_outermost(model) and unstable is None and margin is None:
        parts, balanced, enough = balanced_at_low_rank(model, width)
        if enough:
            return parts, balanced
    parts, balanced, separated = balance_parts(
        model, unstable_count(model, unstable, margin, quiet=quiet)
    )
    require(separated, NO_SPLIT)
    return parts, balanced


def sparse_response_model(model: SparseStateSpace) -> SparseProjection:
    if not model.n_inputs:
        raise ValueError("The sparse model has no inputs B, so it has no response to keep.")
    with reporting(None) as report:
        found = project_for_response(model, report)
    return found._replace(model=as_given(found.model, model))


def _reduce_sparse(model: SparseStateSpace, order: Any, tol: Any, **options: Any) -> Reduction:
    order = None if order is None else as_count("order", order, 0, model.n_states)
    found = sparse_response_model(model)
    lost, r = _MARGIN * found.error, found.model.n_states
    if order is not None and order > r:
        raise ValueError(f"order={order} is more than needed: {r} states are within {lost:.1g}.")
    tol = None if tol is None else max(as_level("tol", tol) - lost, 0)
    reduced = reduce(found.model, order, tol=tol, **options)
    project, lift = on_device(found.maps(*on_host((reduced.project, reduced.lift))))
    bound = on_device(on_host(reduced.error_bound) + lost)
    small = named(reduced.model, names_of(model).ports)
    return dataclasses.replace(reduced, model=small, error_bound=bound, project=project, lift=lift)


def _check(model: Any, method: str) -> None:
    check_model(model)
    check_proper(model)
    check_choice("method", method, _METHODS)
    if not model.n_inputs and model.Q is None:
        raise ValueError(
            "The model has neither inputs B nor noise Q, so no state matters more than another."
        )


def _no_stable_cut(order: int) -> str:
    return (
        f"order={order} cuts between equal Hankel singular values, and leaves a pole on the "
        "stability boundary or at infinity. Keep all of the equal values, or none."
    )


def _tied_after(balanced: Hankel, kept: int) -> int:
    values = np.asarray(balanced.values)
    return int(np.sum(is_tie(values[kept - 1], values[kept:])))


def _stable_order(balanced: Hankel, tol: float) -> int:
    if not is_concrete(balanced):
        raise ValueError("tol chooses a shape, so under jit, vmap or grad give order instead.")
    bounds = 2 * np.cumsum(np.asarray(balanced.values)[::-1])[::-1]
    useful = int(np.sum(np.asarray(balanced.significant)))
    if tol < balanced.round_off:
        warnings.warn(
            f"tol={tol:g} is below the round-off of this model in {bounds.dtype}, about "
            f"{balanced.round_off:.1g}. The error may be that large.",
            stacklevel=3,
        )
    return min(int(np.sum(bounds > tol)), useful) if tol >= balanced.round_off else useful
