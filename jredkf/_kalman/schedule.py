"""The covariances and gains of a stretch of steps, from its pattern of missing readings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int

from .._linalg.coordinates import is_far_from_normal
from .._linalg.covariance import Factored, compress, covariance_root
from .._linalg.doubling import worst_cancellation
from .._linalg.matrices import epsilon, row_dots
from .._runtime.kernel import precise
from .._runtime.transforms import all_finite, redone
from .step import Gains, Transition, advance_covariance, condition_roots, step_tangent

KEPT = "gains"  # all that a derivative in the noise terms needs of the covariances


class Steps(NamedTuple):
    """All that does not depend on the values read. JAX drops the fields that nobody reads."""

    gains: Gains
    var: Float[Array, "*T n"]  # filtered, as is `cov`
    cov: Float[Array, "*T n n"]
    predicted_cov: Float[Array, "*T n n"]


class Schedule(NamedTuple):
    """A root of all zeros means that none was needed."""

    steps: Steps
    marked: Factored  # the predicted covariance after `mark` steps
    last: Factored


@jax.custom_jvp
def schedule(
    transition: Transition,
    start: Factored,
    seen: Bool[Array, "T p"],
    mark: Int[Array, ""],
    floor: Float[Array, " n"],
) -> Schedule:
    """Run the quick form, and again on square roots if that lost a third of its digits.

    State variances below `floor` are of no consequence to the caller. See `variance_floor`.
    """
    quick, accurate = on_covariances(transition, start.cov, seen, mark, floor)
    if not seen.size:  # without sensors, nothing is subtracted
        return quick
    redo = ~accurate & all_finite((transition, start.cov))
    return redone(redo, lambda: _on_roots(transition, start, seen, mark), quick)


def variance_floor(A: Float[Array, "n n"], continuous: bool = False) -> Float[Array, " n"]:
    """Zero, or minus infinity where no variance of the quick form can be trusted.

    Dynamics far from normal magnify a covariance's round-off by the square of their
    cancellation, over many steps of which none looks suspect. This allows half the digits.
    """
    if continuous:
        harmful = is_far_from_normal(A, continuous)
    else:
        harmful = worst_cancellation(jax.lax.stop_gradient(A)) > epsilon(A) ** -0.25
    return jnp.full(len(A), jnp.where(harmful, -jnp.inf, 0), A.dtype)


def _scan_with_mark(
    step: Callable[..., tuple],
    start: Float[Array, "n n"],
    matrices: Any,
    items: Any,
    mark: Int[Array, ""],
) -> tuple[Float[Array, "n n"], Float[Array, "n n"], Any]:
    """Scan `step(carry, matrices, item)`, and also return the carry as it was after `mark` steps.

    The `matrices` are constant, or else have a time axis.
    """
    varying = jax.tree.leaves(matrices)[0].ndim == 3

    def marking(carry: tuple, item: tuple) -> tuple:
        (state, marked), (now, is_due, own_matrices) = carry, item
        state, out = step(state, own_matrices if varying else matrices, now)
        return (state, jnp.where(is_due, state, marked)), out

    due = jnp.arange(1, len(jax.tree.leaves(items)[0]) + 1) == mark
    out: Any
    (last, marked), out = jax.lax.scan(
        marking, (start, start), (items, due, matrices if varying else None)
    )
    return last, marked, out


def on_covariances(
    transition: Transition,
    P: Float[Array, "n n"],
    seen: Bool[Array, "T p"],
    mark: Int[Array, ""],
    floor: Float[Array, " n"],
) -> tuple[Schedule, Bool[Array, ""]]:
    """The quick form, and whether it has kept two thirds of its digits."""

    def step(P: Array, now: Transition, seen: Array) -> tuple[Array, tuple]:
        following, gains = advance_covariance(now, P, seen)
        return following, (gains, _diagonal(P), P)

    last, marked, (stacked, prior_var, prior) = _scan_with_mark(step, P, transition, seen, mark)
    gains, p = Gains.unstack(stacked), seen.shape[1]
    var = prior_var - row_dots(gains.filter, gains.filter)
    steps = Steps(gains, var, prior - gains.filter @ gains.filter.mT, prior)

    # Every variance that came from a subtraction is set against the terms that went in.
    # A result below eps^(1/3) of those has lost a third of its digits.
    noise = jnp.diagonal(transition.noise, axis1=-2, axis2=-1)
    terms = jnp.einsum("...ij,...j->...i", abs(transition.F), jnp.sqrt(abs(prior_var))) ** 2 + noise
    next_var = jnp.vstack([prior_var[1:], _diagonal(last)])
    sensors = jnp.minimum(noise[..., :p], gains.precisions**-2)
    results = jnp.hstack([sensors, next_var + floor, var + floor])
    accurate = results >= epsilon(P) ** (1 / 3) * jnp.hstack([terms, abs(prior_var)])
    no_root = jnp.zeros_like(P)
    return Schedule(steps, Factored(no_root, marked), Factored(no_root, last)), accurate.all()


def _diagonal(P: Float[Array, "n n"]) -> Float[Array, " n"]:
    return P.ravel()[:: len(P) + 1]


def _on_roots(
    transition: Transition, start: Factored, seen: Bool[Array, "T p"], mark: Int[Array, ""]
) -> Schedule:
    noise_root = jnp.vectorize(covariance_root, signature="(a,a)->(a,a)")(transition.noise)

    def step(root: Array, now: tuple[Array, Array], seen: Array) -> tuple[Array, Steps]:
        following, gains, filtered = condition_roots(*now, root, root, seen)
        var = row_dots(filtered, filtered)
        return compress(following), Steps(
            Gains.unstack(gains), var, filtered @ filtered.T, root @ root.T
        )

    last, marked, steps = _scan_with_mark(
        step, start.any_root(), (transition.F, noise_root), seen, mark
    )
    return Schedule(steps, Factored(marked, marked @ marked.T), Factored(last, last @ last.T))


@schedule.defjvp
@precise
def _schedule_jvp(primals: tuple, tangents: tuple) -> tuple[Schedule, Schedule]:
    (transition, _, _, mark, _), (d_transition, d_start, *_) = primals, tangents
    result = schedule(*primals)
    gains = jax.tree.map(lambda M: checkpoint_name(M, KEPT), result.steps.gains)
    result = result._replace(steps=result.steps._replace(gains=gains))

    def step(
        dP: Array, now: tuple[Transition, Transition], values: tuple[Array, Gains]
    ) -> tuple[Array, Steps]:
        (transition, d_transition), (P, gains) = now, values
        following, d_gains, d_cov = step_tangent(transition, P, gains, d_transition, dP)
        return following, Steps(d_gains, _diagonal(d_cov), d_cov, dP)

    values = (result.steps.predicted_cov, result.steps.gains)
    last, marked, d_steps = _scan_with_mark(
        step, d_start.cov, (transition, d_transition), values, mark
    )
    no_root = jnp.zeros_like(last)
    return result, Schedule(d_steps, Factored(no_root, marked), Factored(no_root, last))
