"""A filter between a sparse plant and the dense model that stands in for it."""

import dataclasses
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from .._condense.stand_in import StandIn, stand_in
from .._model.sparse import Sparse, SparseRows, SparseStateSpace
from .._model.statespace import StateSpace
from .._runtime.tracing import on_device, on_host
from .filter import ReducedFilter, check_fits, shared_targets


def for_sparse_plant(filt: ReducedFilter, targets: Sparse, small: StandIn) -> ReducedFilter:
    """A filter that was designed on `small`, with the targets as the user gave them."""
    return with_targets(_with_feedthrough(filt, small.feedthrough), SparseRows.of(targets))


def with_dense_plant(model: Any, filt: ReducedFilter) -> tuple[StateSpace, ReducedFilter]:
    """The plant or its stand-in, and the filter with its targets on that model's states.

    What the inputs add to the targets at once is taken from both, since it leaves no error.
    """
    targets: Any = shared_targets(filt)
    if isinstance(model, SparseStateSpace):
        check_fits(model, filt)
        rows = (
            targets.tocsr()
            if isinstance(targets, SparseRows)
            else sp.csr_array(np.asarray(targets))
        )
        small = stand_in(model, rows)
        return small.model, with_targets(_with_feedthrough(filt, -small.feedthrough), small.targets)
    return model, with_targets(filt, targets.toarray()) if isinstance(targets, SparseRows) else filt


def with_targets(filt: ReducedFilter, targets: Any) -> ReducedFilter:
    batch = np.shape(filt.order)
    targets = jax.tree.map(lambda x: np.broadcast_to(x, (*batch, *x.shape)), targets)
    return dataclasses.replace(filt, targets=on_device(targets))


def _with_feedthrough(filt: ReducedFilter, D: Any) -> ReducedFilter:
    if not D.any():
        return filt
    small, exact = on_host((filt._small, filt._exact))
    beside_sensors = np.pad(D, ((0, 0), (small.model.n_outputs, 0)))
    small = small._replace(
        readout=small.readout._replace(D=small.readout.D + D),
        steady=small.steady._replace(D=small.steady.D + beside_sensors),
    )
    exact = None if exact is None else exact._replace(feedthrough=exact.feedthrough + D)
    return dataclasses.replace(filt, _small=on_device(small), _exact=on_device(exact))
