"""While the prior matters, the estimates come from the condensed plant's own Kalman filter.

A few states cannot hold a wide prior. The small filter runs from the first step all the same, and
takes over once it has forgotten what it could not hold. So no state is handed over.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._kalman.chunks import FilterProblem
from .._kalman.kalman import run_filter
from .._kalman.schedule import Steps
from .._kalman.step import Gains
from .._kalman.stepwise import Belief, Update
from .._kalman.targets import target_variances
from .._linalg.matrices import epsilon
from .._model.noise import prior_covariance
from .._runtime.tracing import is_outermost, namespace
from .._runtime.transforms import choose, in_any_member
from .filter import ExactStart, ReducedFilter

FORGOTTEN = 0.05  # of the settled error; it moves a 95 % interval's coverage by half a point
LONGEST = 2048  # steps: a second or two at the largest size, and then the small filter takes over


def exact_readings(filt: ReducedFilter, first_input: Float[Array, " m"]) -> Int[Array, ""]:
    """How many readings it takes until the small filter's start-up costs little in any target."""
    cost, settled = filt._start_up.envelope(first_input), filt._small.variances.true[0]
    shares = jnp.max(cost / (FORGOTTEN * (settled + epsilon(cost) ** 0.5 * cost.max())), axis=1)
    shares = jax.lax.stop_gradient(jnp.append(jnp.nan_to_num(shares), 0))
    last = jnp.max(jnp.where(shares > 1, jnp.arange(len(shares)), -1))
    # The table is at steps 0, 1, 2, 4, ..., and the cost falls geometrically between them.
    before, after = jnp.log(shares[last]), jnp.log(jnp.maximum(shares[last + 1], epsilon(cost)))
    steps = jnp.ceil(2.0 ** (last - 1) * (1 + before / (before - after)))
    return (
        jnp.where(last < 0, 0, jnp.clip(steps, 1, LONGEST)).astype(int)
        * filt._small.model.n_outputs
    )


class ExactRecorder(NamedTuple):
    """Keeps the means and variances of the targets."""

    targets: Float[Array, "q n"]
    feedthrough: Float[Array, "q m"]

    def means(self, gains: Gains, update: Update) -> tuple[Array]:
        return (self.targets @ update.filtered_mean(gains) + self.feedthrough @ update.u,)

    def spreads(self, step: Steps) -> tuple[Array]:
        return (target_variances(self.targets, step),)


def exact_problem(exact: ExactStart, belief: Belief | None) -> FilterProblem:
    """From `belief`, or else from the prior. Its coordinates are well conditioned."""
    model, report = exact.model, ExactRecorder(exact.targets, exact.feedthrough)
    return FilterProblem(
        model, report, belief or Belief.of(model.x0, prior_covariance(model)), 0 * model.x0
    )


def readings_taken(seen: Bool[Array, "T p"], before: Float[Array, ""]) -> Float[Array, " T+1"]:
    """Before each step, and after the last. Only readings make a filter forget its prior."""
    xp = namespace(seen, before)
    return xp.cumsum(xp.concatenate([before[None], seen.sum(axis=1).astype(before.dtype)]))


def with_exact_start(
    problem: FilterProblem,
    small: tuple,
    y: Float[Array, "T p"],
    u: Float[Array, "T m"],
    wanted: Bool[Array, " k"],
) -> tuple[tuple, Belief]:
    """The small filter's means and variances, made exact in the rows `wanted`."""

    def exact_rows(count: int) -> tuple[tuple, Belief]:
        found = run_filter(problem, {}, y[:count], u[:count], np.True_)
        return (*found.means, *found.spreads), found.belief

    if is_outermost((problem, small, y, u, wanted)):
        if not (count := int(wanted.sum())):
            return small, problem.start
        exact, later = exact_rows(count)
        for rows, first in zip(small, exact, strict=True):
            rows[:count] = first  # NumPy's, and ours to change
        return small, later

    count = len(wanted)
    first = jax.tree.map(lambda rows: rows[:count], small)
    exact, later = jax.lax.cond(
        in_any_member(wanted[0]), lambda: exact_rows(count), lambda: (first, problem.start)
    )
    first = choose(wanted[:, None], exact, first)
    return jax.tree.map(lambda rows, first: rows.at[:count].set(first), small, first), later
