"""The Kalman filter and smoother, as a book prints them. Start reading here.

The model is

    x[k+1] = A x[k] + B u[k] + w[k]        cov(w) = Q, cov(v) = R, cov(w, v) = S
    y[k]   = C x[k] + D u[k] + v[k]        x[0] ~ N(x0, P0)

There are n states, m inputs, p sensors and T steps. `Rows` holds each step's y and u, and whatever
else changes from step to step. `Plant.at` gives that step's matrices.

Users' calls take the quicker and more careful code of `step.py` and `run.py`. It must give the
numbers that this file gives, and the tests hold it to that.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.matrices import diag
from .._model.plant import Plant, Rows


class Step(NamedTuple):
    """What the filter knows at step k."""

    predicted_mean: Float[Array, "*T n"]  # of x[k], given the readings before k
    predicted_cov: Float[Array, "*T n n"]
    mean: Float[Array, "*T n"]  # given y[k] too
    cov: Float[Array, "*T n n"]
    cross_cov: Float[Array, "*T n n"]  # of x[k] with x[k+1], given the same
    innovation: Float[Array, "*T p"]
    log_density: Float[Array, "*T"]  # of y[k]. Their sum is the log-likelihood.


def kalman_filter(
    plant: Plant, rows: Rows, x0: Float[Array, " n"], P0: Float[Array, "n n"]
) -> Step:
    """Every step of the filter, from the prior N(x0, P0)."""

    def step(predicted: tuple[Array, Array], row: Rows) -> tuple[tuple[Array, Array], Step]:
        x, P = predicted
        A, B, C, D, Q, R, S = plant.at(row.changes)

        # A missing reading gets a zero row of C and independent unit noise, so its gain is zero.
        seen = ~jnp.isnan(row.y)
        C, S = C * seen[:, None], S * seen
        R = jnp.where(jnp.outer(seen, seen), R, diag(~seen))

        # The innovation is what the reading adds to what was known, and V is its covariance.
        e = jnp.where(seen, row.y - C @ x - D @ row.u, 0)
        V = C @ P @ C.T + R
        V_inverse = jnp.linalg.inv(V)
        log_density = -(e @ V_inverse @ e + jnp.linalg.slogdet(V)[1]) / 2
        log_density -= seen.sum() * math.log(2 * math.pi) / 2

        # Update, with the Kalman gain K.
        K = P @ C.T @ V_inverse
        mean, cov = x + K @ e, P - K @ V @ K.T

        # Predict. The innovation also tells of w, if S is not zero. Otherwise K_next = A K.
        K_next = (A @ P @ C.T + S) @ V_inverse
        x_next = A @ x + B @ row.u + K_next @ e
        P_next = A @ P @ A.T + Q - K_next @ V @ K_next.T

        cross_cov, e = P @ A.T - K @ V @ K_next.T, jnp.where(seen, e, jnp.nan)
        return (x_next, (P_next + P_next.T) / 2), Step(x, P, mean, cov, cross_cov, e, log_density)

    return jax.lax.scan(step, (x0, P0), rows)[1]


def kalman_smoother(filtered: Step) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
    """The means and covariances given the whole log (Rauch, Tung and Striebel, 1965)."""

    def step(later: tuple[Array, Array], pair: tuple[Step, Step]) -> tuple[tuple, tuple]:
        (x_next, P_next), (now, following) = later, pair
        # All that the later readings say of x[k] comes through x[k+1].
        J = now.cross_cov @ jnp.linalg.inv(following.predicted_cov)
        mean = now.mean + J @ (x_next - following.predicted_mean)
        cov = now.cov + J @ (P_next - following.predicted_cov) @ J.T
        return (mean, cov), (mean, cov)

    last = filtered.mean[-1], filtered.cov[-1]
    pairs = Step(*(a[:-1] for a in filtered)), Step(*(a[1:] for a in filtered))
    means, covs = jax.lax.scan(step, last, pairs, reverse=True)[1]
    return jnp.vstack([means, last[0]]), jnp.vstack([covs, last[1][None]])
