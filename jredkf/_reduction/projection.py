"""From balanced directions to a smaller model: truncation and singular perturbation.

Singular perturbation holds the discarded states in equilibrium. That equals truncating the inverse
of I - A (Liu and Anderson, 1989), so it needs only the kept directions and never the
ill-conditioned ones that are discarded.

Shapes are static. A state beyond the order asked for, or beyond the minimal order, is idle:
stable, undriven and unseen.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.balancing import Hankel, balancing_bases
from .._linalg.coordinates import Part
from .._linalg.matrices import diag, identity_like, symmetric
from .._model.statespace import StateSpace, derived, restricted
from .parts import Parts, equilibrium_gain


class Projection(NamedTuple):
    """A plant x⁺ = A x + d becomes s⁺ = A s + inject d, with s = project x and x ≈ lift s.

    The unstable modes come first in s.
    """

    A: Float[Array, "r r"]
    lift: Float[Array, "n r"]
    project: Float[Array, "r n"]
    inject: Float[Array, "r n"]
    inject_static: Float[Array, "r n"]  # makes s settle to `project` of the plant's equilibrium
    dc_gain: Float[Array, "n n"]  # where a constant d leaves the plant's stable modes
    residualised: Bool[Array, ""]

    def static_gain(
        self, outputs: Float[Array, "q n"], inputs: Float[Array, "n m"]
    ) -> Float[Array, "q m"]:
        """The part of the steady response that the discarded states carry."""
        whole = jnp.linalg.multi_dot([outputs, self.dc_gain, inputs])
        return whole - outputs @ self.lift @ jnp.linalg.multi_dot(
            [self.project, self.dc_gain, inputs]
        )


class Bases(NamedTuple):
    """The leading balanced states of the stable part: x ≈ T s and s = W x."""

    T: Float[Array, "stable k"]
    W: Float[Array, "k stable"]
    kept: Bool[Array, " k"]

    @staticmethod
    def of(balanced: Hankel, order: Int[Array, ""] | int, size: int) -> "Bases":
        """`order` of them, or as many as are above round-off, padded to `size`."""
        kept = (jnp.arange(size) < order) & balanced.significant[:size]
        return Bases(*balancing_bases(balanced, kept), kept)


def projection(
    parts: Parts, bases: Bases, residualise: Bool[Array, ""] | bool, continuous: bool = False
) -> Projection:
    """Keep the unstable part whole, and the stable part's `bases`."""
    (unstable, stable), (T, W, kept) = parts, bases
    M, idle = equilibrium_gain(stable.A, continuous), diag(~kept).astype(T.dtype)
    static = 0 if continuous else identity_like(idle)  # z = 1, or s = 0
    WM = W @ M
    inverse = jnp.linalg.inv(jnp.where(residualise, WM @ T + idle, identity_like(idle)))
    pull = jnp.where(residualise, inverse, static * (1 - idle) - W @ stable.A @ T + idle)
    matched = pull @ WM

    def joined(rows: Array) -> Array:
        return jnp.vstack([unstable.project, rows @ stable.project])

    return Projection(
        A=jax.scipy.linalg.block_diag(unstable.A, static - pull),
        lift=jnp.hstack([unstable.lift, stable.lift @ jnp.where(residualise, M @ T @ inverse, T)]),
        project=joined(W),
        inject=joined(jnp.where(residualise, matched, W)),
        inject_static=joined(matched),
        dc_gain=stable.lift @ M @ stable.project,
        residualised=jnp.asarray(residualise),
    )


class Outputs(NamedTuple):
    """Outputs of the plant as the reduced model gives them: C s + D u + H w."""

    C: Float[Array, "q r"]
    D: Float[Array, "q m"]
    H: Float[Array, "q g"]


def projected_outputs(
    model: StateSpace, via: Projection, outputs: Float[Array, "q n"], keep_dc: bool
) -> Outputs:
    """`keep_dc` makes the steady response to u exact, whether or not `via` residualises."""
    of_u = jnp.where(via.residualised | keep_dc, via.static_gain(outputs, model.B), 0)
    of_w = jnp.where(via.residualised, via.static_gain(outputs, model.G), 0)
    return Outputs(outputs @ via.lift, of_u, of_w)


def projected(model: StateSpace, via: Projection, keep_dc: bool = False) -> StateSpace:
    """The reduced model, with the noise and the prior carried over.

    Process noise reaches the sensors at once through residualised states. That adds to R,
    and correlates the sensor noise with the process noise.
    """
    (_, D, H), R, S = projected_outputs(model, via, model.C, keep_dc), model.R, model.S
    if model.Q is not None and R is not None:
        R, S = R + symmetric(H @ (model.Q @ H.T + 2 * S)), S + model.Q @ H.T
    B = (via.inject_static if keep_dc else via.inject) @ model.B
    small = restricted(model, Part(via.A, via.lift, via.project))
    return derived(small, B=B, D=model.D + D, G=via.inject @ model.G, R=R, S=S)
