"""The filter that the Kalman filter settles to."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.matrices import symmetric
from .._linalg.riccati import Riccati, stabilising_solution
from .._linalg.transforms import all_finite, kernel, nan_unless, record, require
from .._model.checks import check_filterable
from .._model.noise import is_sound, noise_terms, state_noise
from .._model.statespace import StateSpace, derived

NO_STEADY_STATE = (
    "The model has no stable steady filter. Either it is undetectable (the sensors cannot see "
    "an unstable or integrating mode: add a sensor), or no noise drives a mode on the "
    "stability boundary (give it a small Q), or some mix of sensors has no noise at all "
    "(give it a small R)."
)


@record
class SteadyState:
    """With e the innovation and x the predicted mean, the filtered mean is x + filter_gain e
    and the next predicted mean is A x + B u + predictor_gain e.
    """

    filter_gain: Float[Array, "n p"]
    predictor_gain: Float[Array, "n p"]
    predicted_cov: Float[Array, "n n"]
    filtered_cov: Float[Array, "n n"]
    innovation_cov: Float[Array, "p p"]


def steady_state(model: StateSpace) -> SteadyState:
    """The gains and covariances of the settled filter, with every sensor present."""
    check_filterable(model)
    steady, exists = _steady_state(derived(model, P0=None))
    require(exists, NO_STEADY_STATE)
    return steady


@kernel()
def _steady_state(model: StateSpace) -> tuple[SteadyState, Bool[Array, ""]]:
    steady = solve_steady_state(model)
    exists = all_finite(steady) & is_sound(model)
    return nan_unless(exists, steady), exists


def solve_steady_state(model: StateSpace) -> SteadyState:
    """NaN if there is none."""
    A, C, R, S = model.A, model.C, noise_terms(model)[1], model.G @ model.S
    P = stabilising_solution(Riccati(A.T, C.T, state_noise(model), R, S))
    V = symmetric(C @ P @ C.T + R)
    Kf, K = jnp.split(jnp.linalg.solve(V, jnp.hstack([C @ P, C @ P @ A.T + S.T])).T, 2)
    left = P - Kf @ (C @ P)
    # Joseph's form, which keeps a small filtered variance beside a large predicted one.
    return SteadyState(Kf, K, P, symmetric(left - (left @ C.T - Kf @ R) @ Kf.T), V)
