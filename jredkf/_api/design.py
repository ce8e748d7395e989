"""Designing a reduced filter. docs/design.md derives each step.

1. Condense the plant, so that nothing after this depends on its size.
2. Solve for its optimal filter, which is a model with one noise for each sensor.
3. Balance that model, which ranks its states.
4. Cut it at each order, score the candidates by their exact error, and keep the best.
   With method="optimal", polish those by gradient.
5. Score the winner with sensors missing too: those errors anchor its error bars.
6. Give it a start: a prior, and the exact filter for as long as the prior matters.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from .._condense.dense import separate, shrink_if_it_pays
from .._condense.stand_in import check_sparse_run, stand_in
from .._design.candidates import DesignProblem
from .._design.filter import PUBLISHED, ReducedFilter, trimmed
from .._design.finish import finished
from .._design.inputs import lag_covariance
from .._design.optimal import optimal_filter
from .._design.selection import (
    VARIANTS,
    best_variants,
    sized_for,
    smallest_order,
    with_dead_sensors,
)
from .._design.sparse_plants import for_sparse_plant
from .._design.weighting import innovations_balancings, published_balancings
from .._model.arguments import as_count, as_counts, as_level, check_choice
from .._model.checks import (
    as_inputs,
    as_targets,
    check_filterable,
    check_proper,
    check_sampled,
    promoted,
)
from .._model.names import inputs_by_name, named, names_of, target_names
from .._model.sparse import SparseStateSpace, as_sparse_targets
from .._model.statespace import StateSpace
from .._reduction.parts import check_order, unstable_count
from .._runtime.terminal import Progress, reporting

_DEFAULT_TOL = 0.01


def reduced_filter(
    model: StateSpace | SparseStateSpace,
    order: int | None = None,
    *,
    tol: float | None = None,
    method: str = "innovations",
    targets: Any = None,
    u: Any = None,
    unstable: int | None = None,
    margin: float | None = None,
    progress: Progress | None = None,
) -> ReducedFilter:
    """Design a Kalman filter of few states for a large discrete model.

    Args:
        order: The filter's number of states, unstable modes included.
        tol: Instead, take the smallest order with `error_ratio <= 1 + tol`. The default is 0.01.
        method: "innovations" reduces the optimal filter's own model, and is usually close
            to the best. "optimal" polishes that by gradient. "truncation" (Arif et al., 2014) and
            "spa" balance (A, B, C).
        targets: What to estimate: states' indices or names, or a (q, n) matrix. None is all.
        u: A typical input record. The filter is fitted to it, and the bias that it leaves
            counts in `error_ratio` and in the error bars. Pass it if the input varies.
        unstable: The number of modes kept whole. Counted from the poles if A is known;
            under a transform it must be given unless it is zero.
        margin: How near the unit circle a pole counts as unstable.
        progress: Called with a few words as each step begins.
    """
    if order is not None and tol is not None:
        raise ValueError("Give order or tol, not both.")
    tol = _DEFAULT_TOL if tol is None else as_level("tol", tol)
    orders = (
        [] if order is None else [as_count("order", order, 1, getattr(model, "n_states", None))]
    )
    filt = _for_any_plant(model, orders, tol, method, targets, u, unstable, margin, progress)[0]
    return with_names_of(model, targets, trimmed(filt, orders[0]) if orders else filt)


def order_sweep(
    model: StateSpace | SparseStateSpace,
    orders: Iterable[int],
    *,
    method: str = "innovations",
    targets: Any = None,
    u: Any = None,
    unstable: int | None = None,
    margin: float | None = None,
    progress: Progress | None = None,
) -> ReducedFilter:
    """`reduced_filter` at several orders, from one balancing, as one batch.

    `.order` and `.error_ratio` are arrays, and `[i]` is the filter of `orders[i]`. `estimate`
    and `filter_error` take the whole batch too, and add a leading axis to their results.
    """
    orders = as_counts("orders", orders, 1, getattr(model, "n_states", 1))
    batch = _for_any_plant(
        model, orders, _DEFAULT_TOL, method, targets, u, unstable, margin, progress
    )
    return with_names_of(model, targets, batch)


def with_names_of(model: Any, targets: Any, filt: ReducedFilter) -> ReducedFilter:
    return named(filt, names_of(model)._replace(states=target_names(model, targets)))


class _Request(NamedTuple):
    model: StateSpace
    targets: Float[Array, "q n"]
    u: Float[Array, "T m"] | None
    method: str
    unstable: int


def _design(request: _Request, orders: list[int], tol: float, progress: Progress) -> ReducedFilter:
    """A batch: one filter for each of `orders` or, if there are none, the least within `tol`."""
    model, targets, u, method, unstable = request
    innovations = method not in PUBLISHED
    # The published methods balance (A, B, C) itself, so for them no state is dropped beforehand.
    min_order = max(orders, default=0) if innovations else model.n_states

    progress("condensing the plant")
    plant, lean = shrink_if_it_pays(separate(model, targets, unstable), min_order)

    progress("solving for the optimal filter")
    optimal = optimal_filter(plant, min_order)

    progress("balancing")
    if innovations:
        balancings = innovations_balancings(
            optimal, None if u is None else lag_covariance(optimal, u)
        )
    else:
        balancings = published_balancings(optimal)

    progress("scoring candidates")
    problem = DesignProblem(optimal, balancings, u, method, size=0)
    if method == "optimal":
        from .._design.polish import polished

        problem, chosen = polished(problem, orders, tol, progress)
    elif orders:
        problem = sized_for(problem, orders)
        chosen = best_variants(problem, orders, filters=len(orders))
    else:
        problem, chosen = smallest_order(problem, tol, progress)

    progress("working out the error bars")
    scored = with_dead_sensors(problem, chosen)
    return finished(plant, lean, problem, chosen.choices.order, scored, targets)


def _for_any_plant(
    model: Any,
    orders: list[int],
    tol: float,
    method: str,
    targets: Any,
    u: Any,
    unstable: Any,
    margin: Any,
    progress: Progress | None,
) -> ReducedFilter:
    check_choice("method", method, tuple(VARIANTS))
    u = inputs_by_name(model, u)
    if not isinstance(model, SparseStateSpace):
        request = _checked(model, orders, method, targets, u, unstable, margin)
        with reporting(progress or (None if method == "optimal" else _silent)) as report:
            return _design(request, orders, tol, report)
    check_sampled(model)
    if u is not None:
        check_sparse_run(model, None, u)
    rows = as_sparse_targets(model, targets)
    with reporting(progress) as report:
        small = stand_in(model, rows, report, min_order=max(orders, default=0))
        request = _checked(small.model, orders, method, small.targets, u, unstable, margin)
        return for_sparse_plant(_design(request, orders, tol, report), rows, small)


def _checked(
    model: Any, orders: list[int], method: str, targets: Any, u: Any, unstable: Any, margin: Any
) -> _Request:
    check_filterable(model)
    check_proper(model)
    model = promoted(model, u, targets)
    L, u = as_targets(model, targets), None if u is None else as_inputs(model, u, "T")
    count = unstable_count(model, unstable, margin)
    check_order(min(orders, default=None), count)
    return _Request(model, L, u, method, count)


def _silent(step: str) -> None:
    pass
