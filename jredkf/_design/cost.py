"""What a reduced filter costs on a given plant."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._condense.dense import separate, shrink_if_it_pays
from .._linalg.recurrence import System
from .._model.checks import as_inputs, check_filterable, promoted
from .._model.names import check_same_order, inputs_by_name, names_of
from .._model.sparse import SparseStateSpace
from .._model.statespace import StateSpace, derived
from .._reduction.parts import NO_SPLIT, unstable_count
from .._runtime.kernel import kernel
from .._runtime.records import record
from .._runtime.tracing import namespace, on_device, on_host, require
from .._runtime.transforms import nan_unless
from .error import error_ratio, excess_variance, relative_to_drift
from .filter import ReducedFilter, check_filter, check_fits, is_batch, shared_targets
from .inputs import mean_square_bias
from .optimal import OptimalFilter, optimal_filter
from .sparse_plants import with_dense_plant


@record
class FilterError:
    """Steady mean squared errors, summed over the targets."""

    mse: Float[Array, ""]
    optimal_mse: Float[Array, ""]  # of the plant's own full filter
    ratio: Float[Array, ""]
    target_mse: Float[Array, " q"]  # the terms of `mse`


def filter_error(
    model: StateSpace | SparseStateSpace,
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
    check_filter(filt)
    check_same_order(model, filt)
    u = inputs_by_name(model if names_of(model).inputs else filt, u)
    model, filt = with_dense_plant(model, filt)
    check_filterable(model)
    check_fits(model, filt)
    model, filt = promoted((model, filt), u)
    u = None if u is None else as_inputs(model, u, "T")
    count = unstable_count(model, unstable, margin, traced=filt._unstable)
    targets = shared_targets(filt)
    plant = separate(derived(model, x0=0 * on_host(model.x0), P0=None), targets, count)
    optimal = optimal_filter(shrink_if_it_pays(plant)[0])
    filters = filt if is_batch(filt) else jax.tree.map(lambda x: x[None], on_host(filt))
    excess, driven = _excess(optimal, filters, targets)
    excess = on_host(excess) + (0 if u is None else mean_square_bias(optimal, driven, u))
    require(~namespace(excess).isnan(excess).any(), NO_SPLIT)

    least = on_host(optimal.error_var)
    by_target, ratio = least + excess, error_ratio(optimal, excess)
    optimal_mse = namespace(excess, least).where(ratio >= 1, least.sum(), np.nan)
    found = FilterError(by_target.sum(axis=1), optimal_mse, ratio, by_target)
    return on_device(found if is_batch(filt) else jax.tree.map(lambda x: x[0], found))


@kernel(optimise=False)
def _excess(
    optimal: OptimalFilter, filters: ReducedFilter, targets: Float[Array, "q n"]
) -> tuple[Float[Array, "k q"], System]:
    def of(one: ReducedFilter) -> tuple[Array, System]:
        excess = excess_variance(optimal, one._small.steady)
        excess = nan_unless((one.targets == targets).all(), excess)
        return excess, relative_to_drift(optimal, one._small.steady)

    return jax.vmap(of)(filters)
