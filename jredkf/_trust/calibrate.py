"""`calibrate`, as users call it."""

import warnings
from typing import Any

import numpy as np

from .._api.design import reduced_filter, with_names_of
from .._condense.dense import default_tol, may_shrink, separate, shrink
from .._condense.stand_in import StandIn, check_sparse_run, stand_in
from .._design.exact import exact_filter
from .._design.filter import ReducedFilter, with_calibration
from .._design.sparse_plants import for_sparse_plant
from .._kalman.diffuse import with_finite_prior
from .._model.checks import as_targets
from .._model.names import log_by_name
from .._model.sparse import SparseStateSpace, as_sparse_targets
from .._model.statespace import StateSpace
from .._model.varying import TimeVarying, checked_run
from .._reduction.parts import unstable_count
from .._runtime.terminal import Progress
from .misfit import ONE_SENSOR, calibration
from .residuals import Passes


def calibrate(
    model: StateSpace | SparseStateSpace,
    y: Any,
    u: Any = None,
    *,
    targets: Any = None,
    order: int | None = None,
    tol: float | None = None,
    method: str | None = None,
    progress: Progress | None = None,
) -> ReducedFilter:
    """A filter for `estimate` whose error bars allow for the model's misfit on this log.

    The estimates are the plain Kalman filter's. The bars are never narrowed, and stay as they are
    unless the log shows a misfit. Set spikes aside first, with `find_outliers`. docs/trust.md has
    the method and its limits.

    Args:
        targets: As in `reduced_filter`.
        order, tol, method: Any of these asks for a `reduced_filter` instead of the exact one.
    """
    if isinstance(model, TimeVarying):
        raise TypeError("calibrate needs a constant model. For uneven times, use estimate_log.")
    y, u = log_by_name(model, y, u)
    small: Any = None
    if isinstance(model, SparseStateSpace):
        check_sparse_run(model, y, u)
        rows = as_sparse_targets(model, targets)
        small = stand_in(model, rows, progress)
    plant: Any = model if small is None else small.model
    plant, _, y, u = checked_run(plant, u, y=y)
    L = as_targets(plant, targets if small is None else small.targets)
    plant = with_finite_prior(plant, {}, y, u)

    exact = separate(plant, L, unstable_count(plant, None, None))
    if may_shrink(plant, len(L)):
        exact = shrink(exact, default_tol(plant), exact_order=True)
    seen = ~np.isnan(y)
    found = Passes(exact.model, {}, y, u, np.asarray(exact.targets)[:0]).without(False)
    widths = calibration(exact.model, np.asarray(exact.targets), found, seen)
    if seen.any(axis=0).sum() == 1:
        warnings.warn(ONE_SENSOR, stacklevel=2)

    if order is None and tol is None and method is None:
        filt = exact_filter(exact.model, exact.targets, L, exact.unstable)
    else:
        design: Any = {"tol": tol, "method": method or "innovations", "progress": progress}
        filt = reduced_filter(plant, order, targets=L, u=u if plant.n_inputs else None, **design)
    if isinstance(small, StandIn):
        filt = for_sparse_plant(filt, rows, small)
    return with_names_of(model, targets, with_calibration(filt, widths))
