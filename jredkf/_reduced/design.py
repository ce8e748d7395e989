"""Designing a reduced filter, and asking what it costs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.arrays import as_count, as_level
from .._linalg.matrices import row_dots
from .._linalg.transforms import all_finite, is_concrete, kernel, nan_unless, record, require
from .._model.checks import as_inputs, check_filterable, promoted
from .._model.noise import NO_PRIOR, state_noise, stationary_covariance
from .._model.statespace import StateSpace
from .._reduction.parts import NO_SPLIT, check_order, unstable_count
from .candidates import Brief, Candidate, best_candidates
from .error import excess_error
from .filter import Core, ReducedFilter
from .reference import Reference, as_targets, reference_for
from .variance import StartUp, start_up
from .weighting import innovations_balancing, published_balancing

METHODS = ("innovations", "truncation", "spa")
_DEFAULT_TOL = 0.01
_ORDERS_AT_ONCE = 8


def reduced_filter(
    model: StateSpace,
    order: int | None = None,
    *,
    tol: float | None = None,
    method: str = "innovations",
    targets: Any = None,
    u: Any = None,
    unstable: int | None = None,
    margin: float | None = None,
) -> ReducedFilter:
    """Design a Kalman filter of few states for a large discrete model.

    Args:
        order: The filter's number of states, unstable modes included.
        tol: Instead, take the smallest order with `error_ratio <= 1 + tol`. The default is 0.01.
        method: "innovations" reduces the optimal filter's own model, and is nearly always
            best. "truncation" (Arif et al., 2014) and "spa" balance (A, B, C).
        targets: What to estimate: state indices, or a (q, n) matrix. None is every state.
        u: A typical input record. The filter is fitted to it, and the bias that it leaves
            counts in `error_ratio` and in the error bars. Pass it if the input varies.
        unstable: The number of modes kept whole. Counted from the poles if A is known;
            under a transform it must be given unless it is zero.
        margin: How near the stability boundary a pole counts as unstable.
    """
    if order is not None and tol is not None:
        raise ValueError("Give order or tol, not both.")
    if order is None:
        tol = _DEFAULT_TOL if tol is None else as_level("tol", tol)
    else:
        order = as_count("order", order, 1, getattr(model, "n_states", None))
    brief = make_brief(model, method, targets, u, unstable, margin, order)
    if order is not None:
        found, index = candidates_of(brief, [order], method), 0
    else:
        found, index, order = _smallest(brief, method, _DEFAULT_TOL if tol is None else tol)
    core, table, exists = _finish(brief, found, index)
    require(
        exists,
        f"The reduced model of order {order} has no stable filter. "
        "Try another order, or method='innovations'.",
    )
    return assemble(brief, without_padding(core, order), table, method)


def make_brief(
    model: StateSpace,
    method: str,
    targets: Any,
    u: Any,
    unstable: int | None,
    margin: float | None,
    least_order: int | None,
) -> Brief:
    """Check the arguments, then do the work that all orders share."""
    check_filterable(model)
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}; got {method!r}.")
    model = promoted(model, u, targets)
    L, u = as_targets(model, targets), None if u is None else as_inputs(model, u, "T")
    count = unstable_count(model, unstable, margin)
    check_order(least_order, count)
    reference = reference_for(model, L, count)
    prior, blind_var, has_prior = _without_readings(reference)
    require(has_prior, NO_PRIOR)
    if method == "innovations":
        return Brief(reference, innovations_balancing(reference, u), prior, blind_var, u)
    return Brief(reference, published_balancing(reference), prior, blind_var, u)


@kernel()
def _without_readings(
    reference: Reference,
) -> tuple[Float[Array, "n n"], Float[Array, " q"] | None, Bool[Array, ""]]:
    """The prior, and the variance of the targets in the long run."""
    plant, L = reference.plant, reference.targets
    if len(reference.parts.unstable.A) and plant.P0 is not None:
        return plant.P0, None, jnp.array(True)
    stationary = stationary_covariance(plant.A, state_noise(plant))
    prior = stationary if plant.P0 is None else plant.P0
    blind_var = None if len(reference.parts.unstable.A) else row_dots(L @ stationary, L)
    return prior, blind_var, all_finite(stationary)


def candidates_of(brief: Brief, orders: Any, method: str) -> Candidate:
    """Orders are padded to a few sizes, so that trying another seldom compiles anything."""
    top = int(max(orders))
    size = 16 if top <= 16 else max(64, 1 << (top - 1).bit_length())
    return best_candidates(brief, np.asarray(orders), method, min(size, len(brief.prior)))


def _smallest(brief: Brief, method: str, tol: float) -> tuple[Candidate, int, int]:
    """The error need not fall with every state, so no order is skipped."""
    if not is_concrete(brief):
        raise ValueError("tol chooses a shape, so under jit, vmap or grad give order instead.")
    unstable = len(brief.reference.parts.unstable.A)
    useful = max(1, unstable + int(np.asarray(brief.balancings.significant).sum(axis=1).max()))
    best = (np.inf, useful)
    for first in range(1, useful + 1, _ORDERS_AT_ONCE):
        orders = np.clip(first + np.arange(_ORDERS_AT_ONCE), unstable, useful)
        found = candidates_of(brief, orders, method)
        ratios = np.nan_to_num(found.core.error_ratio, nan=np.inf, posinf=np.inf)
        if (ratios <= 1 + tol).any():
            index = int(np.argmax(ratios <= 1 + tol))
            return found, index, int(orders[index])
        best = min(best, (ratios.min(), orders[ratios.argmin()]))
    advice = "Raise tol" if method == "innovations" else "Use method='innovations', raise tol"
    raise ValueError(
        f"No order of method {method!r} reaches an error ratio of 1 + {tol:g}: the best is "
        f"{best[0]:.6g}, at order {best[1]}. {advice} or give an order."
    )


@kernel()
def _finish(
    brief: Brief, found: Candidate, index: Int[Array, ""] | int
) -> tuple[Core, StartUp, Bool[Array, ""]]:
    return finish(brief, jax.tree.map(lambda x: x[index], found))


def finish(brief: Brief, chosen: Candidate) -> tuple[Core, StartUp, Bool[Array, ""]]:
    table = start_up(brief.reference, brief.prior, chosen.core.steady, chosen.project)
    exists = all_finite((chosen.core, table))
    return *nan_unless(exists, (chosen.core, table)), exists


def without_padding(core: Core, order: int) -> Core:
    if not is_concrete(core):
        return core.first_states(order)
    return jax.device_put(jax.device_get(core).first_states(order))  # NumPy compiles nothing


def assemble(brief: Brief, core: Core, table: StartUp, method: str) -> ReducedFilter:
    reference = brief.reference
    unstable = len(reference.parts.unstable.A)
    return ReducedFilter(core, table, reference.targets, method, unstable, brief.u is not None)


@record
class FilterError:
    """Steady mean squared errors, summed over the targets."""

    mse: Float[Array, ""]
    optimal_mse: Float[Array, ""]  # of the plant's own full filter
    ratio: Float[Array, ""]
    target_mse: Float[Array, " q"]  # the terms of `mse`


def filter_error(
    model: StateSpace,
    filt: ReducedFilter,
    u: Any = None,
    *,
    unstable: int | None = None,
    margin: float | None = None,
) -> FilterError:
    """The exact steady-state error of `filt` on the plant `model`, with every sensor present.

    The plant may differ from the design model. With `u`, the mean squared bias over that
    record is included, with plant and filter starting at rest under u[0]. The error is
    infinite if the plant has an unstable mode that the filter fails to follow. Under a
    transform, `unstable` defaults to the design model's number.
    """
    check_filterable(model)
    check_filter(filt)
    small = filt._core.model
    found = (model.n_states, model.n_inputs, model.n_outputs, model.dt)
    designed = (filt.targets.shape[1], small.n_inputs, small.n_outputs, small.dt)
    if found[:3] != designed[:3] or not np.isclose(model.dt, small.dt, rtol=1e-9, atol=0):
        raise ValueError(
            f"model has (states, inputs, outputs, dt) = {found}, but the filter needs {designed}."
        )
    model, filt = promoted((model, filt), u)
    u = None if u is None else as_inputs(model, u, "T")
    count = unstable_count(model, unstable, margin, traced=filt._unstable)
    error, defined = _filter_error(reference_for(model, filt.targets, count), filt._core, u)
    require(defined, NO_SPLIT)
    return error


@kernel()
def _filter_error(
    reference: Reference, core: Core, u: Float[Array, "T m"] | None
) -> tuple[FilterError, Bool[Array, ""]]:
    excess = excess_error(reference, core.steady, u)
    by_target = reference.optimal_var + excess.noise + excess.bias
    mse, optimal = by_target.sum(), reference.optimal_var.sum()
    return FilterError(mse, optimal, excess.ratio(reference), by_target), ~jnp.isnan(mse)


def check_filter(filt: Any) -> None:
    if not isinstance(filt, ReducedFilter):
        raise TypeError(
            f"filt must come from jredkf.reduced_filter; got {type(filt).__name__}. "
            "To filter with a model at full order, call jredkf.kalman_filter."
        )
    if filt.targets.ndim != 2:
        raise ValueError("filt is a batch of filters; use jax.vmap over it.")
