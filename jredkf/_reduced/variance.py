"""From the small model's opinion of its error to the error on the full plant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.matrices import epsilon, largest, nonzero, row_dots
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
        tiny = epsilon(own) ** 0.5 * self.own[0]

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


def start_up(
    reference: Reference, prior: Float[Array, "n n"], filt: System, project: Float[Array, "r n"]
) -> StartUp:
    """Compare how an initial error dies away in the optimal filter and in the reduced one."""
    plant, steady, L = reference.plant, reference.steady, reference.targets
    surplus = prior - steady.predicted_cov
    offset = jnp.hstack([plant.x0[:, None], -resting_gain(reference.parts.stable, plant.B)])

    def compare(full: Array, small: Array) -> StartUp:
        gap = full - small @ project
        weighted = full @ surplus - small @ (project @ surplus)
        return StartUp(jnp.maximum(row_dots(weighted, gap), 0), gap @ offset)

    def double(carry: tuple) -> tuple[tuple, StartUp]:
        full, small, loop, small_loop, first = carry
        loops = (jnp.where(first, M, M @ M) for M in (loop, small_loop))
        return (full @ loop, small @ small_loop, *loops, jnp.array(False)), compare(full, small)

    def octave(carry: tuple, _: None) -> tuple[tuple, StartUp]:
        alive = in_any_member(largest(carry[0]) + largest(carry[1]) != 0)
        nothing = StartUp(0 * L[:, 0], 0 * (L @ offset))
        return jax.lax.cond(alive, double, lambda carry: (carry, nothing), carry)

    loop = plant.A - steady.predictor_gain @ plant.C
    start = (L - L @ steady.filter_gain @ plant.C, filt.C, loop, filt.A, jnp.array(True))
    return jax.lax.scan(octave, start, length=_OCTAVES + 2)[1]
