"""The Kalman filter, its likelihood and the smoother, as users call them."""

import dataclasses
from typing import Any

from jaxtyping import Array, Float

from .._condense.dense import condensed_if_it_pays
from .._condense.stand_in import check_sparse_run, sensors_only, stand_in
from .._kalman.backward import SmootherResult
from .._kalman.diffuse import diffuse_likelihood, filter_diffuse, smooth_diffuse
from .._kalman.kalman import FilterResult, Nothing, filter_log, filter_states
from .._kalman.parallel import UNSUITED, filter_in_parallel, smooth_in_parallel
from .._kalman.smoother import smooth_states
from .._model.checks import as_targets, check_proper
from .._model.names import log_by_name
from .._model.sparse import SparseStateSpace, as_sparse_targets
from .._model.statespace import StateSpace, diffuse_states
from .._model.varying import (
    INTERVAL,
    Changes,
    TimeVarying,
    checked_run,
    constant_part,
    noise_on_states,
    with_changes,
)
from .._runtime.tracing import on_device, on_host, require

_LEAST_STEPS = 100  # condensing takes about as many matrix products as filtering these


def kalman_filter(
    model: StateSpace | SparseStateSpace | TimeVarying,
    y: Any,
    u: Any = None,
    *,
    targets: Any = None,
    full_cov: bool = False,
    parallel: bool = False,
) -> FilterResult:
    """Filter the readings `y` (T, p) of a discrete model that was driven by `u` (T, m).

    NaN in `y` is a missing reading, sensor by sensor. `targets` lists states, or is a
    (q, n) matrix L: the results are then those of L x alone, and not of every state. A large model
    is then condensed first, if the log is long enough for that to pay.
    `full_cov=True` also keeps every covariance matrix, which takes T × q × q numbers.
    `parallel=True` takes log₂ T rounds instead of T steps, for an accelerator. It does several
    times the work, and holds T × n × n numbers.
    """
    constant, changes, y, u, L, D = _prepared(model, y, u, targets)
    if parallel:
        result, status = _in_parallel(
            filter_in_parallel, constant, changes, y, u, bool(full_cov), L
        )
    elif diffuse_states(constant):
        result, status = filter_diffuse(constant, changes, y, u, bool(full_cov), L)
    else:
        result, _, status = filter_states(constant, changes, y, u, None, bool(full_cov), L)
    status.check()
    return _with_feedthrough(result, ("mean", "predicted_mean"), u, D)


def kalman_smoother(
    model: StateSpace | SparseStateSpace | TimeVarying,
    y: Any,
    u: Any = None,
    *,
    targets: Any = None,
    full_cov: bool = False,
    parallel: bool = False,
) -> SmootherResult:
    """Estimate each state from all the readings, later ones too. Arguments as `kalman_filter`."""
    constant, changes, y, u, L, D = _prepared(model, y, u, targets)
    columns = (constant.n_states if L is None else len(L)) * bool(full_cov)
    if parallel:
        result, status = _in_parallel(smooth_in_parallel, constant, changes, y, u, columns, L)
    elif diffuse_states(constant):
        result, status = smooth_diffuse(constant, changes, y, u, bool(full_cov), L)
    else:
        result, status = smooth_states(constant, changes, y, u, columns, L)
    status.check()
    return _with_feedthrough(result, ("mean",), u, D)


def log_likelihood(
    model: StateSpace | SparseStateSpace | TimeVarying, y: Any, u: Any = None
) -> Float[Array, ""]:
    """The log density of the readings that are present. Keeps nothing per step."""
    y, u = log_by_name(constant_part(model), y, u)
    run = checked_run(sensors_only(model), u, y=y)
    if diffuse_states(run[0]):
        total, status = diffuse_likelihood(*run)
    else:
        result, status = filter_log(*run, None, Nothing())
        total = result.log_likelihood
    status.check()
    return total


def _in_parallel(run: Any, model: StateSpace, *arguments: Any) -> tuple[Any, Any]:
    check_proper(model)
    result, status, trusted = run(model, *arguments)
    status.check()
    require(trusted, UNSUITED)
    return result, status


def _prepared(model: Any, y: Any, u: Any, targets: Any) -> tuple:
    """The checked model, its changes, y, u, targets and feedthrough, condensed where that pays."""
    (y, u), D = log_by_name(constant_part(model), y, u), None
    if isinstance(model, SparseStateSpace):
        check_sparse_run(model, y, u)
        model, targets, D, _ = stand_in(model, as_sparse_targets(model, targets))
    elif isinstance(model, TimeVarying) and isinstance(model.model, SparseStateSpace):
        small, targets, D, _ = stand_in(model.model, as_sparse_targets(model.model, targets))
        model = with_changes(small, model.changes)
    constant, changes, y, u = checked_run(model, u, y=y)
    L = None if targets is None else as_targets(constant, targets)
    long_enough = L is not None and len(y) >= _LEAST_STEPS
    constant, L = smallest(constant, changes, L) if long_enough else (constant, L)
    return constant, changes, y, u, L, D


def smallest(model: StateSpace, changes: Changes, L: Any) -> tuple[StateSpace, Any]:
    """A checked model and its targets, condensed where that pays."""
    small = None if changes.keys() - {INTERVAL} else condensed_if_it_pays(model, L)
    if small is None:
        return model, L
    return (noise_on_states(small.model) if changes else small.model), small.targets


def _with_feedthrough(result: Any, means: tuple[str, ...], u: Any, D: Any) -> Any:
    if D is None or not D.any():
        return result
    moved = {name: on_device(on_host(getattr(result, name)) + on_host(u) @ D.T) for name in means}
    return dataclasses.replace(result, **moved)
