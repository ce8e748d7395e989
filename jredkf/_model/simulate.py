"""One random run of a model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg.arrays import as_count
from .._linalg.covariance import covariance_root
from .._linalg.transforms import all_finite, kernel, nan_unless, require
from .checks import as_inputs, check_filterable, promoted
from .noise import NO_PRIOR, is_sound, noise_terms, prior_covariance
from .statespace import StateSpace


class Simulation(NamedTuple):
    """The states and the readings of one run."""

    x: Float[Array, "T n"]
    y: Float[Array, "T p"]


def simulate(key: PRNGKeyArray, model: StateSpace, steps: int, u: Any = None) -> Simulation:
    """Draw x[0] from the prior, then run a discrete model with its noise for `steps` steps."""
    check_filterable(model)
    model = promoted(model, u)
    run, has_prior = _simulate(key, model, as_inputs(model, u, as_count("steps", steps, 1)))
    require(has_prior, NO_PRIOR)
    return run


@kernel()
def _simulate(
    key: PRNGKeyArray, model: StateSpace, u: Float[Array, "T m"]
) -> tuple[Simulation, Bool[Array, ""]]:
    (Q, R), P0 = noise_terms(model), prior_covariance(model)
    start_key, noise_key = jax.random.split(key)
    x0 = model.x0 + covariance_root(P0) @ jax.random.normal(start_key, model.x0.shape, P0.dtype)
    root = covariance_root(jnp.block([[Q, model.S], [model.S.T, R]]))
    noise = jax.random.normal(noise_key, (len(u), len(root)), P0.dtype)
    drive = u @ model.B.T + noise @ (model.G @ root[: len(Q)]).T
    x0 = nan_unless(is_sound(model) & all_finite(u), x0)
    _, x = jax.lax.scan(lambda x, push: (model.A @ x + push, x), x0, drive)
    return Simulation(x, x @ model.C.T + u @ model.D.T + noise @ root[len(Q) :].T), all_finite(P0)
