"""The Kalman filter and its likelihood."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.covariance import Factored
from .._linalg.matrices import epsilon, row_dots
from .._model.noise import NO_PRIOR, UNSOUND, noise_terms, prior, prior_covariance, state_noise
from .._model.statespace import StateSpace, derived
from .._model.varying import INTERVAL, Changes, is_sound_throughout
from .._runtime.kernel import kernel
from .._runtime.pieces import over_log, with_nan
from .._runtime.records import record
from .._runtime.tracing import is_concrete, is_outermost, namespace, require
from .._runtime.transforms import all_finite, with_nan_derivative
from .chunks import FilterProblem
from .driver import Filtered, filter_traced
from .piecewise import filter_piecewise
from .schedule import Steps, variance_floor
from .settled import Recorder
from .step import Gains
from .stepwise import Belief, Update
from .targets import Targets, of_targets, target_covariance, target_variances

OVERFLOW = (
    "The filter overflowed. An unstable mode that the sensors do not see, or do not see "
    "during a long gap, grows without bound. With sample_at, a model that is far from normal can "
    "also fail over a long interval; jredkf.balance mends that."
)


@record
class FilterResult:
    """The states or the targets at each step, given the readings up to and including that step."""

    mean: Float[Array, "T q"]
    var: Float[Array, "T q"]
    predicted_mean: Float[Array, "T q"]  # before the step's own readings
    innovation: Float[Array, "T p"]  # NaN where the reading is missing
    log_likelihood: Float[Array, ""]
    cov: Float[Array, "T q q"] | None  # with full_cov=True


class States(NamedTuple):
    """The `Recorder` behind a `FilterResult`."""

    targets: Targets

    def means(self, gains: Gains, update: Update) -> tuple[Array, ...]:
        means = update.filtered_mean(gains), update.predicted_mean
        return *(of_targets(self.targets, x) for x in means), update.innovation

    def spreads(self, step: Steps) -> tuple[Array, ...]:
        return (target_variances(self.targets, step),)

    def result(self, means: tuple, spreads: tuple, log_likelihood: Array, y: Array) -> FilterResult:
        (mean, predicted, innovation), (var, cov, *_) = means, (*spreads, None)
        innovation = with_nan(namespace(y).isnan(y), innovation)
        return FilterResult(mean, var, predicted, innovation, log_likelihood, cov)


class StatesWithCov(States):
    def spreads(self, step: Steps) -> tuple[Array, ...]:
        return target_variances(self.targets, step), target_covariance(self.targets, step.cov)


class Nothing(NamedTuple):
    """The `Recorder` of a likelihood."""

    def means(self, gains: Gains, update: Update) -> tuple[Array, ...]:
        return ()

    def spreads(self, step: Steps) -> tuple[Array, ...]:
        return ()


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


def prior_belief(model: StateSpace) -> Belief:
    if model.P0 is not None:
        return Belief.of(model.x0, model.P0)
    return Belief(
        model.x0, Factored(prior(jax.lax.stop_gradient(model)).root, prior_covariance(model))
    )


class Start(NamedTuple):
    """What a filter or a smoother works out before it reads the log."""

    belief: Belief
    floor: Float[Array, " n"]  # see `variance_floor`
    has_prior: Bool[Array, ""]


@kernel(optimise=False)
def starting_point(model: StateSpace, belief: Belief | None) -> Start:
    """From `belief`, or else from the model's prior."""
    belief = belief or prior_belief(model)
    return Start(belief, variance_floor(model.A, model.dt == 0), all_finite(belief))


def without_lost_derivatives(model: StateSpace, changes: Changes) -> tuple[StateSpace, Changes]:
    """Under too wide a P0, make the derivatives in A, C and P0 NaN. No value changes.

    They are found on covariances, and err by about eps times the prior variance of a reading over
    the variance that the noise gives it. Those in Q and R never meet P0, and keep their digits.
    """
    if model.P0 is None or is_concrete((model, changes)):
        return model, changes
    now: Any = jax.lax.stop_gradient(model)
    rows = jnp.stack([now.C, now.C @ now.A] if model.dt else [now.C])  # what two steps show
    step = 1 if model.dt else changes[INTERVAL].max()
    noise = jnp.diag(noise_terms(now)[1]) + step * row_dots(rows @ state_noise(now), rows).sum(0)
    lost = ((epsilon(rows) * row_dots(rows @ now.P0, rows) > noise) & (noise > 0)).any()
    guard = partial(with_nan_derivative, lost)
    changes = {name: guard(M) if name in ("A", "C") else M for name, M in changes.items()}
    return derived(model, A=guard(model.A), C=guard(model.C), P0=guard(model.P0)), changes


def run_filter(
    problem: FilterProblem,
    changes: Changes,
    y: Float[Array, "T p"],
    u: Float[Array, "T m"],
    sound: Any,
) -> Filtered:
    """Filter a checked log. On known values, the rows of the results are NumPy's."""
    known = is_outermost((problem, changes, y, u, sound))
    return (filter_piecewise if known else filter_traced)(problem, changes, y, u, sound)


@over_log()
def filter_log(
    model: StateSpace,
    changes: Changes,
    y: Float[Array, "T p"],
    u: Float[Array, "T m"],
    start: Belief | None,
    recorder: Recorder,
) -> tuple[Filtered, Status]:
    """Run the full filter, from `start` or else from the model's prior."""
    return _filter(model, changes, y, u, start, recorder)


@over_log("full_cov")
def filter_states(
    model: StateSpace,
    changes: Changes,
    y: Float[Array, "T p"],
    u: Float[Array, "T m"],
    start: Belief | None,
    full_cov: bool,
    targets: Targets = None,
) -> tuple[FilterResult, Belief, Status]:
    recorder = StatesWithCov(targets) if full_cov else States(targets)
    found, status = _filter(model, changes, y, u, start, recorder)
    return (
        recorder.result(found.means, found.spreads, found.log_likelihood, y),
        found.belief,
        status,
    )


def _filter(
    model: StateSpace, changes: Changes, y: Any, u: Any, start: Belief | None, recorder: Recorder
) -> tuple[Filtered, Status]:
    if start is None:
        model, changes = without_lost_derivatives(model, changes)
    belief, floor, has_prior = starting_point(model, start)
    sound = is_sound_throughout(model, changes)
    found = run_filter(FilterProblem(model, recorder, belief, floor), changes, y, u, sound)
    return found, Status(sound, has_prior, found.finite)
