"""Building the filters of each order, and keeping the one with the least exact error."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._filtering.steady import solve_steady_state
from .._linalg.balancing import Hankel
from .._linalg.covariance import excess_covariance
from .._linalg.doubling import solve_stein
from .._linalg.matrices import identity_like, row_dots, symmetric
from .._linalg.recurrence import System
from .._linalg.transforms import all_finite, kernel, precise
from .._model.noise import noise_terms, state_noise
from .._model.statespace import StateSpace, derived
from .._reduction.projection import Projection, observed, projected, projection
from .error import excess_error
from .filter import Core, Readout
from .reference import Reference
from .variance import Calibration


class Brief(NamedTuple):
    """All that the filters of every order share."""

    reference: Reference
    balancings: Hankel  # a batch
    prior: Float[Array, "n n"]
    blind_var: Float[Array, " q"] | None  # of the targets without readings; None if unstable
    u: Float[Array, "T m"] | None


class Candidate(NamedTuple):
    core: Core
    project: Float[Array, "r n"]


@kernel("method", "size")
def best_candidates(brief: Brief, orders: Int[Array, " k"], method: str, size: int) -> Candidate:
    """One filter for each order, padded to `size` states."""
    return jax.vmap(lambda order: _best(brief, order, method, size)[0])(orders)


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _best(brief: Brief, order: Int[Array, ""], method: str, size: int) -> tuple[Candidate, Array]:
    """No variant of the innovations method is always best, so all four are tried."""
    variants = jnp.arange(4 if method == "innovations" else 1)
    found = jax.vmap(lambda variant: _candidate(brief, order, variant, method, size))(variants)
    # One that would diverge in a long gap has no finite calibration, and comes last.
    usable = jax.vmap(all_finite)(found.core)
    choice = jnp.argmin(jnp.where(usable, found.core.error_ratio, jnp.inf))
    return jax.tree.map(lambda x: x[choice], found), choice.astype(brief.prior.dtype)


@_best.defjvp
@precise
def _best_jvp(method: str, size: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate the winner alone: a loser's NaN would leak into a reverse derivative."""
    brief, order = primals
    choice = _best(jax.lax.stop_gradient(brief), order, method, size)[1]
    build = partial(_candidate, order=order, variant=choice.astype(int), method=method, size=size)
    found, change = jax.jvp(build, (brief,), tangents[:1])
    return (found, choice), (change, jnp.zeros_like(choice))


def _candidate(
    brief: Brief, order: Int[Array, ""], variant: Int[Array, ""], method: str, size: int
) -> Candidate:
    reference = brief.reference
    balanced = jax.tree.map(lambda x: x[variant // 2], brief.balancings)
    residualise = variant % 2 == 0 if method == "innovations" else method == "spa"
    via = projection(reference.parts, balanced, order, size, residualise)
    model, readout = _small_model(brief, via, method == "innovations")
    steady, own_steady = _settled(model, readout)
    excess = excess_error(reference, steady, brief.u)
    true_noise = reference.optimal_var + excess.noise
    own_rise = true_rise = jnp.zeros_like(own_steady)
    if brief.blind_var is not None:
        blind = solve_stein(model.A, None, noise_terms(model)[0])
        own_rise = row_dots(readout.C @ blind, readout.C) + readout.noise_var - own_steady
        true_rise = brief.blind_var - true_noise
    calibration = Calibration(own_steady, true_noise + excess.bias, own_rise, true_rise)
    return Candidate(Core(model, readout, steady, calibration, excess.ratio(reference)), via.project)


def _small_model(brief: Brief, via: Projection, innovations: bool) -> tuple[StateSpace, Readout]:
    reference, W = brief.reference, via.project
    source, prior = derived(reference.plant, P0=None), symmetric(W @ brief.prior @ W.T)
    if innovations:
        # Its state is the optimal estimate, which is less spread than x by the optimal error.
        prior = excess_covariance(prior, W @ reference.steady.predicted_cov @ W.T)
        root = reference.to_sensors
        source = derived(source, G=reference.drive, Q=identity_like(root), R=root @ root.T, S=root.T)
    model = projected(source, via, keep_dc=innovations)
    C, D, H = observed(source, via, reference.targets, keep_dc=innovations)
    H, floor = (H + reference.to_targets, reference.optimal_var) if innovations else (H, 0)
    readout = Readout(C, D, H @ model.S, row_dots(H @ noise_terms(model)[0], H) + floor)
    Q, S = state_noise(model), model.G @ model.S
    return derived(model, G=identity_like(Q), Q=Q, S=S, P0=prior), readout


def _settled(model: StateSpace, readout: Readout) -> tuple[System, Float[Array, " q"]]:
    """The steady filter from [y, u] to the targets, and its own opinion of its error."""
    steady = solve_steady_state(model)
    K, P = steady.predictor_gain, steady.predicted_cov
    shared = readout.C @ P @ model.C.T + readout.with_sensors
    direct = jnp.linalg.solve(steady.innovation_cov, shared.T).T
    system = System(
        model.A - K @ model.C,
        jnp.hstack([K, model.B - K @ model.D]),
        readout.C - direct @ model.C,
        jnp.hstack([direct, readout.D - direct @ model.D]),
    )
    return system, row_dots(readout.C @ P, readout.C) + readout.noise_var - row_dots(direct, shared)
