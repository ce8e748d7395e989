"""The exact diffuse prior, by way of a proper one (after de Jong, 1991).

Write the unknown part of the start as `units` times δ, give δ the prior N(0, I), and carry it as
constant states. The ordinary filter or smoother then gives the joint posterior of x and δ, from
which δ's prior is divided out again. That is exact for any units: they only set the round-off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.matrices import diag, epsilon, identity_like, nonzero, row_dots, symmetric
from .._linalg.units import completed
from .._model.plant import Changes, Plant, Readout
from .._model.statespace import StateSpace, derived, diffuse_states
from .._runtime.kernel import kernel
from .run import Results
from .step import Belief

Units = Float[Array, " d"]


@kernel(optimise=False)
def augmented(plant: Plant, typical: Changes, units: Units | None) -> tuple[Plant, Units]:
    """The plant of [x; δ], and the units, which are worked out from a `typical` row unless given.

    Its targets are the plant's own, and then all of [x; δ] unless those are every state.
    """
    model, (L, D, with_sensors, noise_var) = plant
    N = identity_like(model.A)[:, np.array(diffuse_states(model))]
    n, d = N.shape
    units = _units(*jax.lax.stop_gradient((model, typical))) @ N if units is None else units
    factor = jnp.vstack([N * units, identity_like(N.T)])
    assert model.P0 is not None
    larger = derived(
        model,
        A=jax.scipy.linalg.block_diag(model.A, identity_like(N.T) * (model.dt > 0)),
        B=jnp.pad(model.B, ((0, d), (0, 0))),
        C=jnp.pad(model.C, ((0, 0), (0, d))),
        G=jnp.pad(model.G, ((0, d), (0, 0))),
        x0=jnp.pad(model.x0, (0, d)),
        P0=jnp.pad(jnp.where(jnp.isinf(model.P0), 0, model.P0), (0, d)) + factor @ factor.T,
    )
    if L is None:
        return Plant(larger), units
    L = jnp.vstack([jnp.pad(L, ((0, 0), (0, d))), identity_like(larger.A)])
    others = jax.tree.map(
        lambda M: jnp.concatenate([M, jnp.zeros((n + d, *M.shape[1:]), M.dtype)]),
        (D, with_sensors, noise_var),
    )
    return Plant(larger, Readout(L, *others)), units


def _units(model: StateSpace, typical: Changes) -> Float[Array, " n"]:
    """A quarter of the digits wider, in variance, than what the clearest reading would leave."""
    A, _, C, _, Q, R, _ = Plant(model).at(typical)
    noise = jnp.sqrt(nonzero(diag(R) + abs(row_dots(C @ Q, C))))
    # Growth says nothing of the first readings. This measure of it holds in any units.
    power = jnp.linalg.matrix_power(A, 8)
    A = A / jnp.maximum(jnp.sum(abs(power * power.T)) / len(power), 1) ** (1 / 16)

    def later(C: Array, _: None) -> tuple[Array, Array]:
        return C @ A, abs(C).max(axis=0, initial=0)

    clearest = jax.lax.scan(later, C / noise[:, None], length=len(A))[1].max(axis=0)
    # A state that is never seen must still start far wider than its noise, to count as unbounded.
    assert model.P0 is not None
    own = diag(Q + jnp.where(jnp.isinf(model.P0), 0, model.P0))
    sizes = jnp.where(clearest > 0, 1 / nonzero(clearest), jnp.sqrt(abs(own)))
    return epsilon(A) ** -0.125 * nonzero(completed(sizes, A))


class Correction(NamedTuple):
    """What dividing out δ's prior does to any z, in terms of cov(z, δ)."""

    shift: Float[Array, " d"]  # the mean gains cov(z, δ) times this
    extra_cov: Float[Array, "d d"]  # and the covariance this, with cov(z, δ) on either side
    unbounded: Float[Array, "d d"]  # projects onto the directions of which nothing has been read
    log_likelihood: Float[Array, ""]

    @staticmethod
    def of(mean: Float[Array, " d"], cov: Float[Array, "d d"], units: Units) -> "Correction":
        same, eps = identity_like(cov), epsilon(cov)
        learnt, directions = jnp.linalg.eigh(jax.lax.stop_gradient(same - cov))
        # Below this, dividing by what was learnt would leave under a third of the digits.
        unbounded = directions * (learnt < eps**0.7) @ directions.T
        bounded, definite = same - unbounded, same - cov + unbounded
        extra_cov = symmetric(bounded @ jnp.linalg.solve(definite, bounded))
        shift = extra_cov @ mean
        # What is unbounded stays nearest to x0, in the states' own units.
        weights = unbounded * (units / units.max()) ** 2
        idle = jnp.linalg.solve(weights @ unbounded + bounded + eps * same, weights @ shift)
        volume = jnp.where(
            unbounded.any(),
            jnp.linalg.slogdet(bounded * (units.min() / units) ** 2 @ bounded + unbounded)[1]
            - 2 * jnp.trace(bounded) * jnp.log(units.min()),
            -2 * jnp.log(units).sum(),
        )
        gained = mean @ shift - jnp.linalg.slogdet(definite)[1] - volume
        return Correction(shift - unbounded @ idle, extra_cov, unbounded, gained / 2)

    def moments(self, found: Results, q: int, full_cov: bool) -> Results:
        """Of the first q targets, from one row of the augmented results."""
        cross, var = found["cov"][:q, -len(self.shift) :], found["var"][:q]
        loose, size = cross @ self.unbounded, epsilon(var) ** 0.25 * jnp.sqrt(abs(var))
        var += row_dots(cross @ self.extra_cov, cross)
        moments = {
            "mean": found["mean"][:q] + cross @ self.shift,
            "var": jnp.where(row_dots(loose, loose) > size**2, jnp.inf, var),
        }
        if full_cov:
            shared, cov = loose @ loose.T, found["cov"][:q, :q] + cross @ self.extra_cov @ cross.T
            infinite = abs(shared) > jnp.outer(size, size)
            moments["cov"] = jnp.where(infinite, jnp.copysign(jnp.inf, shared), cov)
        return moments


@kernel(optimise=False)
def divided_out(belief: Belief, units: Units) -> tuple[Belief, Correction]:
    """The belief about x alone, which is valid if nothing is left unbounded."""
    (mean, (_, P)), n = belief, len(belief.mean) - len(units)
    correction, cross = Correction.of(mean[n:], P[n:, n:], units), P[:n, n:]
    cov = symmetric(P[:n, :n] + cross @ correction.extra_cov @ cross.T)
    return Belief.of(mean[:n] + cross @ correction.shift, cov), correction


@kernel("q", "full_cov")
def filtered_rows(
    larger: Plant, units: Units, found: Results, changes: Changes, *, q: int, full_cov: bool
) -> Results:
    """The first q targets' moments, from the augmented filter's rows."""
    d, n = len(units), larger.model.n_states

    def corrected(row: tuple[Results, Changes]) -> Results:
        found, changes = row
        mean, predicted = found["mean"], found["predicted_mean"]
        cross, earlier = found["cov"][:, -d:], found["predicted_cov"][:, -d:]
        moved = earlier @ Correction.of(predicted[-d:], earlier[-d:], units).shift
        return Correction.of(mean[-d:], cross[-d:], units).moments(found, q, full_cov) | {
            "predicted_mean": (predicted + moved)[:q],
            "innovation": found["innovation"] - larger.at(changes).C @ moved[-n:],
        }

    return jax.lax.map(corrected, (found, changes))  # not vmap: see docs/architecture.md, Deadlocks


@kernel("q", "full_cov")
def smoothed_rows(units: Units, found: Results, last: Results, q: int, full_cov: bool) -> Results:
    """Every row holds δ, but the `last` has it from the filter alone, with less round-off."""
    d = len(units)
    correction = Correction.of(last["mean"][-d:], last["cov"][-d:, -d:], units)
    return jax.vmap(lambda row: correction.moments(row, q, full_cov))(found)


@kernel(optimise=False)
def centred(belief: Belief, centre: Float[Array, " d"]) -> Belief:
    """The belief, had δ's prior mean been `centre`. δ then counts from there."""
    d, centre = len(centre), jax.lax.stop_gradient(centre)
    return belief._replace(
        mean=(belief.mean + belief.cov.cov[:, -d:] @ centre).at[-d:].add(-centre)
    )


@kernel(optimise=False)
def widely_started(model: StateSpace, last: Belief, units: Units) -> StateSpace:
    """With a finite prior: very wide, about the start that the augmented filter has found."""
    unknown, shift = np.array(diffuse_states(model)), divided_out(last, units)[1].shift
    assert model.P0 is not None
    P0 = model.P0.at[unknown, unknown].set(units**2 * epsilon(units) ** -0.25)
    return derived(model, x0=model.x0.at[unknown].add(units * shift), P0=P0)
