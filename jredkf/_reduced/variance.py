"""From the small model's opinion of its error to the error on the full plant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg.matrices import largest, nonzero, row_dots
from .._linalg.recurrence import System
from .._linalg.transforms import in_any_member
from .._reduction.parts import settling
from .reference import Reference

_OCTAVES = 20


class Calibration(NamedTuple):
    """The small model's variance beside the true error, at the two ends where both are known.

    "Steady" has every sensor present. "Blind" has had none for a long time.
    """

    own_steady: Float[Array, " q"]
    true_steady: Float[Array, " q"]
    own_rise: Float[Array, " q"]  # from steady to blind
    true_rise: Float[Array, " q"]

    def true_variance(self, own: Float[Array, "*T q"]) -> Float[Array, "*T q"]:
        """Exact at both ends and linear between. Beyond them it follows the small model."""
        rise = own - self.own_steady
        way = jnp.clip(rise / jnp.where(self.own_rise > 0, self.own_rise, jnp.inf), 0, 1)
        above = self.true_steady + rise + way * (self.true_rise - self.own_rise)
        below = jnp.maximum(own, 0) * (self.true_steady / nonzero(self.own_steady))
        return jnp.where(rise < 0, below, above)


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
    stable = reference.parts.stable
    surplus = prior - steady.predicted_cov
    rest = stable.lift @ (settling(stable.A) @ (stable.project @ plant.B))
    offset = jnp.hstack([plant.x0[:, None], -rest])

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
