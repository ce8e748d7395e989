"""The filter, smoother and likelihood of a model with infinite variances in P0.

`_kalman/diffuse.py` has the method. Here it is run over a log.
"""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from .._kalman.diffuse import (
    Units,
    augmented,
    centred,
    divided_out,
    filtered_rows,
    smoothed_rows,
    widely_started,
)
from .._kalman.run import Results, State
from .._kalman.step import Belief
from .._linalg.matrices import epsilon
from .._model.plant import Changes, Plant, Rows
from .._model.statespace import derived, diffuse_states
from .._runtime.stream import map_rows
from .._runtime.tracing import is_outermost, on_host
from .shell import Status, filter_results, run_filter, run_smoother, starting_point

_CHUNK = 256  # rows between looks at whether the start is known, and can be left behind
_SHORT_WAIT = 64  # rows without a reading, which are not worth a pass to check
_KEPT = ("mean", "var", "cov", "predicted_mean", "predicted_cov", "innovation")


def with_unknown_start(
    plant: Plant, changes: Changes, units: Units | None = None
) -> tuple[Plant, Units]:
    """`augmented`. A live filter keeps its `units`, even if the model changes."""
    typical = {name: abs(on_host(series)).mean(axis=0) for name, series in changes.items()}
    return augmented(plant, typical, units)


def _from_the_start(plant: Plant, rows: Rows) -> tuple[Plant, Units]:
    """The same, for a whole log. Refuses a wait in which noise would drown the unknown start."""
    larger, units = with_unknown_start(plant, rows.changes)
    known = is_outermost((larger, rows))
    if known and (wait := int(np.isnan(rows.y).all(axis=1).argmin())) > _SHORT_WAIT:
        certain = Plant(derived(larger.model, P0=np.zeros_like(larger.model.A)))
        noise = np.diag(run_filter(certain, rows.cut(0, wait), None, ()).state.belief.cov.cov)
        # Beyond this, a state that is still unbounded would pass for bounded: see `moments`.
        limit = epsilon(units) ** -0.4 * np.asarray(units) ** 2
        if (noise[list(diffuse_states(plant.model))] > limit).any():
            raise ValueError(
                f"The first {wait:,} rows have no reading, and the noise that builds up in them is "
                "too large for an unknown start to be worked out. Leave those rows out."
            )
    return larger, units


def continue_diffuse(
    plant: Plant, larger: Plant, units: Units, rows: Rows, start: Belief | None, full_cov: bool
) -> tuple[Results, Belief, Status]:
    """The filter's results and log-likelihood, with beliefs about the `larger` plant's states."""
    q, columns = plant.n_targets, larger.n_targets if full_cov else len(units)
    found = run_filter(larger, rows, start, _KEPT, columns)
    results = map_rows(
        lambda chunk: filtered_rows(larger, units, *chunk, q=q, full_cov=full_cov),
        (found.results, rows.changes),
        _CHUNK,
    )
    total, belief = _log_likelihood(larger, units, rows, start, found.state)
    return results | {"log_likelihood": total}, belief, found.status


def _log_likelihood(
    larger: Plant, units: Units, rows: Rows, start: Belief | None, state: State
) -> tuple[Float[Array, ""], Belief]:
    """Of the rows that the filter has taken in since `start`, and the belief to go on with.

    If δ proves to lie far out in its prior, as under a large offset, the sum holds a huge square
    that dividing out the prior must cancel. So the rows are filtered again, with the prior centred
    on δ's estimate. A transform cannot see whether that is needed, and always does it.
    """
    correction = divided_out(state.belief, units)[1]
    centre = on_host(correction.shift)
    if not is_outermost(state) or epsilon(centre) ** (2 / 3) * np.sum(centre**2) > 1:
        start = centred(starting_point(larger.model, start)[0], correction.shift)
        state = run_filter(Plant(larger.model), rows, start, ()).state
        correction = divided_out(state.belief, units)[1]
    before = 0 if start is None else divided_out(start, units)[1].log_likelihood
    total, gained, before = on_host((state.log_likelihood, correction.log_likelihood, before))
    return total + gained - before, state.belief


def filter_diffuse(plant: Plant, rows: Rows, full_cov: bool) -> tuple[Results, Status]:
    """On known values, the plain filter takes over once every direction is bounded."""
    larger, units = _from_the_start(plant, rows)
    if not is_outermost((plant, rows)):
        return continue_diffuse(plant, larger, units, rows, None, full_cov)[::2]
    parts, belief = [], None
    for end in range(_CHUNK, len(rows.y) + _CHUNK, _CHUNK):
        chunk = rows.cut(end - _CHUNK, end)
        part, belief, status = continue_diffuse(plant, larger, units, chunk, belief, full_cov)
        parts.append(on_host(part))
        start, correction = divided_out(belief, units)
        if end < len(rows.y) and not np.asarray(correction.unbounded).any():
            proper = plant._replace(model=derived(plant.model, P0=None))
            part, _, status = filter_results(proper, rows.cut(end, None), start, full_cov)
            parts.append(on_host(part))
            break
    return jax.tree.map(lambda *a: np.concatenate(a) if a[0].ndim else np.sum(a), *parts), status


def diffuse_likelihood(plant: Plant, rows: Rows) -> tuple[Float[Array, ""], Status]:
    """The limit of the log-likelihood plus half the log of each prior variance that is bounded."""
    larger, units = _from_the_start(Plant(plant.model), rows)
    # Under a transform this pass only finds the centre, which needs no derivative.
    first = (larger, rows) if is_outermost(larger) else jax.lax.stop_gradient((larger, rows))
    found = run_filter(*first, None, ())
    return _log_likelihood(larger, units, rows, None, found.state)[0], found.status


def smooth_diffuse(plant: Plant, rows: Rows, full_cov: bool) -> tuple[Results, Status]:
    larger, units = _from_the_start(plant, rows)
    q, d = plant.n_targets, len(units)
    wanted = np.r_[:q, -d:0]  # the targets and δ
    larger = larger._replace(targets=jax.tree.map(lambda M: on_host(M)[wanted], larger.targets))
    found, status = run_smoother(larger, rows, q + d if full_cov else d)
    last = jax.tree.map(lambda a: a[-1], on_host(found))
    corrected = partial(smoothed_rows, units, last=last, q=q, full_cov=full_cov)
    return map_rows(corrected, found, 16 * _CHUNK), status


def with_finite_prior(plant: Plant, rows: Rows) -> Plant:
    """For work that needs one: very wide, about the start that the log gives."""
    if not diffuse_states(plant.model):
        return plant
    larger, units = with_unknown_start(Plant(plant.model), rows.changes)
    found = run_filter(larger, rows, None, ())
    found.status.check()
    return plant._replace(model=widely_started(plant.model, found.state.belief, units))
