"""A model's states, equilibrated and divided into an unstable and a stable part."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.coordinates import Part, well_conditioned
from .._linalg.covariance import covariance_factor
from .._linalg.matrices import epsilon, identity_like, row_dots
from .._linalg.spectrum import marginal_poles, separating_basis
from .._model.arguments import as_count, as_level
from .._model.noise import TOO_STIFF, noise_terms
from .._model.statespace import StateSpace
from .._runtime.kernel import kernel
from .._runtime.tracing import is_concrete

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


def unstable_count(
    model: StateSpace, unstable: Any, margin: Any, traced: int = 0, quiet: bool = False
) -> int:
    """The caller's number of unstable modes, or else the poles' own.

    A traced A has no poles to count, and `traced` is assumed.
    """
    margin = None if margin is None else as_level("margin", margin)
    if unstable is not None:
        return as_count("unstable", unstable, 0, model.n_states)
    if not is_concrete(model.A):
        return traced
    found = marginal_poles(model.A, model.dt == 0, margin)
    if found.stable and margin is None and not quiet:
        warnings.warn(
            f"The stable pole {found.stable[-1]:.14g} is so near the boundary, for "
            f"{model.A.dtype}, that it counts as unstable. Pass a smaller margin= to count it "
            f"as stable{', or use float64' * (model.A.dtype != np.float64)}.",
            stacklevel=4,
        )
    return found.modes


def lasting_count(model: StateSpace, pole_error: float = 0) -> int:
    """The modes of a known model that never decay. `unstable_count` takes very slow ones too.

    `pole_error` is how far sampling may have moved an integrator's pole.
    """
    # A model that comes sampled may have been stiff. This allows for 1e5 time constants a step.
    slowest = max(pole_error, epsilon(model.A) ** 0.7) if model.dt else np.inf
    return marginal_poles(model.A, model.dt == 0, None, slowest).modes


def split(model: StateSpace, unstable: int, noisy: bool = False) -> Parts:
    """Set the `unstable` least stable modes apart.

    `noisy` lets the noise set the unit of a state that no input drives. Otherwise a sensor of
    its own would shrink that unit without end, and its noise would swamp the other states'.
    """
    continuous, drives = model.dt == 0, driving_inputs(model)
    if noisy:
        G, Q = jax.lax.stop_gradient((model.G, noise_terms(model)[0]))
        spread = jnp.sqrt(abs(row_dots(G @ Q, G)))[:, None]
        drives = jnp.hstack([drives, jnp.tile(spread, model.n_outputs)])  # a match for every sensor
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
    """The matrix that takes a constant drive to the state at which it comes to rest."""
    return jnp.linalg.inv(-A if continuous else identity_like(A) - A)


def check_order(order: int | None, unstable: int) -> None:
    if order is not None and order < unstable:
        raise ValueError(
            f"order={order} is too low: the model has {unstable} unstable or marginal modes, "
            f"which must all be kept. Ask for {unstable} or more. {TOO_STIFF}"
        )


def resting_state(model: StateSpace, u: Any, pole_error: float = 0) -> Float[np.ndarray, " n"]:
    """The state of a known model at rest under `u`, the modes that never decay at zero."""
    A, limit = np.asarray(model.A), np.finfo(model.A.dtype).eps ** (1 / 3)
    # A plainly stable model, whose solve keeps two thirds of the digits, needs nothing compiled.
    poles = np.linalg.eigvals(A)
    if abs(poles).max() < 1 - limit if model.dt else poles.real.max() < 0:
        decay = np.eye(len(A)) * (model.dt > 0) - A
        if np.linalg.cond(decay, 1) * limit < 1:
            return np.linalg.solve(decay, np.asarray(model.B) @ u)
    return np.asarray(_resting_state(model, u, lasting_count(model, pole_error)))


@kernel("unstable")
def _resting_state(model: StateSpace, u: Float[Array, " m"], unstable: int) -> Float[Array, " n"]:
    A, lift, project = split(model, unstable).stable
    return lift @ (equilibrium_gain(A, model.dt == 0) @ (project @ (model.B @ u)))
