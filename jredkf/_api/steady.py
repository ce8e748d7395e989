"""The settled filter, as users call for it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._kalman.steady import SteadyState, checked_steady_state, observer
from .._linalg.matrices import identity_like
from .._linalg.recurrence import System
from .._linalg.riccati import optimal_gain, riccati_flow, solve_in_any_basis
from .._model.arguments import as_intervals, check_choice
from .._model.checks import check_filterable, check_model, check_noise, check_proper
from .._model.noise import (
    NO_PRIOR,
    NO_STEADY_STATE,
    estimation_equation,
    is_sound,
    prior_covariance,
)
from .._model.statespace import StateSpace, derived
from .._runtime.kernel import kernel
from .._runtime.records import record
from .._runtime.tracing import require
from .._runtime.transforms import all_finite, nan_unless
from .reduced import ReducedFilter, check_settles, check_single, design_of


def steady_state(model: StateSpace) -> SteadyState:
    """The gains and covariances of the settled filter, with every sensor present."""
    check_filterable(model)
    steady, exists = checked_steady_state(derived(model, P0=None))
    require(exists, NO_STEADY_STATE)
    return steady


def innovations_form(model: StateSpace) -> StateSpace:
    """The model with the same readings whose state is the steady predictor's.

    Its one noise is the innovation: `G` is the predictor gain, and `Q = R = S` its covariance.
    It starts at x0 exactly, or in its stationary distribution if `model` does.
    """
    steady = steady_state(model)
    V, P0 = steady.innovation_cov, None if model.P0 is None else jnp.zeros_like(model.A)
    return derived(model, G=steady.predictor_gain, Q=V, R=V, S=V, P0=P0)


@record
class KalmanBucy:
    """The estimate moves as dx/dt = A x + B u + gain (y - C x - D u), with error `cov`."""

    gain: Float[Array, "*times n p"]
    cov: Float[Array, "*times n n"]


def kalman_bucy(model: StateSpace, times: Any = None) -> KalmanBucy:
    """The steady gain or, at each of `times`, the gain of a filter started from P0 at time 0.

    Here `Q`, `R` and `S` are all spectral densities, and `R` must be invertible.
    """
    check_noise(model)
    if model.dt:
        raise ValueError(f"The model is discrete (dt={model.dt:g}); use jredkf.steady_state.")
    model = derived(model, P0=None) if times is None else model
    check_proper(model)
    intervals = None if times is None else as_intervals("times", times, model.A.dtype)
    found, has_prior, exists = _kalman_bucy(model, intervals)
    require(has_prior, NO_PRIOR)
    require(
        exists, NO_STEADY_STATE if times is None else "The covariance overflows, or R is singular."
    )
    return found


@kernel()
def _kalman_bucy(
    model: StateSpace, intervals: Float[Array, " times"] | None
) -> tuple[KalmanBucy, Bool[Array, ""], Bool[Array, ""]]:
    equation, has_prior = estimation_equation(model), jnp.array(True)
    if intervals is None:
        P, gain = solve_in_any_basis(equation, continuous=True)
        found = KalmanBucy(gain.T, P)
    else:
        P0 = prior_covariance(model)
        P, has_prior = riccati_flow(equation, P0, intervals), all_finite(P0)
        found = KalmanBucy(jax.vmap(lambda P: optimal_gain(equation, P, continuous=True).T)(P), P)
    exists = all_finite(found) & is_sound(model)
    return nan_unless(exists, found), has_prior, exists


def steady_filter(filt: StateSpace | ReducedFilter, *, form: str = "filter") -> StateSpace:
    """The settled filter as a system from [y, u] to the estimate, with every sensor present.

    `form="filter"` gives the a posteriori estimate of step k, which uses y[k]. "predictor"
    gives the a priori one, which does not. A continuous model gives its Kalman-Bucy filter.
    """
    check_choice("form", form, ("filter", "predictor"))
    if isinstance(filt, ReducedFilter):
        check_single(filt)
        check_settles(filt)
        model, targets, system, _, _ = design_of(filt).small
        if form == "predictor":
            system = system._replace(
                C=targets.C, D=jnp.hstack([0 * targets.with_sensors, targets.D])
            )
        return StateSpace(*system, x0=model.x0, dt=model.dt)
    check_model(filt)
    if filt.dt:
        steady = steady_state(filt)
        gain, direct = steady.predictor_gain, steady.filter_gain * float(form == "filter")
    else:
        gain = kalman_bucy(filt).gain
        direct = 0 * gain
    return StateSpace(*_of_states(filt, gain, direct), x0=filt.x0, dt=filt.dt)


@kernel()
def _of_states(model: StateSpace, gain: Float[Array, "n p"], direct: Float[Array, "n p"]) -> System:
    return observer(model, gain, direct, identity_like(model.A), 0 * model.B)
