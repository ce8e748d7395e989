"""The estimates: by the exact filter or smoother, or by a reduced filter."""

from typing import Any, NamedTuple

from .._api.filters import estimates
from .._api.prepare import is_sparse, target_matrix
from .._api.reduced import ReducedFilter, design_of, design_rows, estimate, for_users
from .._design.bars import Widening
from .._model.arguments import as_count
from .._model.names import Names
from .._model.plant import Rows
from .._model.statespace import StateSpace, diffuse_states
from .._runtime.terminal import Progress
from .._trust.residuals import Residuals
from .columns import Records
from .fields import ROOM, Block, Field, ReducedField, is_wide
from .problem import Setting


class Estimates(NamedTuple):
    values: Block | Field | ReducedField
    rows: dict[str, str]  # for the summary
    filter: ReducedFilter | None = None


def exact_estimates(
    setting: Setting,
    finite: StateSpace,
    records: Records,
    smooth: bool,
    done: Residuals | None,
    widening: Widening | None,
    status: Progress,
) -> Estimates:
    """`finite` is the setting's model with a finite prior, and `done` its filter's pass, if any."""
    status("smoothing" if smooth else "filtering")
    plant, rows = setting.small, Rows(records.y, records.u, records.changes)
    kind = "smoother" if smooth else "filter"
    summary = {"filter": f"the exact Kalman {kind}, on {setting.description}"}
    if is_wide(len(rows.y), plant.n_targets, plant.model.n_states):
        return Estimates(Field(plant._replace(model=finite), rows, smooth, widening), summary)
    found = estimates(plant, rows, smooth) if smooth or done is None else done._asdict()
    return Estimates(Block.of_results(found, widening), summary)


def designed(
    setting: Setting,
    finite: StateSpace,
    records: Records,
    design: dict[str, Any],
    names: list[str],
    status: Progress,
) -> ReducedFilter:
    """`design` holds the arguments of `reduced_filter` that the user gave."""
    from .._api.design import reduced_filter

    plant, wanted = setting.model, setting.wanted
    options: Any = design | {"u": records.u if plant.n_inputs else None, "progress": status}
    own_prior = plant.P0 is None and setting.small.model.P0 is not None
    if is_sparse(plant) or own_prior or diffuse_states(setting.small.model):
        if as_count("order", design.get("order", 1), 1) > finite.n_states:
            raise ValueError(
                f"order={design['order']} is more than needed: the exact filter has "
                f"{finite.n_states} states here. Leave the order out."
            )
        filt = reduced_filter(finite, targets=setting.small.targets.C, **options)
    else:
        filt = reduced_filter(plant, targets=wanted, **options)
    labels = Names(tuple(names), tuple(records.inputs) or None, tuple(records.sensors))
    return for_users(design_of(filt), setting.small, target_matrix(plant, wanted), labels)


def reduced_estimates(
    filt: ReducedFilter, records: Records, asked: bool, status: Progress
) -> Estimates:
    why = "" if asked else ", since the exact one would be slow on so large a model with gaps"
    rows, y, u = {"filter": "reduced" + why} | design_rows(filt), records.y, records.u
    if len(y) * filt.targets.shape[0] > ROOM:
        return Estimates(ReducedField(filt, y, u), rows, filt)
    status("filtering")
    found = estimate(filt, y, u)
    return Estimates(Block.of_results(vars(found), None), rows, filt)
