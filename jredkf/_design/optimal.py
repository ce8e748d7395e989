"""The plant's optimal filter: what reduced filters are cut from, and judged by."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._condense.dense import Separated, drop_unused
from .._kalman.steady import solve_steady_state
from .._linalg.matrices import epsilon, identity_like, row_dots
from .._model.noise import NO_STEADY_STATE
from .._model.statespace import StateSpace, derived
from .._reduction.parts import Parts
from .._runtime.kernel import kernel
from .._runtime.tracing import identity, on_host, require
from .._runtime.transforms import all_finite, nan_unless


class OptimalFilter(NamedTuple):
    """The settled Kalman filter, as a model driven by its own whitened innovation e:

        x⁺ = A x + B u + innovation_gain e
        y  = C x + D u + sensor_gain e          the plant's readings, exactly
        z  = L x       + target_gain e          the best estimate of the targets

    Its error is independent of every reading.
    """

    plant: Separated  # A, B, C, D and L
    innovation_gain: Float[Array, "n p"]  # the predictor gain, for the whitened innovation
    sensor_gain: Float[Array, "p p"]  # the lower triangular root of the innovation's covariance
    target_gain: Float[Array, "q p"]
    predicted_cov: Float[Array, "N N"]  # of its error in `plant.lift @ x`
    error_var: Float[Array, " q"]  # of its error in the targets
    total_error: Float[Array, ""]  # their sum, kept clear of round-off

    @property
    def parts(self) -> Parts:
        return Parts.of_blocks(self.plant.model.A, self.plant.unstable)

    @property
    def innovations_model(self) -> StateSpace:
        """The equations above for x and y."""
        V, G = self.sensor_gain, self.innovation_gain
        return derived(self.plant.model, G=G, Q=identity_like(V), R=V @ V.T, S=V.T, P0=None)


def optimal_filter(plant: Separated, min_order: int = 0) -> OptimalFilter:
    """Within the directions that the noise and the inputs reach, if those are few.

    The prior plays no part in a settled filter. `plant.lift` and `.project` of the result lead
    back to the coordinates of the `plant` given. At least `min_order` states are kept.
    """
    settled = _without_prior(plant)
    found, exists = _solve(drop_unused(settled, min_order))
    require(exists, NO_STEADY_STATE)
    if found.plant.order == plant.order:
        # However many noises the plant has, its optimal filter has only one for each sensor.
        fewer = drop_unused(_driven_by_innovations(found), min_order)
        if fewer.order < plant.order:
            return found._replace(plant=fewer, innovation_gain=fewer.model.G)
    return found


def _without_prior(plant: Separated) -> Separated:
    same = identity(plant.order, plant.model.A)
    model = derived(plant.model, x0=0 * same[0], P0=None)
    return dataclasses.replace(plant, model=model, project=same, lift=same)


@kernel(optimise=False)
def _solve(plant: Separated) -> tuple[OptimalFilter, Bool[Array, ""]]:
    steady, L = solve_steady_state(plant.model), plant.targets
    root = jnp.linalg.cholesky(steady.innovation_cov)
    target_gain = L @ steady.filter_gain @ root
    error_var = nan_unless(all_finite(root), jnp.maximum(row_dots(L @ steady.filtered_cov, L), 0))
    total = jnp.maximum(error_var.sum(), epsilon(L) * jnp.sum(target_gain**2))
    cov = plant.lift @ steady.predicted_cov @ plant.lift.T
    gains = steady.predictor_gain @ root, root, target_gain
    return OptimalFilter(plant, *gains, cov, error_var, total), all_finite((steady, root))


def _driven_by_innovations(optimal: OptimalFilter) -> Separated:
    gain, root = on_host((optimal.innovation_gain, optimal.sensor_gain))
    same = identity(len(root), root)
    return dataclasses.replace(
        optimal.plant, model=derived(optimal.plant.model, G=gain, Q=same, S=root.T)
    )
