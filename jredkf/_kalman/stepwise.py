"""The means of a stretch of steps, once its gains are known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.covariance import Factored
from .._linalg.matrices import applied, epsilon, nonzero, product
from .._model.noise import noise_terms
from .._model.statespace import StateSpace, derived
from .._model.varying import Changes, each_step
from .step import Gains, Transition

WIDE = 64  # states, from which a batch's stored means would leave the cache, so none are stored


class Belief(NamedTuple):
    """The distribution of the state before its readings are seen."""

    mean: Float[Array, " n"]
    cov: Factored

    @staticmethod
    def of(mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> "Belief":
        return Belief(mean, Factored(jnp.zeros_like(cov), cov))


class Update(NamedTuple):
    """The terms of a step's measurement update."""

    predicted_mean: Float[Array, "*T n"]
    innovation: Float[Array, "*T p"]
    white: Float[Array, "*T p"]  # the innovation, whitened
    y: Float[Array, "*T p"]  # zero where missing
    u: Float[Array, "*T m"]

    def filtered_mean(self, gains: Gains) -> Float[Array, "*T n"]:
        return self.predicted_mean + applied(gains.filter, self.white)


def log_density(
    C: Float[Array, "p n"],
    R: Float[Array, "p p"],
    gains: Gains,
    update: Update,
    seen: Bool[Array, " p"],
) -> Float[Array, ""]:
    """Of one step's readings. One that was known already adds nothing, unless it disagrees."""
    explained = C @ applied(gains.filter, update.white)
    explained += applied(R, applied(gains.whitener.T, update.white))
    size = abs(update.y) + abs(C) @ abs(update.predicted_mean) + abs(explained)
    # Half the digits of its terms lies far above round-off, and far below any real mismatch.
    disagrees = abs(update.innovation - explained) > epsilon(C) ** 0.5 * size
    impossible = (seen & (gains.precisions == 0) & disagrees).any()
    return log_scale(gains) - jnp.sum(update.white**2) / 2 - jnp.where(impossible, jnp.inf, 0)


def log_scale(gains: Gains) -> Float[Array, "*T"]:
    """The log of the Gaussian's normalising constant, over the sensors used."""
    return jnp.sum(jnp.log(nonzero(gains.precisions / (2 * jnp.pi) ** 0.5)), axis=-1)


def transitions(model: StateSpace, changes: Changes) -> Transition:
    """One for a constant model, and otherwise one for each step."""
    return each_step(Transition.of, model, changes) if changes else Transition.of(model)


def advance_mean(
    model: StateSpace, gains: Gains, x: Float[Array, " n"], w: Float[Array, " p+m"]
) -> tuple[Float[Array, " n"], Update]:
    """The next predicted mean, from w = [y, u] with zero for a missing reading."""
    y, u = w[: model.n_outputs], w[model.n_outputs :]
    innovation = y - x @ model.C.T - u @ model.D.T  # with x first, vmap transposes no batch
    white = applied(gains.whitener, innovation)
    following = x @ model.A.T + u @ model.B.T + applied(gains.predictor, white)
    return following, Update(x, innovation, white, y, u)


def advance_means(
    model: StateSpace,
    changes: Changes,
    gains: Gains,
    x: Float[Array, " n"],
    w: Float[Array, "T p+m"],
) -> tuple[Float[Array, "T n"], Update]:
    """`advance_mean` over many steps. Only the state's own path is left to be sequential."""
    p = model.n_outputs

    def step(x: Array, item: tuple[Changes, Array, Array]) -> tuple[Array, Array]:
        changed, into, w = item
        now = derived(model, **changed)
        moved = applied(jnp.vstack([now.C, now.A]), x)
        x = moved[p:] + applied(into, jnp.concatenate([w[:p] - moved[:p], w[p:]]))
        return x, x

    def into_state(now: StateSpace, gains: Gains) -> Array:
        """From [y - C x, u]."""
        K = product(gains.predictor, gains.whitener)
        return jnp.hstack([K, now.B - product(K, now.D)])

    _, after = jax.lax.scan(step, x, (changes, each_step(into_state, model, changes, gains), w))
    _, updates = each_step(advance_mean, model, changes, gains, jnp.vstack([x, after[:-1]]), w)
    return after, updates


def record_means(
    model: StateSpace,
    changes: Changes,
    gains: Gains,
    x: Float[Array, " n"],
    chunk: tuple[Float[Array, "T p+m"], Bool[Array, "T p"], Int[Array, ""]],
    record: Callable[[Gains, Update], Any],
) -> tuple[Float[Array, " n"], Any, Float[Array, " T"]]:
    """The mean after the steps that count, and each step's record and log density."""
    w, seen, steps = chunk

    def kept(now: StateSpace, gains: Gains, update: Update, seen: Array) -> tuple[Any, Array]:
        return record(gains, update), log_density(now.C, noise_terms(now)[1], gains, update, seen)

    if len(x) < WIDE:
        after, updates = advance_means(model, changes, gains, x, w)
        records, densities = each_step(kept, model, changes, gains, updates, seen)
        return after[steps - 1], records, densities

    def step(x: Array, item: tuple) -> tuple[Array, Any]:
        changed, gains, w, seen, counts = item
        now = derived(model, **changed)
        following, update = advance_mean(now, gains, x, w)
        return jnp.where(counts, following, x), kept(now, gains, update, seen)

    items = changes, gains, w, seen, jnp.arange(len(w)) < steps
    x, (records, densities) = jax.lax.scan(step, x, items)
    return x, records, densities
