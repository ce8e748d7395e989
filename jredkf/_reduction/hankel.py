"""Gramians, Hankel singular values, and the stable part that they belong to."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.balancing import Hankel, hankel
from .._linalg.covariance import Factored
from .._linalg.gramian import gramian
from .._linalg.matrices import symmetric
from .._linalg.transforms import all_finite, kernel, require
from .._model.checks import check_model
from .._model.statespace import StateSpace
from .parts import NO_SPLIT, Part, Parts, driving_inputs, split, unstable_count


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
    return Factored(both.root[0], both.cov[0]), Factored(both.root[1], both.cov[1])


def balanced_parts(model: StateSpace, unstable: Any, margin: Any) -> tuple[Parts, Hankel]:
    """Split a model and balance its stable part."""
    check_model(model)
    parts, balanced, separated = _balanced_parts(model, unstable_count(model, unstable, margin))
    require(separated, NO_SPLIT)
    return parts, balanced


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
