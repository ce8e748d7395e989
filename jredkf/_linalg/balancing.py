"""Square-root balancing (Tombs and Postlethwaite, 1987), and its derivative.

The SVD's own derivative divides by differences of singular values, which are tiny or zero
among the discarded ones. The rules here start from P Q t = σ² t instead, and divide only by
the distance from a kept value to another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._runtime.kernel import precise
from .._runtime.transforms import no_derivative
from .covariance import Factored
from .matrices import epsilon, nonzero, row_dots, safe_svd


class Hankel(NamedTuple):
    """P = right right' and Q = left' left, with left right = diag(values).

    The directions are not divided by √σ, so they exist however small σ is. Those of
    values that are zero may be left out.
    """

    values: Float[Array, " n"]
    round_off: Float[Array, ""]  # in the values
    right: Float[Array, "n n"]
    left: Float[Array, "n n"]
    P: Float[Array, "n n"]
    Q: Float[Array, "n n"]

    @property
    def significant(self) -> Bool[Array, " n"]:
        return self.values > self.round_off[..., None]


def hankel(P: Factored, Q: Factored) -> Hankel:
    """Decompose a controllability Gramian P and an observability Gramian Q together."""
    reach, see = jax.lax.stop_gradient((P.factor, Q.factor))
    U, values, Vt = safe_svd(see.T @ reach)
    terms = jnp.sum(jnp.sqrt(row_dots(reach, reach) * row_dots(see, see)))
    round_off = 4 * len(reach) ** 0.5 * epsilon(values) * terms
    parts = Hankel(values, round_off, reach @ Vt.T, U.T @ see.T, P.cov, Q.cov)
    values, right, left = _tracking(parts)
    return parts._replace(values=values, right=right, left=left)


@jax.custom_jvp
def _tracking(h: Hankel) -> tuple[Array, Array, Array]:
    """Give the singular values their derivative. The directions have none of their own."""
    return h.values, h.right, h.left


@_tracking.defjvp
@precise
def _tracking_jvp(primals: tuple[Hankel], tangents: tuple[Hankel]) -> tuple[tuple, tuple]:
    (h,), (dh,) = primals, tangents
    message = "Balancing has first derivatives only; take differences of those."
    values, right, left, _, _ = no_derivative(message, h.values, h.right, h.left, h.P, h.Q)
    change = row_dots(left @ dh.P, left) + row_dots(right.T @ dh.Q, right.T)
    d_values = change * h.significant / (2 * jnp.where(h.significant, values, 1))
    return (values, right, left), (d_values, jnp.zeros_like(right), jnp.zeros_like(left))


@jax.custom_jvp
def balancing_bases(
    h: Hankel, kept: Bool[Array, " r"]
) -> tuple[Float[Array, "n r"], Float[Array, "r n"]]:
    """T and W of the first r balanced states, x ≈ T s and s = W x; zero where not `kept`."""
    r = len(kept)
    scale = kept / jnp.sqrt(jnp.where(kept, h.values[:r], 1))
    return h.right[:, :r] * scale, scale[:, None] * h.left[:r]


@balancing_bases.defjvp
@precise
def _balancing_bases_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (h, kept), dh = primals, tangents[0]
    T, W = balancing_bases(h, kept)
    sigma = jnp.where(kept, h.values[: len(kept)], 1)
    dPW, dQT = dh.P @ W.T, dh.Q @ T

    # Within the kept states, dT = T mix and dW = -mix W keep both Gramians diagonal.
    dP, dQ = W @ dPW, T.T @ dQT
    mix = (dP - dQ) / (sigma + sigma[:, None]) / 2 + (dP + dQ) * _inverse_gaps(sigma, sigma) / 2

    discarded = jnp.pad(~kept, (0, len(h.values) - len(kept)), constant_values=True)
    weights = (discarded * h.values)[:, None] * _inverse_gaps(h.values**2, sigma**2)

    def tilt(right: Array, left: Array, T: Array, W: Array, own: Array, other: Array) -> Array:
        """The part of dT outside the kept states. With roles swapped, that of dW'."""
        push = sigma * own + right @ (right.T @ other)
        push -= T @ (W @ push)
        push += right @ (weights * (left @ push))
        return (push - T @ (W @ push)) / sigma**2

    dT = T @ mix + tilt(h.right, h.left, T, W, dPW, dQT)
    dW = -mix @ W + tilt(h.left.T, h.right.T, W.T, T.T, dQT, dPW).T
    return (T, W), (dT, dW)


def _inverse_gaps(rows: Float[Array, " a"], columns: Float[Array, " b"]) -> Float[Array, "a b"]:
    """1 / (column - row). Zero between equal values, whose states may be mixed at will."""
    gap = columns - rows[:, None]
    return (abs(gap) > epsilon(gap) ** (2 / 3) * columns) / nonzero(gap)
