"""Balanced reduction of any linear model (Arif et al., 2017 and 2019)."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.balancing import Hankel
from .._linalg.matrices import diag, epsilon, identity_like, one_norm
from .._linalg.spectrum import eigenvalues
from .._model.arguments import as_count, as_counts, as_level, check_choice
from .._model.checks import check_model, check_proper
from .._model.names import named, names_of
from .._model.statespace import StateSpace, first_states
from .._runtime.batches import safe_vmap
from .._runtime.kernel import kernel
from .._runtime.records import member, record
from .._runtime.terminal import aligned
from .._runtime.tracing import is_concrete, require
from .._runtime.transforms import all_finite, nan_unless, redone
from .hankel import balanced_parts
from .parts import Parts, check_order, equilibrium_gain
from .projection import Bases, projected, projection

_METHODS = ("truncation", "spa")


@record
class Reduction:
    """A reduced model. In a batch from `reduction_sweep`, `[i]` takes one out."""

    model: StateSpace
    hsv: Float[Array, " stable"]  # of the full model's stable part
    error_bound: Float[Array, ""]  # on the H-infinity norm of the difference
    project: Float[Array, "r n"]  # the reduced state is project @ x
    lift: Float[Array, "n r"]  # x is about lift @ the reduced state
    _order: Int[Array, ""]

    def __getitem__(self, index: int) -> "Reduction":
        if self._order.ndim == 0:
            raise TypeError("This is one reduction, not a batch.")
        return member(self, index, lambda one: one._first_states(int(one._order)))

    def summary(self) -> str:
        """The order, the bound, and the Hankel singular values on either side of the cut."""
        if self._order.ndim:
            return "\n\n".join(self[index].summary() for index in range(len(self._order)))
        (n, r), values = self.lift.shape, np.asarray(self.hsv)
        tails = 2 * np.cumsum(values[::-1])[::-1]  # the bound at each cut
        sides = np.split(values, [min(r, np.sum(tails > float(self.error_bound) * (1 + 1e-5)))])
        kept, dropped = (
            ", ".join(f"{v:.3g}" for v in side) for side in (sides[0][-4:], sides[1][:4])
        )
        return aligned(
            {
                "order": f"{r} of {n:,} states",
                "error": f"at most {float(self.error_bound):.4g} at any frequency",
                "last Hankel values kept": kept or "none",
                "first ones dropped": dropped or "none",
            }
        )

    def _first_states(self, r: int) -> "Reduction":
        model, project, lift = first_states(self.model, r), self.project[:r], self.lift[:, :r]
        return Reduction(model, self.hsv, self.error_bound, project, lift, self._order)


def reduce(
    model: StateSpace,
    order: int | None = None,
    *,
    tol: float | None = None,
    method: str = "truncation",
    unstable: int | None = None,
    margin: float | None = None,
) -> Reduction:
    """Reduce a discrete or continuous model, keeping its unstable modes whole.

    Args:
        order: The number of states to keep, unstable modes included. Those beyond the
            minimal order are idle: stable, undriven and unseen.
        tol: Instead, take the smallest order whose `error_bound` is at most this.
        method: "truncation" is best at high frequencies. "spa" (singular perturbation) is
            best at low ones, and keeps the DC gain.
        unstable: The number of modes kept whole. Counted from the poles if A is known;
            under a transform it must be given unless it is zero.
        margin: How near the stability boundary a pole counts as unstable: a distance from
            the unit circle, or a decay rate in continuous time.
    """
    if (order is None) == (tol is None):
        raise ValueError("Give either order or tol.")
    _check(model, method)
    order = None if order is None else as_count("order", order, 0, model.n_states)
    parts, balanced = balanced_parts(model, unstable, margin, order or 0)
    if order is None:
        order = len(parts.unstable.A) + _stable_order(balanced, as_level("tol", tol))
    check_order(order, len(parts.unstable.A))
    found, sound = _reduce(model, parts, balanced, order, order, method)
    if tol is not None and is_concrete(sound) and not sound:
        return reduce(
            model,
            order + _tied_after(balanced, order - len(parts.unstable.A)),
            method=method,
            unstable=len(parts.unstable.A),
        )
    require(sound, _no_stable_cut(order))
    return dataclasses.replace(found, model=named(found.model, names_of(model).ports))


def reduction_sweep(
    model: StateSpace,
    orders: Iterable[int],
    *,
    method: str = "truncation",
    unstable: int | None = None,
    margin: float | None = None,
) -> Reduction:
    """`reduce` at several orders from one balancing, as a batch padded with idle states."""
    _check(model, method)
    orders = as_counts("orders", orders, 0, model.n_states)
    parts, balanced = balanced_parts(model, unstable, margin, max(orders))
    check_order(min(orders), len(parts.unstable.A))
    found, sound = _reduce_each(
        model, parts, balanced, jax.device_put(np.array(orders)), max(orders), method
    )
    if is_concrete(sound):
        for order in np.array(orders)[~np.asarray(sound)]:
            warnings.warn(f"{_no_stable_cut(order)} That member of the sweep is NaN.", stacklevel=2)
    return found


def balance(
    model: StateSpace, *, unstable: int | None = None, margin: float | None = None
) -> StateSpace:
    """The same model in coordinates where both Gramians are diag(hsv).

    Unstable modes come first and are not balanced. Redundant states come last and are idle.
    """
    check_model(model)
    return reduce(model, model.n_states, unstable=unstable, margin=margin).model


def _check(model: Any, method: str) -> None:
    check_model(model)
    check_proper(model)
    check_choice("method", method, _METHODS)
    if not model.n_inputs and model.Q is None:
        raise ValueError(
            "The model has neither inputs B nor noise Q, so no state matters more than another."
        )


def _no_stable_cut(order: int) -> str:
    return (
        f"order={order} cuts between equal Hankel singular values, and leaves a pole on the "
        "stability boundary or at infinity. Keep all of the equal values, or none."
    )


def _is_tie(kept: Any, dropped: Any) -> Any:
    """The pole that a gap leaves can be as near the boundary as the gap's square."""
    return kept - dropped <= epsilon(kept) ** (1 / 3) * kept


def _tied_after(balanced: Hankel, kept: int) -> int:
    values = np.asarray(balanced.values)
    return int(np.sum(_is_tie(values[kept - 1], values[kept:])))


def _stable_order(balanced: Hankel, tol: float) -> int:
    if not is_concrete(balanced):
        raise ValueError("tol chooses a shape, so under jit, vmap or grad give order instead.")
    bounds = 2 * np.cumsum(np.asarray(balanced.values)[::-1])[::-1]
    useful = int(np.sum(np.asarray(balanced.significant)))
    if tol < balanced.round_off:
        warnings.warn(
            f"tol={tol:g} is below the round-off of this model in {bounds.dtype}, about "
            f"{balanced.round_off:.1g}. The error may be that large.",
            stacklevel=3,
        )
    return min(int(np.sum(bounds > tol)), useful) if tol >= balanced.round_off else useful


@kernel("size", "method")
def _reduce(
    model: StateSpace, parts: Parts, balanced: Hankel, order: Any, size: int, method: str
) -> tuple[Reduction, Bool[Array, ""]]:
    """Also whether the cut is sound."""
    k = len(parts.unstable.A)
    bases = Bases.of(balanced, order - k, size - k)
    via = projection(parts, bases, method == "spa", model.dt == 0)
    kept = jnp.pad(bases.kept, (0, model.n_states - size))
    bound = 2 * jnp.sum(balanced.values * ~kept)
    fields = (projected(model, via), balanced.values, bound, via.project, via.lift)
    sound = jnp.array(True)
    if size > k:
        # Balanced reduction keeps stability only across a gap (Pernebo and Silverman, 1982).
        last, following = jnp.append(balanced.values, 0)[order - k + jnp.arange(-1, 1)]
        tied = (order > k) & (following > balanced.round_off) & _is_tie(last, following)
        frozen = jax.lax.stop_gradient((parts.stable.A, bases))
        sound = redone(tied, lambda: _stays_stable(*frozen, method == "spa", model.dt == 0), sound)
    return Reduction(*nan_unless(all_finite(fields) & sound, fields), jnp.asarray(order)), sound


def _stays_stable(
    A: Float[Array, "n n"], bases: Bases, residualise: bool, continuous: bool
) -> Bool[Array, ""]:
    """Whether every reduced pole keeps half its digits clear of the boundary, and of infinity."""
    if residualise:  # the truncation of a continuous system, whose zero is the model's infinity
        A = identity_like(A) * (not continuous) / 2 - equilibrium_gain(A, continuous)
    continuous = continuous or residualise

    def slowest_decay(M: Array) -> Array:
        return (-eigenvalues(M).real if continuous else 1 - abs(eigenvalues(M))).min()

    idle = diag(~bases.kept) * continuous * one_norm(A)
    return slowest_decay(bases.W @ A @ bases.T - idle) > epsilon(A) ** 0.5 * slowest_decay(A)


@kernel("size", "method")
def _reduce_each(
    model: StateSpace,
    parts: Parts,
    balanced: Hankel,
    orders: Int[Array, " k"],
    size: int,
    method: str,
) -> tuple[Reduction, Bool[Array, " k"]]:
    return safe_vmap(lambda order: _reduce(model, parts, balanced, order, size, method))(orders)
