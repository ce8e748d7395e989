"""From the small model's opinion of its error to the error on the full plant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.matrices import epsilon, identity_like, largest, nonzero, row_dots
from .._linalg.recurrence import System
from .._linalg.transforms import in_any_member
from .._reduction.parts import resting_gain
from .reference import Reference

_OCTAVES = 20


def anchor_patterns(sensors: int) -> Bool[np.ndarray, "p+2 p"]:
    """The sensors present where the true error is solved for: all, all but one, and none."""
    present = np.ones(sensors, bool)
    return np.vstack([present, ~np.diag(present), ~present])


class Calibration(NamedTuple):
    """The small model's steady variance beside the true error, at each anchor pattern.

    A pattern that has no steady state holds a copy of the first.
    """

    own: Float[Array, "p+2 q"]
    true: Float[Array, "p+2 q"]

    def true_variance(
        self, own: Float[Array, " q"], missing: Bool[Array, " p"]
    ) -> Float[Array, " q"]:
        """Exact at the anchors and linear between. Beyond them it follows the small model."""
        rise, own_rises = own - self.own[0], self.own - self.own[0]
        unseen = self.true - self.true[0] - own_rises  # what the small model fails to notice
        tiny = epsilon(own) ** 0.5 * jnp.maximum(self.own[0], self.true[0])

        def way(gone: Array, length: Array, otherwise: Array) -> Array:
            share = jnp.clip(gone / jnp.where(length > tiny, length, 1), 0, 1)
            return jnp.where(length > tiny, share, otherwise)

        def via(anchor_rise: Array, anchor_unseen: Array) -> Array:
            onward = way(rise - anchor_rise, own_rises[-1] - anchor_rise, missing.all())
            first_leg = way(rise, anchor_rise, jnp.array(True)) * anchor_unseen
            return first_leg + onward * (unseen[-1] - anchor_unseen)

        by_sensor = jnp.where(missing[:, None], via(own_rises[1:-1], unseen[1:-1]), -jnp.inf)
        some = missing.any() & ~missing.all()
        extra = jnp.where(some, by_sensor.max(axis=0), via(0 * rise, 0 * rise))
        below = jnp.maximum(own, 0) * (self.true[0] / nonzero(self.own[0]))
        return jnp.maximum(jnp.where(rise < -tiny, below, self.true[0] + rise) + extra, 0)


class StartUp(NamedTuple):
    """The error from the part of the prior that the small model cannot hold.

    Tabulated at steps 0, 1, 2, 4, 8 and so on. The bias is `bias @ [1, u[0]]`.
    """

    var: Float[Array, "octaves q"]
    bias: Float[Array, "octaves q 1+m"]

    def table(self, first_input: Float[Array, " m"]) -> Float[Array, "octaves q"]:
        return self.var + (self.bias[..., 0] + self.bias[..., 1:] @ first_input) ** 2


def at_steps(table: Float[Array, "octaves q"], steps: Int[Array, " T"]) -> Float[Array, "T q"]:
    """Interpolate a start-up table. A straight line lies above a decay, so it errs wide."""
    octave = jnp.minimum(jnp.iinfo(steps.dtype).bits - jax.lax.clz(steps), len(table) - 2)
    first = (1 << octave) >> 1
    way = jnp.minimum((steps - first) / jnp.maximum(first, 1), 1).astype(table.dtype)[:, None]
    return table[octave] * (1 - way) + table[octave + 1] * way


class Opinion(NamedTuple):
    """How a small filter sees its own start."""

    surplus: Float[Array, "r r"]  # of its prior over its steady covariance
    whitener: Float[Array, "p p"]  # of its steady innovations
    C: Float[Array, "p r"]


class _Octave(NamedTuple):
    """At step k: an initial state's effect on [white innovations; target errors], and sums.

    "Full" is the plant's stable part with the steady filter behind it. "Small" is that filter
    on its own model.
    """

    full: Float[Array, "p+q joint"]
    small: Float[Array, "p+q r"]
    loop: Float[Array, "joint joint"]  # the dynamics, to the power k
    small_loop: Float[Array, "r r"]
    evidence: Float[Array, "r joint"]  # Σ small' full over the innovations before step k
    information: Float[Array, "r r"]  # Σ small' small


def start_up(
    reference: Reference,
    prior: Float[Array, "n n"],
    filt: System,
    own: Opinion,
    project: Float[Array, "r n"],
) -> StartUp:
    """A filter with a wide prior is the steady one, plus a regression on its initial state.

    The small filter regresses on its own r states what all n of the plant's have caused. What
    that costs follows from sums that double, like a Gramian's.
    """
    plant, steady, L, p = reference.plant, reference.steady, reference.targets, len(own.C)
    surplus, (unstable, stable) = prior - steady.predicted_cov, reference.parts
    offset = jnp.hstack([plant.x0[:, None], -resting_gain(stable, plant.B)])
    # The filter holds the unstable modes exactly, so an error in them is one in its own state.
    into_joint = jnp.vstack([stable.project, -project @ unstable.lift @ unstable.project])

    def tabulate(now: _Octave) -> StartUp:
        seen, effect = now.small[:p], now.small[p:]
        evidence, information = (
            now.evidence + seen.T @ now.full[:p],
            now.information + seen.T @ seen,
        )
        gain = effect @ jnp.linalg.solve(
            identity_like(information) + own.surplus @ information, own.surplus
        )
        error = (now.full[p:] - gain @ evidence) @ into_joint
        own_error = effect - gain @ information
        var = row_dots(error @ surplus, error) - row_dots(own_error @ own.surplus, own_error)
        return StartUp(jnp.maximum(var, 0), (error - own_error @ project) @ offset)

    def double(now: _Octave, first: Array) -> tuple[_Octave, StartUp]:
        full, small, loop, small_loop, evidence, information = now
        seen = small[:p].T
        later = _Octave(
            full @ loop,
            small @ small_loop,
            jnp.where(first, loop, loop @ loop),
            jnp.where(first, small_loop, small_loop @ small_loop),
            jnp.where(first, seen @ full[:p], evidence + small_loop.T @ evidence @ loop),
            jnp.where(first, seen @ seen.T, information + small_loop.T @ information @ small_loop),
        )
        return later, tabulate(now)

    def octave(now: _Octave, first: Array) -> tuple[_Octave, StartUp]:
        alive = in_any_member(largest(now.full) + largest(now.small) != 0)
        nothing = StartUp(0 * L[:, 0], 0 * (L @ offset))
        return jax.lax.cond(alive, double, lambda now, _: (now, nothing), now, first)

    C, targets = plant.C @ stable.lift, L @ stable.lift
    small = jnp.vstack([own.whitener @ own.C, filt.C])
    start = _Octave(
        jnp.hstack([jnp.vstack([own.whitener @ C, targets - filt.D[:, :p] @ C]), -small]),
        small,
        jnp.block(
            [
                [stable.A, jnp.zeros((len(stable.A), len(filt.A)), L.dtype)],
                [filt.B[:, :p] @ C, filt.A],
            ]
        ),
        filt.A,
        jnp.zeros((len(filt.A), len(into_joint)), L.dtype),
        jnp.zeros_like(filt.A),
    )
    return jax.lax.scan(octave, start, jnp.arange(_OCTAVES + 2) == 0)[1]
