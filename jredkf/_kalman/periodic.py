"""Sensors that are read at different rates. Their pattern repeats, and in time so do the gains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model.statespace import StateSpace
from .._runtime.tracing import namespace
from .schedule import Steps, on_covariances
from .settled import Recorder, has_moved, one_step
from .step import Transition
from .stepwise import Belief, log_scale

LONGEST_PERIOD = 64


def period_of(seen: Bool[Array, "T p"]) -> Int[Array, ""]:
    """The longest lag, up to the limit, at which the pattern repeats; or else zero."""
    xp, lags = namespace(seen), np.arange(1, LONGEST_PERIOD + 1)
    head = seen[: 2 * LONGEST_PERIOD]  # two lags that fit this have a common period
    shifted = head[lags[:, None] + np.arange(LONGEST_PERIOD)]
    lag = xp.max(lags * (shifted == head[:LONGEST_PERIOD]).all(axis=(1, 2)))
    return (
        lag * ((xp.roll(seen, lag, axis=0) == seen) | (xp.arange(len(seen)) < lag)[:, None]).all()
    )


def has_a_period(y: Float[np.ndarray | Array, "T p"], length: int) -> bool:
    """Whether a known log has, at some of a few places, a pattern that changes but repeats."""
    places = (
        np.isnan(y[k : k + length]) for k in range(0, len(y) - length + 1, max(len(y) // 8, 1))
    )
    return any((missing != missing[0]).any() and period_of(missing) for missing in places)  # type: ignore[arg-type]


class Cycle(NamedTuple):
    """The steps of one period."""

    steps: Steps
    length: Int[Array, ""]
    repeats: Bool[Array, ""]  # the covariance has come back to where it started

    @staticmethod
    def of(
        model: StateSpace,
        P: Array,
        P0: Array,
        floor: Array,
        seen: Bool[Array, "T p"],
        length: Array,
    ) -> "Cycle":
        transition, seen = Transition.of(model), seen[:LONGEST_PERIOD]
        plan, accurate = on_covariances(transition, P, seen, length, floor)
        # A reading that is known already must be checked for agreement, step by step.
        informative = (seen == (plan.steps.gains.precisions > 0)).all()
        still = ~has_moved(P, plan.marked.cov, jnp.diag(transition.noise)[-len(P) :], P0)
        return Cycle(plan.steps, length, accurate & informative & still)

    def run(
        self, model: StateSpace, recorder: Recorder, x: Float[Array, " n"], w: Float[Array, "T p+m"]
    ) -> tuple[Belief, tuple]:
        """As `SteadyFilter.run`. The log is folded into periods, which share their gains."""
        total, n, periods = len(w), len(x), -(-len(w) // (LONGEST_PERIOD // 2 + 1))
        system, outputs = jax.vmap(lambda gains: one_step(model, recorder, gains))(self.steps.gains)
        period, phase = jnp.divmod(jnp.arange(total), self.length)
        places = jnp.arange(LONGEST_PERIOD)[:, None] + self.length * jnp.arange(periods)
        folded = w[jnp.minimum(places, total - 1)]

        # Through one period: the unit states, and then each period's readings from a state of zero.
        pushes = jnp.pad(folded @ system.B.mT, ((0, 0), (n, 0), (0, 0)))
        start = jnp.eye(n + periods, n, dtype=x.dtype)
        last, paths = jax.lax.scan(
            lambda X, at: (X @ at[0].T + at[1], X), start, (system.A, pushes)
        )
        paths = jnp.vstack([paths, last[None]])
        whole = paths[self.length]
        _, starts = jax.lax.scan(lambda x, push: (x @ whole[:n] + push, x), x, whole[n:])
        states = starts @ paths[:, :n] + paths[:, n:]

        causes, edges = (
            jnp.concatenate([states[:-1], folded], axis=2),
            np.cumsum([a.shape[1] for a in outputs[:-1]]),
        )
        readouts = jnp.split(jnp.concatenate([system.C, system.D], axis=2), edges, axis=1)
        white, *means = ((causes @ M.mT)[phase, period] for M in readouts)
        spreads: Any = jax.tree.map(lambda a: a[phase], jax.vmap(recorder.spreads)(self.steps))
        log_likelihood = log_scale(self.steps.gains)[phase].sum() - jnp.sum(white**2) / 2
        belief = Belief.of(
            states[phase[-1] + 1, period[-1]], self.steps.predicted_cov[total % self.length]
        )
        return belief, (tuple(means), spreads, log_likelihood)
