"""One step of the Kalman filter: the update by y[k] and the prediction of x[k+1].

A step conditions the Gaussian vector (y[k], x[k+1], x[k]) on the readings present, which
takes care of correlated noise with no special case. The covariance half does not depend on
the values read. It comes in two forms with one result: a quick one on P, and one on a square
root of P for when the quick one would cancel away its digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.matrices import epsilon, identity_like, nonzero, product, symmetric
from .._model.noise import noise_terms, state_noise
from .._model.statespace import StateSpace

_FEW_SENSORS = 4  # up to here, unrolled elimination beats a call to LAPACK


class Transition(NamedTuple):
    """[y[k]; x[k+1]] = F x[k] + inputs + noise. It has a time axis if the model varies."""

    F: Float[Array, "*T p+n n"]
    noise: Float[Array, "*T p+n p+n"]

    @staticmethod
    def of(model: StateSpace) -> "Transition":
        S = model.G @ model.S
        noise = jnp.block([[noise_terms(model)[1], S.T], [S, state_noise(model)]])
        return Transition(jnp.vstack([model.C, model.A]), noise)


class Gains(NamedTuple):
    """The gains of a step. They act on the whitened innovation, `whitener @ e`."""

    whitener: Float[Array, "*T p p"]  # lower triangular; zero for a sensor that is not used
    predictor: Float[Array, "*T n p"]
    filter: Float[Array, "*T n p"]

    @staticmethod
    def unstack(M: Float[Array, "*T p+2*n p"]) -> "Gains":
        """From the whitened columns [I; cov(x[k+1], y); cov(x[k], y)] whitener'."""
        rows, p = M.shape[-2:]
        middle = (rows + p) // 2
        return Gains(M[..., :p, :].mT, M[..., p:middle, :], M[..., middle:, :])

    @property
    def precisions(self) -> Float[Array, "*T p"]:
        """One over each sensor's deviation, given the past and the sensors before it."""
        return jnp.diagonal(self.whitener, axis1=-2, axis2=-1)


def advance_covariance(
    transition: Transition, P: Float[Array, "n n"], seen: Bool[Array, " p"]
) -> tuple[Float[Array, "n n"], Float[Array, "p+2*n p"]]:
    """The next predicted covariance, and the gains in the form that `Gains.unstack` takes."""
    (F, noise), p = transition, len(seen)
    with_state = product(P, F.T)
    joint = product(F, with_state) + noise
    V = jnp.where(seen & seen[:, None], joint[:p, :p], jnp.eye(p, dtype=P.dtype))
    columns = jnp.vstack([identity_like(V), joint[p:, :p], with_state[:, :p]]) * seen
    gains = _whiten(V, columns)
    predictor = Gains.unstack(gains).predictor
    return symmetric(joint[p:, p:]) - product(predictor, predictor.T), gains


def _whiten(V: Float[Array, "p p"], columns: Float[Array, "k p"]) -> Float[Array, "k p"]:
    """columns L'⁻¹, where L L' = V."""
    if not 0 < len(V) <= _FEW_SENSORS:
        L = jax.lax.linalg.cholesky(V, symmetrize_input=False)
        return jax.scipy.linalg.solve_triangular(L, columns.T, lower=True).T
    done: list[tuple[Array, Array]] = []
    for j in range(len(V)):
        pivots, column = V[:, j], columns[:, j]
        for earlier_pivots, earlier_column in done:
            pivots -= earlier_pivots * earlier_pivots[j]
            column -= earlier_column * earlier_pivots[j]
        deviation = jnp.sqrt(pivots[j])
        done.append((pivots / deviation, column / deviation))
    return jnp.stack([column for _, column in done], axis=1)


def condition_roots(
    F: Float[Array, "p+n n"],
    noise_root: Float[Array, "p+n k"],
    root: Float[Array, "n n"],
    tracked: Float[Array, "n n"],
    seen: Bool[Array, " p"],
) -> tuple[Float[Array, "n n+k"], Float[Array, "p+2*n p"], Float[Array, "n n+k"]]:
    """`advance_covariance` on square roots: a root for x[k+1], the gains, and a filtered root.

    Each row below is one variable, as a mix of independent unit noises. Conditioning on a
    sensor removes its row's direction from every row (modified Gram-Schmidt). The filter gain
    and the filtered root are those of the rows `tracked`, which for x[k] are `root` itself.
    """
    p, n = len(seen), len(root)
    round_off = 4 * epsilon(root) * len(F) ** 0.5  # four times that of a typical sum of a row
    tracked = jnp.pad(tracked, ((0, 0), (0, noise_root.shape[1])))
    rows = jnp.vstack([jnp.hstack([F @ root, noise_root]), tracked])
    # What cancels to round-off is zero: left in, it would pass for information.
    junk = round_off * abs(jnp.vstack([jnp.hstack([abs(F) @ abs(root), noise_root]), tracked]))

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

    start = (_without(junk, rows), junk, jnp.eye(p, dtype=root.dtype))
    (rows, _, _), gains = jax.lax.scan(condition, start, jnp.arange(p))
    return rows[p : p + n], gains.T, rows[p + n :]


def _without(junk: Float[Array, "a b"], rows: Float[Array, "a b"]) -> Float[Array, "a b"]:
    return jnp.where(abs(rows) <= junk, 0, rows)


def step_tangent(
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
