"""Noise covariances as functions of free parameters.

Each deviation is scale × sinh(θ). Far from zero that is a logarithm, so a guess that is wrong
by many decades is a few steps away. Near zero it is linear, so a variance of zero is an ordinary
point, and not the end of an endless plateau. The scales come from the data, not from the guess.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._condense.dense import balanced, separate
from .._linalg.coordinates import Part
from .._linalg.covariance import compress, covariance_factor
from .._linalg.matrices import diag, identity_like, nonzero, symmetric
from .._linalg.recurrence import System, response_to
from .._model.noise import noise_terms
from .._model.plant import INTERVAL, Changes
from .._model.statespace import StateSpace, derived, restricted
from .._model.varying import typical_model, with_changes
from .._runtime.kernel import kernel
from .._runtime.records import record, static
from .search import Objective

_HORIZON = 16  # steps over which a noise may take to show in the sensors
_DECADES = (-8, -6, -4, -3, -2, -1, 0, 1, 2, 4)  # of process noise, about its scale


@record
class Block:
    """Q or R. "scale" and "diag" keep the given correlations."""

    given: Float[Array, "g g"]
    pattern: Float[Array, "g g"]  # a triangular factor of the given correlations
    scales: Float[Array, " g"]  # deviations that would explain the readings
    floor: Float[Array, " g"]
    kind: str | None = static()

    @staticmethod
    def of(given: Array, typical: Array, floor: Array, kind: str | None) -> "Block":
        """`typical` holds deviations, and zero where the data suggest none."""
        own = jnp.sqrt(diag(given))
        correlation = given / jnp.outer(nonzero(own), nonzero(own)) + diag(own == 0)
        scales = jnp.where(typical > 0, typical, nonzero(own))
        if kind == "scale":
            shape = jnp.where(own.any(), own, 1)
            scales = shape / nonzero(jnp.max(jnp.where(typical > 0, shape / nonzero(typical), 0)))
        pattern = compress(jnp.hstack([covariance_factor(correlation), 0 * given]))
        return Block(given, pattern, scales, floor, kind)

    @property
    def size(self) -> int:
        g = len(self.given)
        return {None: 0, "scale": 1, "diag": g, "full": g * (g + 1) // 2}[self.kind]

    @property
    def least(self) -> Float[Array, " g"]:
        """The variances at θ = 0."""
        if self.kind == "scale":
            return self.scales**2 * jnp.max(
                self.floor / nonzero(self.scales**2) * (self.scales > 0)
            )
        return self.floor

    def deviations(self, theta: Float[Array, " size"]) -> Float[Array, " g"]:
        """Of any kind but "full"."""
        if self.kind is None:
            return jnp.sqrt(diag(self.given))
        free = self.scales * jnp.sinh(theta)
        floored = jnp.sqrt(nonzero(self.least) + free**2)
        return jnp.where(self.least > 0, floored, jnp.where(free < 0, -free, free))

    def factor(self, theta: Float[Array, " size"]) -> Float[Array, "g g"]:
        if self.kind != "full":
            return self.deviations(theta)[:, None] * self.pattern
        lower = jnp.zeros_like(self.given).at[np.tril_indices(len(self.given))].set(jnp.sinh(theta))
        return self.scales[:, None] * lower

    def growth(self, theta: Float[Array, " size"]) -> Float[Array, " g"]:
        """Of each deviation, from the given one."""
        if self.kind is None:
            return jnp.ones_like(self.scales)
        return self.deviations(theta) / jnp.sqrt(diag(self.given))

    def covariance(self, theta: Float[Array, " size"]) -> Float[Array, "g g"]:
        if self.kind is None:
            return self.given
        factor = self.factor(theta)
        return symmetric(factor @ factor.T) + diag(self.floor) * (self.kind == "full")

    def theta_at(
        self, variances: Float[Array, " g"], pattern: Float[Array, "g g"]
    ) -> Float[Array, " size"]:
        free = jnp.sqrt(jnp.maximum(variances - self.least, 0)) / nonzero(self.scales)
        if self.kind == "full":
            return jnp.arcsinh((free[:, None] * pattern)[np.tril_indices(len(free))])
        return jnp.arcsinh(free.max(keepdims=True) if self.kind == "scale" else free[: self.size])

    @property
    def given_theta(self) -> Float[Array, " size"]:
        return self.theta_at(diag(self.given), self.pattern)

    def typical_theta(self, share: float) -> Float[Array, " size"]:
        return self.theta_at(self.least + share * self.scales**2, identity_like(self.given))


@record
class Levels:
    """Builds a model from θ. The correlation between process and sensor noise stays as given."""

    model: StateSpace
    Q: Block
    R: Block
    coupling: Float[Array, "g p"]
    changes: Changes
    # Of a sparse model's projection: what each entry of its Q adds to [[Q, S], [S', R]].
    parts: Float[Array, "g g r+p r+p"] | None

    def noise(self, theta: Float[Array, " k"]) -> dict[str, Array]:
        of_Q, of_R = theta[: self.Q.size], theta[self.Q.size :]
        S = self.Q.factor(of_Q) @ self.coupling @ self.R.factor(of_R).T
        return {"Q": self.Q.covariance(of_Q), "R": self.R.covariance(of_R), "S": S}

    def __call__(self, theta: Float[Array, " k"]) -> Any:
        noise, changes, r = self.noise(theta), dict(self.changes), self.model.n_states
        if self.parts is not None:
            joint = symmetric(jnp.tensordot(noise["Q"], self.parts))
            noise = {"Q": joint[:r, :r], "S": joint[:r, r:], "R": joint[r:, r:] + noise["R"]}
        # Noise that varies is scaled at every step as it is at the first.
        blocks = {"Q": (self.Q, theta[: self.Q.size]), "R": (self.R, theta[self.Q.size :])}
        for name in changes.keys() & set("QRS"):
            rows, columns = (Block.growth(*blocks[k]) for k in ("QR" if name == "S" else 2 * name))
            changes[name] *= jnp.outer(rows, columns)
        return with_changes(derived(self.model, **noise), changes)

    def starts(self) -> Float[Array, "starts k"]:
        """The given model, and some that the data suggest."""
        given = jnp.concatenate([self.Q.given_theta, self.R.given_theta])
        shares = jnp.array([10.0**decade for decade in _DECADES], given.dtype)
        of_R = self.R.typical_theta(0.5)
        suggested = jax.vmap(lambda share: jnp.concatenate([self.Q.typical_theta(share), of_R]))(
            shares
        )
        return jnp.vstack([given, suggested])


@kernel("kinds")
def levels_for(
    model: StateSpace,
    changes: Changes,
    y: Float[Array, "records T p"],
    kinds: tuple[str | None, ...],
    floors: tuple[Array, ...],
    given: tuple[Array, Array] | None = None,
    parts: Float[Array, "g g r+p r+p"] | None = None,
) -> tuple[Levels, Float[Array, "starts k"]]:
    """With some starts. A sparse model's projection comes with its `given` Q and R, and `parts`.

    A noise's scale is the size at which it would show in the next readings as their roughness does.
    """
    typical, sensors, r = typical_model(model, changes), _roughness(y), model.n_states
    weights = (sensors > 0) / nonzero(sensors)
    weighted = typical.C * weights[:, None]
    seen = jax.lax.scan(lambda C, _: (C @ typical.A, C), weighted, length=_HORIZON)[1]
    if parts is None:
        G = model.G if INTERVAL in changes else typical.G
        squares = jnp.sum((seen @ G) ** 2, axis=(0, 1))
    else:
        alone = jnp.einsum("iiab->iab", parts)
        squares = jnp.einsum("kpa,iab,kpb->i", seen, alone[:, :r, :r], seen)
        squares = abs(squares + jnp.einsum("ipp,p->i", alone[:, r:, r:], weights**2))
    effect = jnp.sqrt(squares * len(squares) * changes.get(INTERVAL, jnp.ones(1, y.dtype)).mean())

    sizes = (effect > 0) / nonzero(effect), sensors
    terms = zip(given or noise_terms(model), sizes, floors, kinds, strict=True)
    Q, R = (Block.of(*each) for each in terms)
    coupling = jnp.zeros((len(effect), len(sensors)), y.dtype)
    if parts is None:
        whiten = [jnp.linalg.pinv(b.pattern) / nonzero(jnp.sqrt(diag(b.given))) for b in (Q, R)]
        coupling = whiten[0] @ model.S @ whiten[1].T
    levels = Levels(model, Q, R, coupling, changes, parts)
    return levels, levels.starts()


def _roughness(y: Float[Array, "records T p"]) -> Float[Array, " p"]:
    """The deviation of white noise that would jump as much from one reading to the next."""
    steps = jnp.arange(y.shape[1])[:, None]
    latest = jax.lax.cummax(jnp.where(jnp.isnan(y), 0, steps), axis=1)
    jumps = y[:, 1:] - jnp.take_along_axis(y, latest[:, :-1], axis=1)
    return jnp.sqrt(jnp.nan_to_num(jnp.nanmean(jumps**2, axis=(0, 1))) / 2)


@kernel("order", "unstable")
def reduced_objective(
    levels: Levels,
    y: Float[Array, "records T p"],
    u: Float[Array, "records T m"],
    order: int,
    unstable: int,
) -> Objective:
    """Condense the model to `order` states, with noise of the sizes that the data suggest.

    No gain is involved, so Q and R enter the small model exactly as they do the large one.
    The stable modes' response to u and x0 is taken out of the readings at full order, so it
    costs no states and leaves no bias.
    """
    given, Q, R = levels.model, levels.Q, levels.R
    typical = {"Q": Q.covariance(Q.typical_theta(1.0)), "R": diag(nonzero(R.scales) ** 2)}
    P0 = None if given.P0 is None else given.P0 / y.shape[1]  # it acts once, and the noise always
    whole = separate(derived(given, **typical, S=0 * given.S, P0=P0), given.C[:0], unstable)

    model, stable = whole.model, slice(unstable, None)
    known = System(model.A[stable, stable], model.B[stable], model.C[:, stable], model.D)
    y = y - jax.vmap(lambda u: response_to(known, model.x0[stable], u)[1])(u)

    random = derived(model, B=0 * model.B, x0=0 * model.x0)
    ranked, _ = balanced(dataclasses.replace(whole, model=random))
    kept = Part(ranked.model.A[:order, :order], ranked.lift[:, :order], ranked.project[:order])
    small, drifting = restricted(given, kept), jnp.arange(order) < unstable
    small = derived(small, B=small.B * drifting[:, None], D=0 * small.D, x0=small.x0 * drifting)
    return Objective(dataclasses.replace(levels, model=small), y, u)
