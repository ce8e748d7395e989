"""The estimates: by the exact filter or smoother, or by a reduced filter."""

from typing import Any, NamedTuple

import numpy as np

from .._api.filters import kalman_filter, kalman_smoother
from .._condense.stand_in import StandIn
from .._design.bars import Widening
from .._design.filter import ReducedFilter, design_rows
from .._model.arguments import as_count
from .._model.names import Names, named
from .._model.sparse import SparseStateSpace, as_sparse_targets
from .._model.statespace import StateSpace, diffuse_states
from .._model.varying import with_changes
from .._runtime.terminal import Progress
from .._trust.residuals import Residuals
from .columns import Records
from .fields import ROOM, Block, Field, ReducedField, Widened, is_wide
from .problem import Problem


class Estimates(NamedTuple):
    values: Block | Field | Widened | ReducedField
    rows: dict[str, str]  # for the summary
    filter: ReducedFilter | None = None


def exact_estimates(
    problem: Problem,
    finite: StateSpace,
    records: Records,
    smooth: bool,
    done: Residuals | None,
    widening: Widening | None,
    status: Progress,
) -> Estimates:
    """`finite` is the problem's model with a finite prior, and `done` its filter's pass, if any."""
    status("smoothing" if smooth else "filtering")
    model, targets, y, u = problem.model, problem.targets, records.y, records.u
    rows = {
        "filter": f"the exact Kalman {'smoother' if smooth else 'filter'}, on {problem.description}"
    }
    values: Block | Field
    if targets is not None and is_wide(len(y), len(targets), model.n_states):
        values = Field(finite, targets, problem.feedthrough, y, u, smooth, records.changes)
    else:
        found: Any = done
        if smooth or done is None:
            run = kalman_smoother if smooth else kalman_filter
            found = run(with_changes(model, records.changes), y, u, targets=targets)
        mean, var = np.asarray(found.mean), np.asarray(found.var)
        values = Block(mean + u @ problem.feedthrough.T if problem.feedthrough.any() else mean, var)
    return Estimates(values if widening is None else Widened(values, widening), rows)


def designed(
    problem: Problem,
    finite: StateSpace,
    records: Records,
    design: dict[str, Any],
    names: list[str],
    status: Progress,
) -> ReducedFilter:
    """`design` holds the arguments of `reduced_filter` that the user gave."""
    from .._api.design import reduced_filter
    from .._design.sparse_plants import for_sparse_plant, with_targets

    plant, wanted = problem.plant, problem.wanted
    options: Any = design | {"u": records.u if plant.n_inputs else None, "progress": status}
    own_prior = plant.P0 is None and problem.model.P0 is not None
    if isinstance(plant, SparseStateSpace) or own_prior or diffuse_states(problem.model):
        if as_count("order", design.get("order", 1), 1) > finite.n_states:
            raise ValueError(
                f"order={design['order']} is more than needed: the exact filter has "
                f"{finite.n_states} states here. Leave the order out."
            )
        filt = reduced_filter(finite, targets=problem.targets, **options)
        if isinstance(plant, SparseStateSpace):
            small = StandIn(finite, problem.targets, problem.feedthrough, 0.0)
            filt = for_sparse_plant(filt, as_sparse_targets(plant, wanted), small)
        else:
            filt = with_targets(filt, np.eye(plant.n_states) if wanted is None else wanted)
    else:
        filt = reduced_filter(plant, targets=wanted, **options)
    return named(filt, Names(tuple(names), tuple(records.inputs) or None, tuple(records.sensors)))


def reduced_estimates(
    filt: ReducedFilter, records: Records, asked: bool, status: Progress
) -> Estimates:
    from .._api.estimate import estimate

    why = "" if asked else ", since the exact one would be slow on so large a model with gaps"
    rows, y, u = {"filter": "reduced" + why} | design_rows(filt), records.y, records.u
    if len(y) * filt.targets.shape[0] > ROOM:
        return Estimates(ReducedField(filt, y, u), rows, filt)
    status("filtering")
    found = estimate(filt, y, u)
    return Estimates(Block(np.asarray(found.mean), np.asarray(found.var)), rows, filt)
