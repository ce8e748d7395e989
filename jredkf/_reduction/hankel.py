"""Gramians, Hankel singular values, and the stable part that they belong to."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.balancing import Hankel, hankel
from .._linalg.coordinates import Part
from .._linalg.covariance import Factored
from .._linalg.doubling import cayley
from .._linalg.gramian import gramian, low_rank_width, reachable_subspaces
from .._linalg.matrices import symmetric
from .._model.checks import check_model
from .._model.statespace import StateSpace
from .._runtime.kernel import kernel
from .._runtime.tracing import is_outermost, require
from .._runtime.transforms import all_finite
from .parts import NO_SPLIT, Parts, driving_inputs, split, unstable_count


class Gramians(NamedTuple):
    """The pair (controllability, observability), in the model's own coordinates."""

    controllability: Float[Array, "n n"]
    observability: Float[Array, "n n"]


def part_gramians(model: StateSpace, part: Part) -> tuple[Factored, Factored]:
    """In the part's coordinates. The two are one batch, which compiles once."""
    B, C = part.project @ driving_inputs(model), model.C @ part.lift
    width = max(B.shape[1], len(C))
    ports = jnp.stack([jnp.pad(M, ((0, 0), (0, width - M.shape[1]))) for M in (B, C.T)])
    both = jax.vmap(lambda A, B: gramian(A, B, model.dt == 0))(jnp.stack([part.A, part.A.T]), ports)
    return Factored(both.factor[0], both.cov[0]), Factored(both.factor[1], both.cov[1])


def balanced_parts(
    model: StateSpace, unstable: Any, margin: Any, order: int = 0, quiet: bool = False
) -> tuple[Parts, Hankel]:
    """Split a model and balance its stable part, for at least `order` states."""
    check_model(model)
    width = low_rank_width(model.n_states, max(model.D.shape)) if model.n_inputs else 0
    if order < width and is_outermost(model) and unstable is None and margin is None:
        parts, balanced, enough = balanced_at_low_rank(model, width)
        if enough:
            return parts, balanced
    parts, balanced, separated = _balanced_parts(
        model, unstable_count(model, unstable, margin, quiet=quiet)
    )
    require(separated, NO_SPLIT)
    return parts, balanced


def _overlap(*factors: Float[Array, "n _"]) -> Bool[Array, ""]:
    """Low-rank factors err overall, and not state by state. That shows if they barely overlap."""
    reach, see = (jnp.linalg.norm(factor, axis=1) for factor in factors)
    return 256 * reach @ see >= jnp.linalg.norm(reach) * jnp.linalg.norm(see)


@kernel("width")
def balanced_at_low_rank(model: StateSpace, width: int) -> tuple[Parts, Hankel, Bool[Array, ""]]:
    """A quick try, for a known model that is well inside the default margin."""
    parts = split(model, 0)
    A, B, C = parts.stable.A, parts.stable.project @ model.B, model.C @ parts.stable.lift
    if model.dt == 0:
        A, M = cayley(A)
        B, C = M @ B, C @ M
    sides = reachable_subspaces(A, (B, C.T), width)
    factors = [side.basis @ side.factor for side in sides]
    found = hankel(*(Factored(factor, factor @ factor.T) for factor in factors))
    values = jnp.pad(found.values, (0, len(A) - width))
    enough = sides[0].complete & sides[1].complete & _overlap(*factors)
    return parts, found._replace(values=values), enough


@kernel("unstable")
def _balanced_parts(model: StateSpace, unstable: int) -> tuple[Parts, Hankel, Bool[Array, ""]]:
    parts = split(model, unstable)
    balanced = hankel(*part_gramians(model, parts.stable))
    return parts, balanced, all_finite(balanced.values)


def hankel_singular_values(
    model: StateSpace, *, unstable: int | None = None, margin: float | None = None
) -> Float[Array, " stable"]:
    """Those of the stable part, largest first. `unstable` and `margin` are as in `reduce`."""
    return balanced_parts(model, unstable, margin)[1].values


def gramians(model: StateSpace) -> Gramians:
    """The controllability and observability Gramians of an asymptotically stable model."""
    check_model(model)
    found, stable = _gramians(model)
    require(
        stable,
        "The model is not asymptotically stable, so it has no Gramians. "
        "Take its stable part first, with jredkf.split_unstable.",
    )
    return found


@kernel()
def _gramians(model: StateSpace) -> tuple[Gramians, Bool[Array, ""]]:
    part = split(model, 0).stable
    P, Q = part_gramians(model, part)
    found = Gramians(
        symmetric(part.lift @ P.cov @ part.lift.T), symmetric(part.project.T @ Q.cov @ part.project)
    )
    return found, all_finite(found)
