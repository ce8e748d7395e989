"""The error of a reduced filter's first steps, while the prior still matters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._condense.dense import Separated
from .._kalman.steady import SteadyState
from .._linalg.matrices import epsilon, identity_like, largest, row_dots
from .._linalg.recurrence import System
from .._model.noise import prior_covariance
from .._model.statespace import StateSpace
from .._reduction.parts import settling
from .._runtime.transforms import choose, in_any_member

_OCTAVES = 20  # a million steps; the stored format fixes it


class StartUp(NamedTuple):
    """The error from the part of the prior that the small model cannot hold.

    Tabulated at steps 0, 1, 2, 4, 8 and so on. The bias is `bias @ [1, u[0]]`.
    """

    var: Float[Array, "octaves q"]  # negative for a prior that is tighter than the steady error
    bias: Float[Array, "octaves q 1+m"]
    # Had the plant started a step later. An oscillation may be zero at every tabulated step.
    shifted_bias: Float[Array, "octaves q 1+m"]

    def table(self, first_input: Float[Array, " m"]) -> Float[Array, "octaves q"]:
        return jnp.maximum(self.var, 0) + _at(self.bias, first_input) ** 2

    def envelope(self, first_input: Float[Array, " m"]) -> Float[Array, "octaves q"]:
        """How far the start may put the error from its settled value, either way."""
        squares = (_at(bias, first_input) ** 2 for bias in (self.bias, self.shifted_bias))
        return abs(self.var) + jnp.maximum(*squares)


def _at(
    bias: Float[Array, "octaves q 1+m"], first_input: Float[Array, " m"]
) -> Float[Array, "octaves q"]:
    return bias[..., 0] + bias[..., 1:] @ first_input


def at_steps(table: Float[Array, "octaves q"], steps: Int[Array, " T"]) -> Float[Array, "T q"]:
    """Interpolate a start-up table. A straight line lies above a smooth decay."""
    octave = jnp.minimum(jnp.iinfo(steps.dtype).bits - jax.lax.clz(steps), len(table) - 2)
    first = (1 << octave) >> 1
    way = jnp.minimum((steps - first) / jnp.maximum(first, 1), 1).astype(table.dtype)[:, None]
    return table[octave] * (1 - way) + table[octave + 1] * way


class _Octave(NamedTuple):
    """At step k: what the initial states of the plant and of the steady filter have caused."""

    power: Float[Array, "n n"]  # of the plant's stable part
    loop: Float[Array, "r r"]  # the same power of the filter
    caught: Float[Array, "r n"]  # the plant's effect on the filter's state
    evidence: Float[Array, "r n"]  # Σ filter's effect' plant's effect, on the white innovations
    information: Float[Array, "r r"]  # Σ filter's effect' filter's effect

    def doubled(self) -> "_Octave":
        A, F, caught, evidence, information = self
        return _Octave(
            A @ A,
            F @ F,
            caught @ A + F @ caught,
            evidence + F.T @ (evidence @ A - information @ caught),
            information + F.T @ information @ F,
        )


def start_up(
    plant: Separated,
    prior: Float[Array, "n n"],
    optimal_cov: Float[Array, "n n"],
    model: StateSpace,
    own: SteadyState,
    filt: System,
    project: Float[Array, "r n"],
) -> StartUp:
    """A filter with a wide prior is the steady one, plus a regression on its initial state.

    The small filter regresses on its own r states what all n of the plant's have caused. What
    that costs follows from sums that double, like a Gramian's. Under `vmap` over filters, the
    O(n³) work is done once.
    """
    k, p = plant.unstable, model.n_outputs
    A, B, C, L = plant.model.A, plant.model.B, plant.model.C, plant.targets
    surplus, own_surplus = prior - optimal_cov, prior_covariance(model) - own.predicted_cov
    at_rest = jnp.vstack([0 * B[:k], settling(A[k:, k:]) @ B[k:]])
    offset = jnp.hstack([plant.model.x0[:, None], -at_rest])
    offset = jnp.hstack([offset, A @ offset])
    own_offset = project @ offset
    root = jnp.linalg.cholesky(own.innovation_cov)
    seen = jax.scipy.linalg.solve_triangular(root, model.C, lower=True)
    whitened = jax.scipy.linalg.solve_triangular(root, seen, lower=True, trans=1).T

    # The filter holds the unstable modes exactly, so an error in them is one in its own state.
    is_stable = jnp.arange(len(A)) >= k
    own_start = project * ~is_stable
    none = jnp.zeros_like(own_start)
    start = _Octave(
        jnp.diag(is_stable).astype(L.dtype), identity_like(filt.A), none, none, 0 * filt.A
    )
    first_step = _Octave(
        A * is_stable,
        filt.A,
        filt.B[:, :p] @ (C * is_stable),
        whitened @ (C * is_stable),
        seen.T @ seen,
    )

    def tabulate(now: _Octave) -> StartUp:
        """With Π = `own_surplus`, F = `loop` and Λ = `information`, the regression adds
        `gain` = F (I + Π Λ)⁻¹ Π times the evidence to the filter's state. Of an error in its own
        start, `left` = F - gain Λ remains. `taken` is what the plant's start puts into the
        readings and that state, from which the estimate is read. `truth` is what it should be.
        """
        truth, readings, seen_now = L @ now.power, C @ now.power, seen @ now.loop
        evidence = now.evidence + now.loop.T @ whitened @ (readings - model.C @ now.caught)
        information = now.information + seen_now.T @ seen_now
        gain = now.loop @ jnp.linalg.solve(
            identity_like(information) + own_surplus @ information, own_surplus
        )
        left = now.loop - gain @ information  # of an error in the filter's initial state
        taken = jnp.vstack([readings, now.caught + gain @ evidence - left @ own_start])
        readout, own_error = jnp.hstack([filt.D[:, :p], filt.C]), filt.C @ left
        var = row_dots(truth @ surplus - readout @ (taken @ surplus), truth - readout @ taken)
        var -= row_dots(own_error @ own_surplus, own_error)
        bias = truth @ offset - readout @ (taken @ offset) - own_error @ own_offset
        return StartUp(var, *jnp.split(bias, 2, axis=1))

    def advance(now: _Octave, first: Array) -> tuple[_Octave, StartUp]:
        return choose(first, first_step, now.doubled()), tabulate(now)

    def octave(now: _Octave, first: Array) -> tuple[_Octave, StartUp]:
        alive = in_any_member(largest(now.power) + largest(now.loop) > epsilon(L) ** 2)
        nothing = StartUp(0 * L[:, 0], *jnp.split(0 * (L @ offset), 2, axis=1))
        return jax.lax.cond(alive, advance, lambda now, _: (now, nothing), now, first)

    return jax.lax.scan(octave, start, jnp.arange(_OCTAVES + 2) == 0)[1]
