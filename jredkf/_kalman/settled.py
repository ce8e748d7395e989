"""The settled filter.

With the same sensors present, the covariance comes to stand still, and so do the gains. The filter
is then a constant linear system from [y, u] to its means, and many steps are a few matrix products.
Sensors that are read at different rates settle too, into gains that repeat with their pattern.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.doubling import powers_vanish
from .._linalg.matrices import diag, epsilon, identity_like
from .._linalg.recurrence import Blocked
from .._model.plant import Matrices
from .._runtime.kernel import precise
from .._runtime.transforms import all_finite, in_any_member
from .step import Covariances, Gains


class Settled(NamedTuple):
    """A settled filter over one period of its pattern of readings."""

    holds: Bool[Array, ""]  # if not, the other fields mean nothing
    seen: Bool[Array, "period p"]
    system: Blocked  # from [y, u] to the whitened innovation and the means that are kept
    variances: dict[str, Float[Array, "period ..."]]
    log_scale: Float[Array, ""]  # of a mean step

    def serves(self, seen: Bool[Array, "T p"], count: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether it can take these rows, in every member of a batch."""
        return ~in_any_member(~(self.holds & _repeats(self.seen, seen))) & (count == len(seen))


def repeated(period: Any, length: int) -> Any:
    """The rows of one period, over and over."""

    def of(rows: Array) -> Array:
        many = jnp.broadcast_to(rows, (length // len(rows), *rows.shape))
        return many.reshape(length, *rows.shape[1:])

    return jax.tree.map(of, period)


def _repeats(period: Bool[Array, "period p"], seen: Bool[Array, "T p"]) -> Bool[Array, ""]:
    return (repeated(period, len(seen)) == seen).all()


def has_settled(
    now: Matrices,
    P0: Float[Array, "n n"],
    P: Float[Array, "n n"],
    steps: Covariances,
    last: Float[Array, "n n"],
    seen: Bool[Array, "T p"],
    period: int,
) -> Bool[Array, ""]:
    """Whether a whole chunk of `steps` has led from P back to itself, but for rounding.

    One step's change proves nothing in a slow filter. NaN counts as still, so that a failed member
    does not hold back its batch.
    """
    eps, inverse_std = epsilon(P), steps.gains.inverse_std
    # The last term ends the wait for a state without noise, whose variance decays for ever.
    still = stands_still(P, last, diag(now.Q) + eps**3 * diag(P0), len(seen))
    # A vague, unobservable direction can hide the rest of P, but not from the sensors. Their
    # deviations keep two thirds of the digits.
    then, latest = inverse_std[:period], inverse_std[-period:]
    still &= ~(abs(latest - then) > eps ** (2 / 3) * latest).any()
    # A reading that is known already must be checked for agreement, step by step.
    return still & _repeats(seen[:period], seen) & ~(seen[:period] & (latest == 0)).any()


def stands_still(
    before: Float[Array, "n n"], P: Float[Array, "n n"], least_var: Any, steps: int
) -> Bool[Array, ""]:
    """Each of the steps may round by 2 eps, and a sum of n terms by n eps."""
    scale = jnp.sqrt(abs(diag(P)) + least_var)
    return ~(abs(P - before) > (2 * steps + len(P)) * epsilon(P) * jnp.outer(scale, scale)).any()


@jax.custom_jvp
def derivative_has_settled(loop: Float[Array, "n n"], steps: Int[Array, ""]) -> Bool[Array, ""]:
    """True if there is no derivative. `loop` is the filter's own dynamics, over one period.

    A covariance that starts at its fixed point stands still at once. Its derivative moves until
    the filter has forgotten its prior.
    """
    return jnp.array(True)


@derivative_has_settled.defjvp
@precise
def _under_a_derivative(primals: tuple, _: tuple) -> tuple[Array, Any]:
    loop, steps = primals
    radius = epsilon(loop) ** (0.5 / steps.astype(loop.dtype))
    late = steps >= len(loop)  # sooner, the test below is wasted, and a zero ends it at once
    forgotten = late & powers_vanish(jnp.where(late, loop / radius, 0)) | ~all_finite(loop)
    return forgotten, np.zeros((), jax.dtypes.float0)


def closed_loop_over(now: Matrices, gains: Gains) -> Float[Array, "n n"]:
    """The filter's own dynamics A - K C, over the steps of `gains`."""
    loops = now.A - gains.predictor @ gains.whitener @ now.C
    if len(loops) == 1:
        return loops[0]
    return jax.lax.scan(lambda M, loop: (loop @ M, None), identity_like(now.A), loops)[0]
