"""The covariances and gains of a chunk of rows, from its pattern of missing readings.

The recursion has two forms with one result. The covariance form of `step.py` is quick. Where that
would cancel away its digits, the square-root form takes over. One derivative rule serves both.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int

from .._linalg.coordinates import is_far_from_normal
from .._linalg.covariance import Factored, compress, covariance_factor
from .._linalg.doubling import worst_cancellation
from .._linalg.matrices import epsilon, nonzero, row_dots, symmetric
from .._model.noise import noise_terms, state_noise
from .._model.plant import INTERVAL, Changes, each_step, scan_steps
from .._model.statespace import StateSpace, derived
from .._runtime.kernel import precise
from .._runtime.transforms import all_finite, redone, with_nan_derivative
from .step import Covariances, Gains, Transition, advance_covariance

KEPT = "gains"  # all that a derivative in the noise terms needs of the covariances


@jax.custom_jvp
def advance_covariances(
    transition: Transition,
    start: Factored,
    seen: Bool[Array, "T p"],
    count: Int[Array, ""],
    floor: Float[Array, " n"],
) -> tuple[Factored, Covariances]:
    """The predicted covariance after `count` rows, and each row's covariances.

    State variances below `floor` are of no consequence to the caller. See `variance_floor`.
    """
    quick, accurate = _covariance_form(transition, start.cov, seen, count, floor)
    if not seen.size:  # without sensors, nothing is subtracted
        return quick
    redo = ~accurate & all_finite((transition, start.cov))
    return redone(redo, lambda: _square_root_form(transition, start, seen, count), quick)


def one_step(
    transition: Transition, start: Factored, seen: Bool[Array, " p"], floor: Float[Array, " n"]
) -> tuple[Factored, Covariances]:
    last, steps = advance_covariances(transition, start, seen[None], jnp.array(1), floor)
    return last, jax.tree.map(lambda rows: rows[0], steps)


def variance_floor(A: Float[Array, "n n"], continuous: bool = False) -> Float[Array, " n"]:
    """Zero, or minus infinity where no variance of the covariance form can be trusted.

    Dynamics far from normal magnify a covariance's round-off by the square of their
    cancellation, over many steps of which none looks suspect. This allows half the digits.
    """
    if continuous:
        harmful = is_far_from_normal(A, continuous)
    else:
        harmful = worst_cancellation(jax.lax.stop_gradient(A)) > epsilon(A) ** -0.25
    return jnp.full(len(A), jnp.where(harmful, -jnp.inf, 0), A.dtype)


def _covariance_form(
    transition: Transition,
    P: Float[Array, "n n"],
    seen: Bool[Array, "T p"],
    count: Int[Array, ""],
    floor: Float[Array, " n"],
) -> tuple[tuple[Factored, Covariances], Bool[Array, ""]]:
    """Also whether it has kept two thirds of its digits."""

    def step(P: Array, now: Transition, seen: Array) -> tuple[Array, tuple]:
        following, gains = advance_covariance(now, P, seen)
        return following, (gains, _diagonal(P), P)

    last, (stacked, prior_var, prior) = scan_steps(step, P, transition, seen, count)
    gains, p = Gains.unstack(stacked), seen.shape[1]
    var = prior_var - row_dots(gains.filter, gains.filter)
    steps = Covariances(gains, var, prior - gains.filter @ gains.filter.mT, prior)

    # Every variance that came from a subtraction is set against the terms that went in.
    # A result below eps^(1/3) of those has lost a third of its digits.
    noise = jnp.diagonal(transition.noise, axis1=-2, axis2=-1)
    terms = jnp.einsum("...ij,...j->...i", abs(transition.F), jnp.sqrt(abs(prior_var))) ** 2 + noise
    next_var = jnp.vstack([prior_var[1:], _diagonal(last)])
    sensors = jnp.minimum(noise[..., :p], gains.precisions**-2)
    results = jnp.hstack([sensors, next_var + floor, var + floor])
    accurate = results >= epsilon(P) ** (1 / 3) * jnp.hstack([terms, abs(prior_var)])
    accurate |= jnp.arange(len(seen))[:, None] >= count
    return (Factored(jnp.zeros_like(P), last), steps), accurate.all()


def _diagonal(P: Float[Array, "n n"]) -> Float[Array, " n"]:
    return P.ravel()[:: len(P) + 1]


def _square_root_form(
    transition: Transition, start: Factored, seen: Bool[Array, "T p"], count: Int[Array, ""]
) -> tuple[Factored, Covariances]:
    def step(factor: Array, now: tuple[Array, Array], seen: Array) -> tuple[Array, Covariances]:
        following, gains, filtered = condition_factors(*now, factor, factor, seen)
        moments = row_dots(filtered, filtered), filtered @ filtered.T, factor @ factor.T
        return compress(following), Covariances(Gains.unstack(gains), *moments)

    matrices = transition.F, each_step(covariance_factor, transition.noise)
    last, steps = scan_steps(step, start.any_factor(), matrices, seen, count)
    return Factored(last, last @ last.T), steps


def condition_factors(
    F: Float[Array, "p+n n"],
    noise_factor: Float[Array, "p+n k"],
    factor: Float[Array, "n n"],
    tracked: Float[Array, "n n"],
    seen: Bool[Array, " p"],
) -> tuple[Float[Array, "n n+k"], Float[Array, "p+2*n p"], Float[Array, "n n+k"]]:
    """`advance_covariance` on factors. Gives that of x[k+1], the gains, and the filtered factor.

    Each row below is one variable, as a mix of independent unit noises. Conditioning on a
    sensor removes its row's direction from every row (modified Gram-Schmidt). The filter gain
    and the filtered factor are those of the rows `tracked`, which for x[k] are `factor` itself.
    """
    p, n = len(seen), len(factor)
    round_off = 4 * epsilon(factor) * len(F) ** 0.5  # four times that of a typical sum of a row
    tracked = jnp.pad(tracked, ((0, 0), (0, noise_factor.shape[1])))
    rows = jnp.vstack([jnp.hstack([F @ factor, noise_factor]), tracked])
    # What cancels to round-off is zero: left in, it would pass for information.
    junk = round_off * abs(jnp.vstack([jnp.hstack([abs(F) @ abs(factor), noise_factor]), tracked]))

    def condition(carry: tuple[Array, Array, Array], j: Array) -> tuple[tuple, Array]:
        rows, junk, mix = carry
        deviation = jnp.linalg.norm(rows[j])
        precision = jnp.where(deviation == 0, 0, seen[j] / nonzero(deviation))
        direction, weights = rows[j] * precision, mix[j] * precision
        gain = rows @ direction
        junk = jnp.maximum(junk, round_off * jnp.outer(abs(gain), abs(direction)))
        rows = _without(junk, rows - jnp.outer(gain, direction))
        mix -= jnp.outer(gain[:p], weights)
        return (rows, junk, mix), jnp.concatenate([weights, gain[p:]])

    start = (_without(junk, rows), junk, jnp.eye(p, dtype=factor.dtype))
    (rows, _, _), gains = jax.lax.scan(condition, start, jnp.arange(p))
    return rows[p : p + n], gains.T, rows[p + n :]


def _without(junk: Float[Array, "a b"], rows: Float[Array, "a b"]) -> Float[Array, "a b"]:
    return jnp.where(abs(rows) <= junk, 0, rows)


def _step_tangent(
    transition: Transition,
    P: Float[Array, "n n"],
    gains: Gains,
    d_transition: Transition,
    dP: Float[Array, "n n"],
) -> tuple[Float[Array, "n n"], Gains, Float[Array, "n n"]]:
    """The derivatives of the next covariance, the gains and the filtered covariance.

    They need no factorisation, so they serve both forms and hold where P is singular.
    The covariances are minima over the gains, so in them the gains count as constants.
    """
    (F, _), (dF, d_noise), W = transition, d_transition, gains.whitener
    p, n = len(W), len(P)
    with_F = dP @ F.T
    d_joint = symmetric((with_F + 2 * P @ dF.T).T @ F.T) + d_noise
    d_white = W @ d_joint[:p, :p] @ W.T
    lower = jnp.tril(d_white) - jnp.diag(jnp.diag(d_white)) / 2
    d_next, d_now = d_joint[p:, :p] @ W.T, (with_F[:, :p] + P @ dF[:p].T) @ W.T
    d_gains = Gains(-lower @ W, d_next - gains.predictor @ lower.T, d_now - gains.filter @ lower.T)

    def conditioned(d_cov: Array, d_cross: Array, K: Array) -> Float[Array, "n n"]:
        return symmetric(d_cov + (K @ d_white - 2 * d_cross) @ K.T)

    return (
        conditioned(d_joint[p : p + n, p:], d_next, gains.predictor),
        d_gains,
        conditioned(dP, d_now, gains.filter),
    )


@advance_covariances.defjvp
@precise
def _advance_covariances_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (transition, _, _, count, _), (d_transition, d_start, *_) = primals, tangents
    last, steps = advance_covariances(*primals)
    steps = steps._replace(gains=jax.tree.map(lambda M: checkpoint_name(M, KEPT), steps.gains))

    def step(
        dP: Array, now: tuple[Transition, Transition], values: tuple[Array, Gains]
    ) -> tuple[Array, Covariances]:
        following, d_gains, d_cov = _step_tangent(now[0], *values, now[1], dP)
        return following, Covariances(d_gains, _diagonal(d_cov), d_cov, dP)

    values = steps.predicted_cov, steps.gains
    d_last, d_steps = scan_steps(step, d_start.cov, (transition, d_transition), values, count)
    return (last, steps), (Factored(jnp.zeros_like(d_last), d_last), d_steps)


def without_lost_derivatives(model: StateSpace, changes: Changes) -> tuple[StateSpace, Changes]:
    """Under too wide a P0, make the derivatives in A, C and P0 NaN. No value changes.

    They are found on covariances, and err by about eps times the prior variance of a reading over
    the variance that the noise gives it. Those in Q and R never meet P0, and keep their digits.
    """
    if model.P0 is None:
        return model, changes
    now: Any = jax.lax.stop_gradient(model)
    rows = jnp.stack([now.C, now.C @ now.A] if model.dt else [now.C])  # what two steps show
    step = 1 if model.dt else changes[INTERVAL].max()
    noise = jnp.diag(noise_terms(now)[1]) + step * row_dots(rows @ state_noise(now), rows).sum(0)
    lost = ((epsilon(rows) * row_dots(rows @ now.P0, rows) > noise) & (noise > 0)).any()
    guard = partial(with_nan_derivative, lost)
    changes = {name: guard(M) if name in ("A", "C") else M for name, M in changes.items()}
    return derived(model, A=guard(model.A), C=guard(model.C), P0=guard(model.P0)), changes
