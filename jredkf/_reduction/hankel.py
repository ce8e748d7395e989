"""Gramians, Hankel singular values, and the stable part that they belong to."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.balancing import Hankel, hankel
from .._linalg.coordinates import Part
from .._linalg.covariance import Factored
from .._linalg.doubling import cayley
from .._linalg.gramian import gramian, low_rank_width, reachable_subspaces
from .._linalg.matrices import symmetric
from .._linalg.modes import modal_roots
from .._model.checks import check_model
from .._model.statespace import StateSpace
from .._runtime.kernel import kernel, one_thread
from .._runtime.tracing import is_outermost, require
from .._runtime.transforms import all_finite
from .parts import NO_SPLIT, Parts, driving_inputs, split, unstable_count

_FEW_STATES = 40  # below which doubling takes a millisecond or two
_MODES_FIRST = 300  # states, up to which the modes cost no more than a try at low rank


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
    model: StateSpace, unstable: Any, margin: Any, order: int = 0, quiet: bool = False
) -> tuple[Parts, Hankel]:
    """Split a model and balance its stable part, for at least `order` states."""
    check_model(model)
    if is_outermost(model) and unstable is None and margin is None and model.n_inputs:
        large = model.n_states > _MODES_FIRST
        for quick in (_at_low_rank, _by_modes) if large else (_by_modes, _at_low_rank):
            if found := quick(model, order):
                return found
    parts, balanced, separated = _balanced_parts(
        model, unstable_count(model, unstable, margin, quiet=quiet)
    )
    require(separated, NO_SPLIT)
    return parts, balanced


def _at_low_rank(model: StateSpace, order: int) -> tuple[Parts, Hankel] | None:
    if order >= (width := low_rank_width(model.n_states, max(model.D.shape))):
        return None
    parts, balanced, enough = _balanced_at_low_rank(model, width)
    return (parts, balanced) if enough else None


def _by_modes(model: StateSpace, order: int) -> tuple[Parts, Hankel] | None:
    A, B, C = map(np.asarray, (model.A, model.B, model.C))
    if len(A) < _FEW_STATES or not all(np.isfinite(M).all() for M in (A, B, C)):
        return None
    with one_thread() if len(A) <= _MODES_FIRST else nullcontext():
        found = modal_roots(A, B, C, model.dt == 0)
    if found is None:
        return None
    parts, balanced, sound = _balanced_from_roots(found[0], list(found[1:]))
    return (parts, balanced) if sound else None


@kernel(optimise=False)
def _balanced_from_roots(stable: Part, roots: list[Array]) -> tuple[Parts, Hankel, Bool[Array, ""]]:
    none = Part(stable.A[:0, :0], stable.lift[:, :0], stable.project[:0])
    found = hankel(*(Factored(root, root @ root.T) for root in roots))
    return Parts(none, stable), found, _overlap(*roots) & all_finite(found.values)


def _overlap(*roots: Float[Array, "n _"]) -> Bool[Array, ""]:
    """Doubled roots err state by state, and quick ones overall. That shows if they barely meet."""
    reach, see = (jnp.linalg.norm(root, axis=1) for root in roots)
    return 256 * reach @ see >= jnp.linalg.norm(reach) * jnp.linalg.norm(see)


@kernel("width")
def _balanced_at_low_rank(model: StateSpace, width: int) -> tuple[Parts, Hankel, Bool[Array, ""]]:
    """A quick try, for a known model that is well inside the default margin."""
    parts = split(model, 0)
    A, B, C = parts.stable.A, parts.stable.project @ model.B, model.C @ parts.stable.lift
    if model.dt == 0:
        A, M = cayley(A)
        B, C = M @ B, C @ M
    sides = reachable_subspaces(A, (B, C.T), width)
    roots = [side.basis @ side.root for side in sides]
    found = hankel(*(Factored(root, root @ root.T) for root in roots))
    values = jnp.pad(found.values, (0, len(A) - width))
    enough = sides[0].complete & sides[1].complete & _overlap(*roots)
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
