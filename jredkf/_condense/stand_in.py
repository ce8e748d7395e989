"""The dense model that stands in for a sparse one, so that no other code meets sparsity."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Float

from .._model.checks import as_inputs, as_readings, check_noise, check_sampled
from .._model.discretize import discretize
from .._model.sparse import Sparse, SparseStateSpace, condensed_before
from .._model.statespace import MATRICES, StateSpace, derived, unchecked
from .._model.varying import TimeVarying, with_changes
from .._runtime.records import own_copy
from .._runtime.terminal import Progress, reporting
from .dense import condensed_if_it_pays
from .sparse import SparseProjection, project_for_filtering

_BUCKET = 32  # sizes are padded to a multiple of this, so that few shapes are compiled
_REMEMBERED = 4  # stand-ins for each model: a design and its check should condense only once


class StandIn(NamedTuple):
    model: StateSpace
    targets: Float[np.ndarray, "q r"]
    feedthrough: Float[np.ndarray, "q m"]  # from the inputs to the targets
    error: float


def stand_in(
    model: SparseStateSpace, targets: Sparse, progress: Progress | None = None, min_order: int = 0
) -> StandIn:
    """For the sensors and `targets`, with at least `min_order` states."""
    check_sparse_noise(model)
    # SciPy's matrices can be edited in place, so the model is known by its numbers too.
    key = _digest(targets, model.E, *(getattr(model, name) for name in MATRICES if name != "S"))
    known = condensed_before(model)
    if key not in known:
        with reporting(progress) as report:
            found = project_for_filtering(model, targets, None, report)
        if len(known) == _REMEMBERED:
            del known[next(iter(known))]
        known[key] = found._replace(maps=None)  # those hold the whole basis
    found = padded(known[key], min_order)
    return StandIn(as_given(found.model, model), found.targets, found.feedthrough, found.error)


def _digest(*matrices: Any) -> bytes:
    digest = hashlib.sha256(repr([np.shape(M) for M in matrices]).encode())
    for M in matrices:
        if sp.issparse(M):
            digest.update(np.concatenate([M.indptr, M.indices], dtype=int).data)
            digest.update(M.data.tobytes())
        elif M is not None:
            digest.update(M.tobytes())
    return digest.digest()


def sensors_only(model: Any) -> Any:
    """A dense model with the readings of a sparse one. Any other model is left as it is."""
    if isinstance(model, TimeVarying) and isinstance(model.model, SparseStateSpace):
        return with_changes(_of_sensors(model.model), model.changes)
    if not isinstance(model, SparseStateSpace):
        return model
    check_sampled(model)
    return _of_sensors(model)


def _of_sensors(model: SparseStateSpace) -> StateSpace:
    small = stand_in(model, model.C[:0])
    smaller = condensed_if_it_pays(small.model, small.targets)
    return small.model if smaller is None else smaller.model


def check_sparse_run(model: SparseStateSpace, y: Any, u: Any) -> None:
    """Before the long work of condensing."""
    check_sampled(model)
    sizes = unchecked(A=np.zeros((0, 0)), B=model.B, C=model.C)
    as_inputs(sizes, u, "T" if y is None else len(as_readings(sizes, y)))


def check_sparse_noise(model: SparseStateSpace) -> None:
    check_noise(unchecked(A=np.zeros((0, 0)), Q=model.Q, R=model.R))


def as_given(small: StateSpace, model: SparseStateSpace) -> StateSpace:
    """In JAX's arrays, and sampled if the sparse model was."""
    small = own_copy(small)
    return discretize(small, model.dt) if model.sampled else small


def padded(found: SparseProjection, min_order: int = 0) -> SparseProjection:
    """With idle states: stable, undriven and unseen."""
    model = found.model
    more = -(-max(model.n_states, min_order) // _BUCKET) * _BUCKET - model.n_states
    speed = 0 if model.dt else np.median(abs(np.diag(model.A))) or np.linalg.norm(model.A, 1) or 1

    def grown(M: Any, *axes: int) -> Any:
        return None if M is None else np.pad(M, [(0, more * (k in axes)) for k in range(M.ndim)])

    model = derived(
        model,
        A=scipy.linalg.block_diag(model.A, -speed * np.eye(more)),
        G=np.eye(model.n_states + more),
        C=grown(model.C, 1),
        **{name: grown(getattr(model, name), 0) for name in ("B", "S", "x0")},
        **{name: grown(getattr(model, name), 0, 1) for name in ("Q", "P0")},
    )
    return found._replace(model=model, targets=grown(found.targets, 1))
