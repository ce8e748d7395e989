"""The second moments that a model implies."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.covariance import is_semidefinite
from .._linalg.doubling import solve_stein
from .._linalg.matrices import rescaled, state_scale, symmetric
from .._linalg.transforms import all_finite
from .statespace import StateSpace

UNSOUND = (
    "The model holds a value that is not finite, or a covariance that is not positive "
    "semidefinite. It was made under a transform, where its checks could not raise."
)
NO_PRIOR = (
    "The model is not asymptotically stable, so it has no stationary covariance to start "
    "from. Give the prior covariance, as in model.replace(P0=...)."
)


def noise_terms(model: StateSpace) -> tuple[Float[Array, "g g"], Float[Array, "p p"]]:
    """Q and R, of a model that is known to have them."""
    assert model.Q is not None and model.R is not None
    return model.Q, model.R


def state_noise(model: StateSpace) -> Float[Array, "n n"]:
    """G Q G'."""
    return symmetric(model.G @ noise_terms(model)[0] @ model.G.T)


def stationary_covariance(A: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """P = A P A' + Q, in any units. NaN unless A is stable."""
    scale = state_scale(A)
    squares = jnp.outer(scale, scale)
    return symmetric(solve_stein(rescaled(A, scale), None, Q / squares)) * squares


def prior_covariance(model: StateSpace) -> Float[Array, "n n"]:
    return stationary_covariance(model.A, state_noise(model)) if model.P0 is None else model.P0


def is_sound(model: StateSpace) -> Bool[Array, ""]:
    """The constructor's checks on values, for models that were built under a transform."""
    sound = all_finite(model) & is_semidefinite(*noise_terms(model), cross=model.S)
    return sound if model.P0 is None else sound & is_semidefinite(model.P0)
