"""Condensing a dense model. docs/condensing.md has the reasoning.

separate        the unstable modes, which are kept whole, from the stable ones
drop_unused     the directions that are never seen, or never reached: exact, and cheap
shrink          by balancing from all that moves the states to all that is wanted of them
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.balancing import balancing_bases, hankel
from .._linalg.coordinates import Part
from .._linalg.covariance import Factored, covariance_root
from .._linalg.doubling import cayley, solve_stein, stable_lyapunov
from .._linalg.gramian import (
    are_resolved,
    gramian,
    low_rank_width,
    reachable_subspaces,
    unit_columns,
)
from .._linalg.matrices import epsilon, identity_like, nonzero, one_norm, row_dots
from .._model.noise import (
    UNSOUND,
    is_sound,
    noise_maps,
    noise_terms,
    state_noise,
    with_noise_on_states,
)
from .._model.statespace import StateSpace, derived, diffuse_states, first_states, restricted
from .._reduction.parts import NO_SPLIT, split, unstable_count
from .._runtime.kernel import kernel
from .._runtime.records import record
from .._runtime.tracing import identity, is_outermost, on_device, on_host, require
from .._runtime.transforms import all_finite, nan_unless

_WORTH_COMPILING = (
    96  # states; below this, a long log at full order takes less than condensing's first call
)
_BUCKET = 16  # orders are rounded up to a multiple of this, so that few shapes are compiled


@record
class _Projected:
    model: StateSpace
    targets: Float[Array, "q r"]  # the plant's targets, from the small model's states
    error: Float[Array, ""]  # what was lost, in deviations of the sensors and of the estimates
    project: Float[Array, "r n"]  # the small model's state is project @ x
    lift: Float[Array, "n r"]  # as far as the sensors and targets can tell, x is lift @ that state

    @property
    def order(self) -> int:
        """The number of states."""
        return self.model.n_states


@record
class Condensed(_Projected):
    """A small model whose sensors and targets are distributed as a large plant's are.

    The targets are `targets @ state + feedthrough @ u`. That last term is zero unless a target is
    a constrained unknown of a sparse model, and follows an input at once.
    """

    feedthrough: Float[Array, "q m"]

    def __repr__(self) -> str:
        if not hasattr(self.lift, "shape"):
            return object.__repr__(self)
        return f"Condensed({self.order} of {self.lift.shape[-2]:,} states, error={self.error})"


@record
class Separated(_Projected):
    """In well-conditioned coordinates, where A is block diagonal with the unstable modes first."""

    unstable: int = dataclasses.field(metadata={"static": True})

    def changed_to(self, part: Part) -> "Separated":
        """With the stable states replaced by those of `part`, and the unstable ones kept."""
        k, model = self.unstable, self.model
        same = jnp.eye(k, dtype=part.A.dtype)
        A, T, W = map(jax.scipy.linalg.block_diag, (model.A[:k, :k], same, same), part)
        small = restricted(model, Part(A, T, W))
        return Separated(small, self.targets @ T, self.error, W @ self.project, self.lift @ T, k)


def default_tol(model: StateSpace) -> float:
    """Far below any statistical error, and well above round-off."""
    return 1e-6 if epsilon(model.A) < 1e-10 else 1e-2


def separate(model: StateSpace, targets: Float[Array, "q n"], unstable: int) -> Separated:
    """The whole model, with its `unstable` least stable modes set apart."""
    whole, sound, separated = _separate(model, targets, unstable)
    require(sound, UNSOUND)
    require(separated, NO_SPLIT)
    return whole


@kernel("unstable", optimise=False)
def _separate(
    model: StateSpace, targets: Float[Array, "q n"], unstable: int
) -> tuple[Separated, Bool[Array, ""], Bool[Array, ""]]:
    part, sound = split(model, unstable, noisy=True).joined(), is_sound(model)
    whole = Separated(
        nan_unless(sound, restricted(model, part)),
        targets @ part.lift,
        jnp.zeros((), part.A.dtype),
        part.project,
        part.lift,
        unstable,
    )
    return whole, sound, all_finite(part)


def drop_unused(plant: Separated, min_order: int = 0) -> Separated:
    """Without the directions that no output sees or, failing that, that no source reaches.

    This pays in a large model with few outputs or few sources. Any other comes back as it is, as
    does one that would be left with under `min_order` states, or whose values are not known.
    """
    model, stable = plant.model, plant.order - plant.unstable
    if not is_outermost(plant):
        return plant
    has_prior = model.P0 is not None and bool(np.asarray(model.P0).any())
    ports = {
        "outputs": model.n_outputs + len(plant.targets),
        "sources": model.G.shape[1] + model.n_inputs + has_prior * stable,
    }
    for side, count in ports.items():
        width = low_rank_width(stable, count)
        if width and min_order <= plant.unstable + width:
            smaller, exact = _within_subspace(plant, side, width)
            if exact:
                return smaller
    return plant


@kernel("side", "width", optimise=False)
def _within_subspace(plant: Separated, side: str, width: int) -> tuple[Separated, Bool[Array, ""]]:
    model, s = plant.model, slice(plant.unstable, None)
    A, outputs = model.A[s, s] if model.dt else cayley(model.A[s, s])[0], output_rows(plant)
    sources = jnp.hstack([model.G, model.B, model.x0[:, None]])[s]
    A, ports = (A.T, outputs.T) if side == "outputs" else (A, sources)
    (found,) = reachable_subspaces(A, (unit_columns(ports),), width)
    V = found.basis
    smaller = plant.changed_to(Part(V.T @ model.A[s, s] @ V, V, V.T))

    noise = state_noise(smaller.model)[s, s]
    cov, seen = stable_lyapunov(smaller.model.A[s, s], noise, model.dt == 0), output_rows(smaller)
    resolved = are_resolved(row_dots(seen @ cov, seen), outputs, jnp.trace(cov))
    return smaller, found.complete & resolved


def shrink(
    plant: Separated, tol: float, min_order: int = 0, exact_order: bool = False
) -> Separated:
    """The fewest states, but at least `min_order`, whose error is within `tol`.

    A model that does not shrink, or whose values are not known, comes back as it is.
    """
    plant, ranked, errors = _ranked(plant, min_order)
    order = max(_fewest(plant, errors, tol), min_order)
    order = order if exact_order else _bucket(order)
    return plant if order >= plant.order else on_device(_first_of(ranked, order, errors))


def _ranked(plant: Separated, min_order: int) -> tuple[Separated, Separated, Any]:
    """The plant less what is unused, that balanced, and the error at each order of that."""
    if not is_outermost(plant) or plant.order == plant.unstable:
        return plant, plant, np.zeros(0)
    plant = drop_unused(plant, min_order)
    ranked, errors = on_host(balanced(plant))
    return plant, ranked, ranked.error + errors


def _fewest(plant: Separated, errors: Any, tol: float) -> int:
    enough = np.flatnonzero(errors <= tol)
    return max(plant.unstable + int(enough[0]), 1) if len(enough) else plant.order


def _bucket(order: int) -> int:
    return -(-order // _BUCKET) * _BUCKET


@kernel(optimise=False)
def balanced(plant: Separated) -> tuple[Separated, Float[Array, " stable+1"]]:
    """With the stable states ranked by what they matter, and the error of keeping 0, 1, 2, ..."""
    # A weak state's variance would drown in the round-off of W Q W', so roots are carried over.
    plant = dataclasses.replace(plant, model=_with_white_noise(plant.model))
    noise = (
        plant.model.G @ covariance_root(noise_terms(plant.model)[0])
        if plant.model.G.shape[1] <= _BUCKET
        else plant.model.G
    )
    prior = None if plant.model.P0 is None else covariance_root(plant.model.P0)
    found, s = hankel(*weighted_gramians(plant, noise, prior)), slice(plant.unstable, None)
    T, W = balancing_bases(found, found.significant)
    A = W @ plant.model.A[s, s] @ T
    if plant.model.dt == 0:  # states below round-off are idle, and must still be stable
        A -= jnp.diag(~found.significant) * one_norm(A)
    tails = jnp.append(jnp.cumsum(found.values[::-1])[::-1], 0)
    ranked = plant.changed_to(Part(A, T, W))
    if prior is not None:
        prior = jnp.vstack([prior[: plant.unstable], W @ prior[s]])
        ranked = dataclasses.replace(ranked, model=derived(ranked.model, P0=prior @ prior.T))
    return ranked, 2 * tails + found.round_off


def _with_white_noise(model: StateSpace) -> StateSpace:
    """With Q = I, unless the noise has so few channels that they are worth keeping as given."""
    if model.G.shape[1] <= _BUCKET:
        return model
    wide = model.G.shape[1] > model.n_states
    into_states, into_sensors = noise_maps(with_noise_on_states(model) if wide else model)
    return derived(model, G=into_states, Q=identity_like(into_states.T), S=into_sensors.T)


def _first_of(ranked: Separated, order: int, errors: Float[Array, " stable+1"]) -> Separated:
    """The leading states. Noise of more channels than there are states is folded into Q."""
    model, first = first_states(ranked.model, order), slice(order)
    if model.G.shape[1] > order:
        Q, same = model.G @ noise_terms(model)[0] @ model.G.T, identity(order, model.A)
        model = derived(model, G=same, Q=(Q + Q.T) / 2, S=model.G @ model.S)
    targets, project, lift = ranked.targets[:, first], ranked.project[first], ranked.lift[:, first]
    return Separated(
        model, targets, errors[order - ranked.unstable], project, lift, ranked.unstable
    )


def may_shrink(model: StateSpace, targets: int) -> bool:
    """Whether trying is likely to pay. Small models are quick anyway, and no state can go if all
    are both wanted and excited.
    """
    n = model.n_states
    if epsilon(model.A) > 1e-10:  # float32 has too few digits for an input of unknown size
        return False
    excited = model.G.shape[1] > n / 2 or model.P0 is not None and np.asarray(model.P0).any()
    return n > 1.5 * _BUCKET and not (excited and targets > n / 2)


def condensed_if_it_pays(model: StateSpace, targets: Any) -> Separated | None:
    """For work that the model itself could do, so None if anything stands in the way."""
    if not (is_outermost((model, targets)) and model.n_states >= _WORTH_COMPILING):
        return None
    if diffuse_states(model) or not may_shrink(model, len(targets)):
        return None
    whole, sound, separated = _separate(
        model, targets, unstable_count(model, None, None, quiet=True)
    )
    small = shrink(whole, default_tol(model)) if sound and separated else whole
    return small if small.order < whole.order else None


def shrink_if_it_pays(plant: Separated, min_order: int = 0) -> tuple[Separated, Separated]:
    """At the default tolerance. Also with the states that only fill a bucket made idle, so that
    exported code can leave them out.
    """
    if not (is_outermost(plant) and may_shrink(plant.model, len(plant.targets))):
        return plant, plant
    plant, ranked, errors = _ranked(plant, min_order)
    fewest = _fewest(plant, errors, default_tol(plant.model))
    if fewest >= plant.order:
        return plant, plant
    small = _first_of(ranked, min(_bucket(max(fewest, min_order)), plant.order), errors)
    used: Any = np.diag(np.arange(small.order) < fewest).astype(errors.dtype)
    model = restricted(small.model, Part(used @ small.model.A @ used, used, used))
    lean = dataclasses.replace(small, model=model, targets=small.targets @ used)
    return on_device(small) if small.order < plant.order else plant, on_device(lean)


def output_rows(plant: Separated) -> Float[Array, "p+q stable"]:
    """The sensors and targets, as they see the stable states."""
    return jnp.vstack([plant.model.C, plant.targets])[:, plant.unstable :]


def weighted_gramians(
    plant: Separated, noise: Float[Array, "n g"], prior: Float[Array, "n n"] | None
) -> tuple[Factored, Factored]:
    """Of the stable states, such that a response of 1 is as large as an output's own error.

    `noise` and `prior` are roots of G Q G' and of P0.
    """
    model, stable = plant.model, slice(plant.unstable, None)
    A, B, outputs = model.A[stable, stable], model.B[stable], output_rows(plant)
    noise, start = noise[stable], model.x0[stable, None]
    prior = 0 * start if prior is None else prior[stable]
    if model.dt == 0:
        # The same Gramians in discrete time. Readings may come as fast as the model moves.
        speed = one_norm(A)
        A, M = cayley(A)
        B, noise, prior, start = (M @ sources for sources in (B, noise, prior, start))
        prior, start = prior * jnp.sqrt(speed), start * jnp.sqrt(speed)

    units = _output_units(model, A, outputs, [noise, prior, jnp.hstack([start, B])])
    outputs = outputs * ((units > 0) / nonzero(units))[:, None]
    seen = gramian(A.T, (outputs if model.dt else outputs @ M * jnp.sqrt(speed)).T)
    # No size is known for an input. It is taken to move the outputs a quarter of the digits more
    # than their error: 8,000 times, in float64.
    effects = jnp.linalg.norm(seen.root.T @ B, axis=0)
    inputs = B * epsilon(A) ** -0.25 / nonzero(effects)
    return gramian(A, jnp.hstack([noise, prior, start, inputs])), seen


def _output_units(
    model: StateSpace,
    A: Float[Array, "n n"],
    outputs: Float[Array, "p+q n"],
    sources: list[Float[Array, "n _"]],
) -> Float[Array, " p+q"]:
    """A sensor's unit is its noise. A target is taken to be known as well, for its size, as the
    clearest sensor knows its own signal.

    An output's size is its deviation under the first of the `sources` that reaches it.
    """
    covs = jax.vmap(lambda X: solve_stein(A, None, X))(jnp.stack([M @ M.T for M in sources]))
    by_source = jnp.sqrt(abs(row_dots(outputs @ covs, outputs)))
    sizes = jnp.take_along_axis(by_source, (by_source > 0).argmax(axis=0)[None], axis=0)[0]
    R, p = noise_terms(model)[1], model.n_outputs
    # Given the other sensors' noise. An exact sensor counts as good to a quarter of the digits.
    noise = jnp.nan_to_num(jnp.diag(jnp.linalg.inv(R)) ** -0.5, posinf=0)
    sensors = jnp.maximum(noise, epsilon(A) ** 0.25 * sizes[:p])
    signal_to_noise = jnp.max(sizes[:p] / nonzero(sensors), initial=1)
    return jnp.concatenate([sensors, sizes[p:] / signal_to_noise])
