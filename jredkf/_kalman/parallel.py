"""The filter and smoother in log₂ T rounds (after Särkkä and García-Fernández, 2021).

A segment of the log is summed up by what its readings say of its first state, and by its last
state given the first. Two segments join into one, in any grouping. Once that has given every
predicted belief, the ordinary step is taken at all times at once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.matrices import applied, diag, epsilon, identity_like, symmetric
from .._model.plant import Matrices, each_step
from .._runtime.transforms import all_finite
from .covariances import one_step
from .run import Chunk, Filter, Results, kept_means, kept_variances, log_densities
from .smoother import Adjoints, Evidence, smoothed
from .step import Belief, Covariances, Transition, Update, advance_mean


class _Segment(NamedTuple):
    """The last state is N(A x + b, C), and the readings' log density is η'x - x'J x / 2."""

    A: Float[Array, "n n"]
    b: Float[Array, " n"]
    C: Float[Array, "n n"]
    eta: Float[Array, " n"]
    J: Float[Array, "n n"]


def _of_step(now: Matrices, seen: Bool[Array, " p"], w: Float[Array, " p+m"]) -> _Segment:
    n, (y, u) = len(now.A), jnp.split(w, [len(seen)])
    R = jnp.where(seen & seen[:, None], now.R, diag(~seen))
    terms = jnp.where(seen[:, None], jnp.column_stack([now.C, now.S.T, y - now.D @ u]), 0)
    terms = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(R), terms, lower=True)
    C, S, y = terms[:, :n], terms[:, n:-1].T, terms[:, -1]
    return _Segment(now.A - S @ C, now.B @ u + S @ y, now.Q - S @ S.T, C.T @ y, C.T @ C)


def _joined(first: _Segment, later: _Segment) -> _Segment:
    n, terms = len(first.b), jnp.column_stack([first.A, first.C, first.b + first.C @ later.eta])
    given = jnp.linalg.solve(identity_like(first.C) + first.C @ later.J, terms)  # the middle state
    A, C, b = given[:, :n], given[:, n:-1], given[:, -1]
    return _Segment(
        later.A @ A,
        later.A @ b + later.b,
        symmetric(later.A @ C @ later.A.T) + later.C,
        A.T @ (later.eta - later.J @ first.b) + first.eta,
        symmetric(A.T @ later.J @ first.A) + first.J,
    )


def _all_steps(filt: Filter, rows: Chunk) -> tuple[Matrices, Covariances, Update, Bool[Array, ""]]:
    """As `filter_steps`, and whether to trust them."""
    (x0, (_, P0)), now = filt.prior, filt.plant.at(rows.changes)
    first = _Segment(0 * P0, x0, P0, 0 * x0, 0 * P0)
    segments = each_step(_of_step, now, rows.seen, rows.signals)
    segments = jax.tree.map(lambda a, rest: jnp.vstack([a[None], rest]), first, segments)
    _, x, P, _, _ = jax.lax.associative_scan(jax.vmap(_joined), segments)

    def step(now: Matrices, x: Array, P: Array, following: Array, seen: Array, w: Array) -> tuple:
        last, found = one_step(Transition.of(now), Belief.of(x, P).cov, seen, filt.floor)
        # One ordinary step must lead to the next covariance, to half the digits.
        scale = jnp.sqrt(abs(diag(following)) + diag(now.Q))
        agrees = abs(last.cov - following) <= epsilon(P) ** 0.5 * jnp.outer(scale, scale)
        return found, advance_mean(now, found.gains, x, w)[1], agrees.all()

    steps, updates, agrees = each_step(step, now, x[:-1], P[:-1], P[1:], rows.seen, rows.signals)
    return now, steps, updates, agrees.all() & (filt.floor == 0).all() & all_finite(x)


def filter_in_parallel(filt: Filter, rows: Chunk) -> tuple[Results, Bool[Array, ""]]:
    """What `filt.keep` names, and the log-likelihood; and whether they have kept their digits."""
    now, steps, updates, trusted = _all_steps(filt, rows)
    found = each_step(partial(kept_means, filt), now, steps.gains, updates)
    found |= kept_variances(filt, now, steps)
    total = log_densities(now, steps.gains, updates, rows.seen).sum()
    return {name: found[name] for name in filt.keep} | {"log_likelihood": total}, trusted


def smooth_in_parallel(filt: Filter, rows: Chunk) -> tuple[Results, Bool[Array, ""]]:
    """The adjoint recursion is affine, so its steps join too."""

    def joined(later: tuple[Array, Evidence], first: tuple[Array, Evidence]) -> tuple:
        (onward, (score, information)), (loop, own) = later, first
        both = Evidence(own.score + score @ loop, own.information + loop.T @ information @ loop)
        return onward @ loop, both

    now, steps, updates, trusted = _all_steps(filt, rows)
    back = each_step(partial(Adjoints.of, filt.plant.targets), now, steps)
    own = Evidence(applied(back.sensors.mT, updates.white), back.sensors.mT @ back.sensors)
    _, evidence = jax.lax.associative_scan(jax.vmap(joined), (back.loop, own), reverse=True)
    later = jax.tree.map(lambda a: jnp.vstack([a[1:], 0 * a[:1]]), evidence)
    found, accurate = each_step(partial(smoothed, filt), now, steps, updates, back, later)
    return found, trusted & accurate.all()
