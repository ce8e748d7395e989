"""The Kalman filter and its likelihood."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.matrices import row_dots
from .._linalg.transforms import all_finite, is_concrete, kernel, record, require
from .._model.checks import as_inputs, as_readings, check_filterable, promoted
from .._model.noise import NO_PRIOR, UNSOUND, is_sound, prior_covariance
from .._model.statespace import StateSpace
from .driver import Belief, Filtered, Job, Known, Report, run_filter
from .schedule import Steps
from .step import Gains

OVERFLOW = (
    "The filter overflowed. An unstable mode that the sensors do not see, or do not see "
    "during a long gap, grows without bound."
)


@record
class FilterResult:
    """The state at each step, given the readings up to and including that step."""

    mean: Float[Array, "T n"]
    var: Float[Array, "T n"]
    predicted_mean: Float[Array, "T n"]  # before the step's own readings
    innovation: Float[Array, "T p"]  # NaN where the reading is missing
    log_likelihood: Float[Array, ""]
    cov: Float[Array, "T n n"] | None  # with full_cov=True


class _States(NamedTuple):
    def means(self, gains: Gains, known: Known) -> tuple[Array, ...]:
        mean = known.predicted_mean + row_dots(gains.filter, known.white)
        return mean, known.predicted_mean, known.innovation

    def spreads(self, step: Steps) -> tuple[Array, ...]:
        return (step.var,)


class _StatesWithCov(_States):
    def spreads(self, step: Steps) -> tuple[Array, ...]:
        return step.var, step.cov


class _Nothing(NamedTuple):
    def means(self, gains: Gains, known: Known) -> tuple[Array, ...]:
        return ()

    def spreads(self, step: Steps) -> tuple[Array, ...]:
        return ()


def kalman_filter(
    model: StateSpace, y: Any, u: Any = None, *, full_cov: bool = False
) -> FilterResult:
    """Filter the readings `y` (T, p) of a discrete model that was driven by `u` (T, m).

    NaN in `y` is a missing reading, sensor by sensor. `full_cov=True` also keeps every
    covariance matrix, which takes T × n × n numbers.
    """
    result, status = _kalman_filter(*checked_log(model, y, u), full_cov=bool(full_cov))
    status.check()
    return result


def log_likelihood(model: StateSpace, y: Any, u: Any = None) -> Float[Array, ""]:
    """The log density of the readings that are present. Keeps nothing per step."""
    result, status = _log_likelihood(*checked_log(model, y, u))
    status.check()
    return result


def checked_log(model: StateSpace, y: Any, u: Any) -> tuple[StateSpace, Any, Any]:
    check_filterable(model)
    model = promoted(model, y, u)
    y = as_readings(model, y)
    return model, y, as_inputs(model, u, len(y))


class Status(NamedTuple):
    """Why a filter's results are NaN, if they are."""

    sound: Bool[Array, ""]
    has_prior: Bool[Array, ""]
    finite: Bool[Array, ""]

    def check(self) -> None:
        if is_concrete(self):
            require(self.sound, UNSOUND)
            require(self.has_prior, NO_PRIOR)
            require(self.finite, OVERFLOW)


def filter_model(
    model: StateSpace, report: Report, y: Float[Array, "T p"], u: Float[Array, "T m"]
) -> tuple[Filtered, Status]:
    """Run the full filter from the model's own prior."""
    P0, sound = prior_covariance(model), is_sound(model)
    job = Job(model, report, Belief.of(model.x0, P0), jnp.zeros_like(model.x0), y, u)
    result = run_filter(job, sound)
    return result, Status(sound, all_finite(P0), all_finite(result.belief))


@kernel("full_cov")
def _kalman_filter(
    model: StateSpace, y: Float[Array, "T p"], u: Float[Array, "T m"], full_cov: bool
) -> tuple[FilterResult, Status]:
    result, status = filter_model(model, _StatesWithCov() if full_cov else _States(), y, u)
    (mean, predicted, innovation), (var, *cov) = result.means, result.spreads
    innovation = jnp.where(jnp.isnan(y), jnp.nan, innovation)
    full = cov[0] if full_cov else None
    return FilterResult(mean, var, predicted, innovation, result.log_likelihood, full), status


@kernel()
def _log_likelihood(
    model: StateSpace, y: Float[Array, "T p"], u: Float[Array, "T m"]
) -> tuple[Float[Array, ""], Status]:
    result, status = filter_model(model, _Nothing(), y, u)
    return result.log_likelihood, status
