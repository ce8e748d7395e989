"""`condense`, as users call it."""

from typing import Any

import numpy as np

from .._condense.dense import Condensed, default_tol, separate, shrink
from .._condense.sparse import project_for_filtering
from .._condense.stand_in import as_given, padded
from .._linalg.matrices import identity, zeros
from .._model.arguments import as_level
from .._model.checks import as_targets, check_noise, check_noise_terms, check_proper, promoted
from .._model.names import named, names_of
from .._model.noise import noise_terms
from .._model.poles import unstable_count
from .._model.sparse import Sparse, SparseStateSpace, as_sparse_targets
from .._model.statespace import StateSpace, derived, first_states
from .._model.varying import checked_sound
from .._runtime.records import own_copy
from .._runtime.terminal import Progress, reporting
from .._runtime.tracing import is_outermost, on_device, on_host


def condense(
    model: StateSpace | SparseStateSpace,
    targets: Any = None,
    *,
    tol: float | None = None,
    unstable: int | None = None,
    margin: float | None = None,
    progress: Progress | None = None,
) -> Condensed:
    """A small model on which any filter, smoother or likelihood gives the plant's own answer.

    That holds from the first step, with any gaps. A model that does not shrink comes back whole,
    as does any model under a transform, since its order would be a choice of shape.

    Args:
        targets: What is wanted of the states: their indices, or a (q, n) matrix. None is all.
        tol: The most that `.error` may be. The default is 1e-6, or 0.01 in float32. For a
            sparse model that default is an aim: see `.error` for how far the basis got.
        unstable, margin: As in `reduce`. Unstable modes are kept whole.
        progress: Called with a few words as a sparse model's basis grows. Without it, those go
            to a terminal.
    """
    if isinstance(model, SparseStateSpace):
        tol = None if tol is None else as_level("tol", tol)
        with reporting(progress) as report:
            return _from_sparse(
                model, as_sparse_targets(model, targets), tol, unstable, margin, report
            )
    check_noise(model)
    check_proper(model)
    model = promoted(model, targets)
    L, tol = as_targets(model, targets), default_tol(model) if tol is None else as_level("tol", tol)
    none = on_device(zeros((len(L), model.n_inputs), model.A))
    if is_outermost((model, L)):
        whole = separate(
            checked_sound(model, {}), L, unstable_count(model, unstable, margin, quiet=True)
        )
        small = shrink(whole, tol, exact_order=True)
        if small.order < model.n_states:
            states = named(small.model, names_of(model).ports)
            return Condensed(states, small.targets, small.error, small.project, small.lift, none)
    same = identity(model.n_states, model.A)
    return Condensed(model, *own_copy((L, zeros((), same), same, same)), none)


def _from_sparse(
    model: SparseStateSpace,
    targets: Sparse,
    tol: float | None,
    unstable: Any,
    margin: Any,
    report: Progress,
) -> Condensed:
    """Onto a Krylov basis, and then on as a dense model. Each step has half of the tolerance."""
    check_noise_terms(model)
    found = project_for_filtering(model, targets, None if tol is None else tol / 2, report)
    r, larger = found.model.n_states, padded(found)
    report("condensing: balancing")
    dense = as_given(larger.model, model)
    options: Any = {"tol": None if tol is None else tol / 2, "unstable": unstable, "margin": margin}
    small = condense(dense, larger.targets, **options)
    small, kept = on_host(small), min(small.order, r)  # without the padding
    states = small.model
    if kept < small.order:
        noise = {"G": np.eye(r), "Q": noise_terms(states)[0][:r, :r], "S": states.S[:r]}
        states = derived(first_states(states, r), **noise)
    project, lift = found.maps(small.project[:kept, :r], small.lift[:r, :kept])
    fields: Any = (
        small.targets[:, :kept],
        small.error + found.error,
        project,
        lift,
        found.feedthrough,
    )
    return Condensed(named(on_device(states), names_of(model).ports), *on_device(fields))
