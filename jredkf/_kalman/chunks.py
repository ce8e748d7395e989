"""Filtering one chunk of a log.

While the covariance still moves, a chunk is filtered step by step. Once it stands still the
filter is a constant linear system, and chunks with the same sensors present become matrix
products. Any other pattern leads back to the steps, unless it repeats: see `periodic.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int

from .._linalg.recurrence import may_be_blocked
from .._model.statespace import StateSpace
from .._model.varying import Changes, as_matrices
from .._runtime.transforms import all_finite, choose, in_any_member, nan_unless
from .periodic import Cycle, period_of
from .schedule import KEPT, schedule
from .settled import (
    WATCH,
    Recorder,
    SteadyFilter,
    blank,
    closed_loop,
    freeze,
    has_forgotten,
    stands_still,
)
from .stepwise import Belief, record_means, transitions

SHORT = 64  # steps taken one by one before the covariance is looked at again
_WORTH_A_CYCLE = 8192  # steps; a shorter log would not repay compiling the code for a period


class FilterProblem(NamedTuple):
    """A filter to run. State variances below `floor` are of no consequence to the recorder."""

    model: StateSpace
    recorder: Recorder
    start: Belief
    floor: Float[Array, " n"]


class Chunk(NamedTuple):
    """Rows of a log, from step `first` on. Only the first `steps` count: shapes are static."""

    first: Int[Array, ""]
    steps: Int[Array, ""]
    seen: Bool[Array, "T p"]
    y: Float[Array, "T p"]
    u: Float[Array, "T m"]
    changes: Changes

    @staticmethod
    def of(seen: Array, y: Array, u: Array, changes: Changes, first: Array | int = 0) -> "Chunk":
        return Chunk(jnp.asarray(first, int), jnp.asarray(len(y), int), seen, y, u, changes)

    @property
    def is_full(self) -> Bool[Array, ""]:
        return self.steps == len(self.y)

    @property
    def signals(self) -> Float[Array, "T p+m"]:
        return jnp.hstack([jnp.where(self.seen, self.y, 0), self.u])


class Results(NamedTuple):
    means: tuple[Float[Array, "T _"], ...]
    spreads: tuple[Float[Array, "T ..."], ...]
    log_likelihood: Float[Array, ""]
    fast_steps: Int[Array, ""]


class Carry(NamedTuple):
    """What one chunk hands to the next."""

    belief: Belief
    settled: Bool[Array, ""]
    pattern: Bool[Array, " p"]  # of the sensors with which it settled
    frozen: SteadyFilter  # valid while `settled`

    def no_results(self, steps: int) -> Results:
        one_step = (self.frozen.first_means[1:], self.frozen.spreads)
        means, spreads = jax.tree.map(lambda a: jnp.zeros((steps, *a.shape), a.dtype), one_step)
        return Results(means, spreads, jnp.zeros_like(self.frozen.log_scale), jnp.zeros((), int))


Advance = Callable[[Carry, Chunk], tuple[Carry, Results]]


class Filter(NamedTuple):
    """A problem, and what is known of its log when it is compiled."""

    problem: FilterProblem
    may_settle: bool
    differentiating: bool
    may_repeat: bool = False  # its pattern of readings

    @staticmethod
    def of(problem: FilterProblem, steps: int, changes: Changes, differentiating: bool) -> "Filter":
        # Within four chunks, settling would save less than writing down the steady filter costs.
        may_settle = steps > 4 * SHORT and not changes
        may_repeat = may_settle and steps >= _WORTH_A_CYCLE and not differentiating
        return Filter(problem, may_settle, differentiating, may_repeat)

    def start(self) -> Carry:
        model, recorder, belief, _ = self.problem
        frozen = blank(model, recorder)
        frozen = frozen if self.may_settle else frozen._replace(system=None)
        return Carry(belief, jnp.array(False), jnp.ones(model.n_outputs, bool), frozen)

    def advance(self, carry: Carry, chunk: Chunk) -> tuple[Carry, Results]:
        """Filter a chunk of up to `SHORT` steps."""
        # A reverse derivative stores the gains, which for a few sensors are far smaller than the
        # covariances that it would otherwise work out again.
        return self.fast_or_else(self._stepwise, carry, chunk, self.problem.model.n_outputs <= 8)

    def fast_or_else(
        self, slow: Advance, carry: Carry, chunk: Chunk, keep_gains: bool = False
    ) -> tuple[Carry, Results]:
        """As matrix products if every member of a batch can, and otherwise by `slow`."""

        def blockwise(carry: Carry, chunk: Chunk) -> tuple[Carry, Results]:
            x, (means, spreads, log_likelihood) = carry.frozen.run(carry.belief.mean, chunk.signals)
            spreads = nan_unless(all_finite(self.problem.start.mean), spreads)
            carry = carry._replace(belief=carry.belief._replace(mean=x))
            return carry, Results(means, spreads, log_likelihood, chunk.steps)

        def skipped(carry: Carry, chunk: Chunk) -> tuple[Carry, Results]:
            return carry, carry.no_results(len(chunk.y))

        branches, path = [slow], jnp.zeros((), int)
        if self.may_settle:
            fast = carry.settled & (chunk.seen == carry.pattern).all()
            branches, path = [slow, blockwise], path + (~in_any_member(~fast) & chunk.is_full)
        if not self.differentiating:
            return jax.lax.switch(path, branches, carry, chunk)
        branches, path = [skipped, *branches], path + (chunk.steps > 0)
        # Each branch is checkpointed too, or a fast chunk would fill a slow one's residuals.
        policy = jax.checkpoint_policies.save_only_these_names(KEPT) if keep_gains else None
        branches = [jax.checkpoint(branch, policy=policy) for branch in branches]
        switch = jax.checkpoint(lambda i, *both: jax.lax.switch(i, branches, *both), policy=policy)
        return switch(path, carry, chunk)

    def repeating_or_else(self, slow: Advance, carry: Carry, chunk: Chunk) -> tuple[Carry, Results]:
        """With the gains of one period, if they repeat in every member of a batch."""
        if not self.may_repeat:
            return slow(carry, chunk)
        (model, recorder, start, floor), (x, P) = self.problem, carry.belief
        length = period_of(chunk.seen) * chunk.is_full * (chunk.seen != chunk.seen[0]).any()

        def one_period() -> Cycle:
            return Cycle.of(model, P.cov, start.cov.cov, floor, chunk.seen, length)

        def none() -> Cycle:
            return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(one_period))

        def repeated(carry: Carry, chunk: Chunk) -> tuple[Carry, Results]:
            belief, (means, spreads, log_likelihood) = cycle.run(model, recorder, x, chunk.signals)
            carry = carry._replace(belief=belief, settled=jnp.array(False))
            spreads = nan_unless(all_finite(start.mean), spreads)
            return carry, Results(means, spreads, log_likelihood, chunk.steps)

        cycle = jax.lax.cond(in_any_member(length == 0), none, one_period)
        return jax.lax.cond(in_any_member(~cycle.repeats), slow, repeated, carry, chunk)

    def _stepwise(self, carry: Carry, chunk: Chunk) -> tuple[Carry, Results]:
        (model, recorder, start, floor), seen = self.problem, chunk.seen
        changes = as_matrices(model, chunk.changes)
        transition = transitions(model, changes)
        mark = jnp.where(chunk.is_full, len(seen) - WATCH, chunk.steps)
        plan = schedule(transition, carry.belief.cov, seen, mark, floor)
        gains = plan.steps.gains
        rows = chunk.signals, seen, chunk.steps
        x, means, terms = record_means(
            model, changes, gains, carry.belief.mean, rows, recorder.means
        )
        belief = Belief(x, choose(chunk.is_full, plan.last, plan.marked))
        valid = all_finite(start.mean)
        results = Results(
            means,
            nan_unless(valid, jax.vmap(recorder.spreads)(plan.steps)),
            nan_unless(valid, jnp.where(jnp.arange(len(seen)) < chunk.steps, terms, 0).sum()),
            0 * chunk.steps,
        )
        if not self.may_settle:
            return carry._replace(belief=belief), results

        last = jax.tree.map(lambda steps: steps[-1], plan.steps)
        settled = chunk.is_full & (seen[-WATCH:] == seen[-1]).all()
        # A reading that is known already must be checked for agreement, step by step.
        settled &= ~(seen[-1] & (last.gains.precisions == 0)).any()
        settled &= stands_still(transition, start.cov.cov, plan)
        if self.differentiating:
            settled &= has_forgotten(model, last.gains, chunk.first + chunk.steps)
        frozen, accurate = jax.lax.cond(
            checkpoint_name(in_any_member(settled), KEPT),
            lambda: (freeze(model, recorder, last), may_be_blocked(closed_loop(model, last.gains))),
            lambda: (carry.frozen, jnp.array(True)),
        )
        return Carry(belief, settled & accurate, seen[-1], frozen), results
