"""A model's states, equilibrated and divided into an unstable and a stable part."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.coordinates import Part, well_conditioned
from .._linalg.covariance import covariance_factor
from .._linalg.matrices import identity_like, row_dots
from .._linalg.spectrum import is_stable, separating_basis
from .._model.noise import TOO_STIFF, noise_terms
from .._model.statespace import StateSpace, derived, restricted
from .._runtime.kernel import kernel
from .._runtime.transforms import all_finite, nan_unless

NO_SPLIT = (
    "The model's stable part could not be separated: it still holds a pole on or beyond the "
    "stability boundary, or `unstable` cuts through a pair or cluster of poles. Leave `unstable` "
    "out, or raise `margin`. " + TOO_STIFF
)


class Parts(NamedTuple):
    unstable: Part
    stable: Part

    @staticmethod
    def of_blocks(A: Float[Array, "n n"], unstable: int) -> "Parts":
        """Of a matrix that is block diagonal already."""
        same = identity_like(A)
        blocks = slice(unstable), slice(unstable, None)
        return Parts(*(Part(A[s, s], same[:, s], same[s]) for s in blocks))

    def joined(self) -> Part:
        """All the modes, the unstable ones first."""
        A, lift, project = zip(*self, strict=True)
        return Part(jax.scipy.linalg.block_diag(*A), jnp.hstack(lift), jnp.vstack(project))


def split(model: StateSpace, unstable: int, noisy: bool = False) -> Parts:
    """Set the `unstable` least stable modes apart.

    `noisy` lets the noise set the unit of a state that no input drives. Otherwise a sensor of
    its own would shrink that unit without end, and its noise would swamp the other states'.
    """
    continuous, drives = model.dt == 0, driving_inputs(model)
    if noisy:
        G, Q = jax.lax.stop_gradient((model.G, noise_terms(model)[0]))
        deviations = jnp.sqrt(abs(row_dots(G @ Q, G)))[:, None]
        # One copy for each sensor, so that the noise weighs as much as they do.
        drives = jnp.hstack([drives, jnp.tile(deviations, model.n_outputs)])
    A, lift, project = well_conditioned(model.A, continuous, (drives, model.C))
    if 0 < unstable < model.n_states:
        T = separating_basis(A, unstable, continuous)
        W = jnp.linalg.inv(T)
        A, lift, project = W @ A @ T, lift @ T, W @ project
    first, rest = slice(unstable), slice(unstable, None)
    return Parts(*(Part(A[s, s], lift[:, s], project[s]) for s in (first, rest)))


def driving_inputs(model: StateSpace) -> Float[Array, "n m"]:
    """B or, in a model without inputs, the process noise in its place."""
    return model.B if model.n_inputs or model.Q is None else model.G @ covariance_factor(model.Q)


def equilibrium_gain(A: Float[Array, "n n"], continuous: bool = False) -> Float[Array, "n n"]:
    """The matrix that takes a constant drive to the equilibrium state."""
    return jnp.linalg.inv(-A if continuous else identity_like(A) - A)


@kernel("unstable")
def stable_equilibrium(
    model: StateSpace, u: Float[Array, " m"], unstable: int
) -> Float[Array, " n"]:
    A, lift, project = split(model, unstable).stable
    return lift @ (equilibrium_gain(A, model.dt == 0) @ (project @ (model.B @ u)))


@kernel("unstable")
def stable_and_unstable(
    model: StateSpace, unstable: int
) -> tuple[tuple[StateSpace, StateSpace], Bool[Array, ""]]:
    parts = split(model, unstable)
    R = None if model.R is None else jnp.zeros_like(model.R)
    silent = derived(model, D=jnp.zeros_like(model.D), R=R, S=jnp.zeros_like(model.S))
    models = restricted(model, parts.stable), restricted(silent, parts.unstable)
    separated = all_finite(models) & is_stable(parts.stable.A, model.dt == 0, 0.0)
    return nan_unless(separated, models), separated
