"""Running a reduced filter over a log."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._filtering.driver import Belief, Job, run_filter
from .._filtering.kalman import OVERFLOW
from .._linalg.transforms import all_finite, is_concrete, kernel, record, require
from .._model.checks import as_inputs, as_readings, promoted
from .._model.noise import noise_terms, prior_covariance
from .filter import ReducedFilter, check_filter, for_each
from .variance import at_steps


@record
class Estimate:
    """The targets at each step, given the readings up to and including that step."""

    mean: Float[Array, "T q"]
    var: Float[Array, "T q"]  # the mean squared error on the full plant


def estimate(filt: ReducedFilter, y: Any, u: Any = None) -> Estimate:
    """Estimate a filter's targets from the readings `y` (T, p) and the inputs `u` (T, m).

    NaN in `y` is a missing reading. `.var` is the error on the full plant: exact once the
    filter has settled, and approximate during the start-up and around gaps.
    """
    check_filter(filt)
    filt = promoted(filt, y, u)
    y = as_readings(filt._core.model, y)
    u = as_inputs(filt._core.model, u, len(y))
    _warn_of_unseen_input(filt, u)
    result, finite = _estimate(filt, y, u)
    require(finite, OVERFLOW)
    return result


def _warn_of_unseen_input(filt: ReducedFilter, u: Any) -> None:
    if filt._knows_input or not is_concrete((u, filt._order)):
        return
    if np.min(np.asarray(filt._order)) == filt.targets.shape[-1]:
        return
    if np.any(u != (0 if filt.method == "truncation" else u[0])):
        warnings.warn(
            "This filter was designed without an input record, so its error bars leave out any "
            "bias from this input. Pass a typical one, as in reduced_filter(model, u=u).",
            stacklevel=3,
        )


@kernel()
def _estimate(
    filt: ReducedFilter, y: Float[Array, "T p"], u: Float[Array, "T m"]
) -> tuple[Estimate, Bool[Array, ""]]:
    result, finite = for_each(lambda one: _estimate_one(one, y, u), filt)
    return result, finite.all()


def _estimate_one(
    filt: ReducedFilter, y: Float[Array, "T p"], u: Float[Array, "T m"]
) -> tuple[Estimate, Bool[Array, ""]]:
    core, model = filt._core, filt._core.model
    # An innovations model's state becomes known exactly, and its variance ends as round-off.
    floor = jnp.diag(noise_terms(model)[0]) * (filt.method == "innovations")
    job = Job(model, core, Belief.of(model.x0, prior_covariance(model)), floor, y, u)
    result = run_filter(job, all_finite(model))
    start_up = at_steps(filt._start_up.table(u[0]), jnp.arange(len(y)))
    var = result.spreads[0] + start_up
    return Estimate(result.means[0], var), all_finite(result.belief)
