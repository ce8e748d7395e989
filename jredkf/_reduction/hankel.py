"""Gramians, Hankel singular values, and the stable part that they belong to."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.balancing import Hankel, hankel
from .._linalg.covariance import Factored
from .._linalg.gramian import gramian
from .._linalg.matrices import epsilon, symmetric
from .._linalg.narrow import WIDTH, narrow_roots
from .._linalg.transforms import all_finite, is_concrete, kernel, require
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


def balanced_parts(
    model: StateSpace, unstable: Any, margin: Any, order: int = 0
) -> tuple[Parts, Hankel]:
    """Split a model and balance its stable part, for at least `order` states."""
    check_model(model)
    few_ports = 0 < model.n_inputs <= WIDTH // 8 and model.n_outputs <= WIDTH // 8
    large = model.n_states > 3 * WIDTH and few_ports and order <= WIDTH
    if large and is_concrete(model) and unstable is None and margin is None:
        parts, balanced, enough = _balanced_narrowly(model)
        if is_concrete(enough) and enough:
            return parts, balanced
    parts, balanced, separated = _balanced_parts(model, unstable_count(model, unstable, margin))
    require(separated, NO_SPLIT)
    return parts, balanced


@kernel()
def _balanced_narrowly(model: StateSpace) -> tuple[Parts, Hankel, Bool[Array, ""]]:
    """A quick try, for a known model that is well inside the default margin."""
    parts = split(model, 0)
    A, lift, project = parts.stable
    reach, see, terms, enough = narrow_roots(A, project @ model.B, model.C @ lift, model.dt == 0)
    found = hankel(*(Factored(root, root @ root.T) for root in (reach, see)))
    values = jnp.pad(found.values, (0, len(A) - WIDTH))
    return parts, found._replace(values=values), enough & (terms < epsilon(A) ** -(1 / 3))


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
