"""The pass over a log that every filter shares.

The log is taken a chunk at a time. While the covariance still moves, a chunk is filtered step
by step. Once it stands still the filter is a constant linear system, and chunks with the same
sensors present become matrix products. Any other pattern leads back to the steps.

There are two loops over the same two kinds of chunk. `walk_log` sizes its chunks as it goes.
`scan_log` has a fixed plan, which a reverse derivative needs.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.transforms import all_finite, choose, in_any_member, nan_unless
from .._model.noise import noise_terms
from .._model.statespace import StateSpace
from .._model.varying import Changes, each_step
from .schedule import schedule
from .settled import WATCH, Frozen, Report, blank, freeze, has_forgotten, stands_still
from .step import Transition
from .stepwise import Belief, advance_means, log_density, transitions

_SHORT, _LONG = 64, 1024  # steps in a chunk: short ones waste little at a gap, long ones run best


class Job(NamedTuple):
    """A log to filter. State variances below `floor` are of no consequence to the report."""

    model: StateSpace
    changes: Changes
    report: Report
    start: Belief
    floor: Float[Array, " n"]
    y: Float[Array, "T p"]
    u: Float[Array, "T m"]


class Filtered(NamedTuple):
    means: tuple[Float[Array, "T _"], ...]
    spreads: tuple[Float[Array, "T ..."], ...]
    log_likelihood: Float[Array, ""]
    belief: Belief  # for the step after the last
    fast_steps: Int[Array, ""]


class _Carry(NamedTuple):
    belief: Belief
    settled: Bool[Array, ""]
    pattern: Bool[Array, " p"]
    frozen: Frozen


class _Pass(NamedTuple):
    """A job cut into chunks of `length` steps, or multiples of it.

    The odd steps come first, where the filter has not settled anyway. The next chunk
    overwrites what lies beyond them, so the results are never padded or copied.
    """

    job: Job
    seen: Bool[Array, "T p"]
    constant: Transition
    length: int
    differentiating: bool

    @property
    def odd(self) -> int:
        return (len(self.seen) - 1) % self.length + 1

    @property
    def may_settle(self) -> bool:
        return len(self.seen) > max(2 * self.length, 256) and not self.job.changes

    def start(self) -> tuple[_Carry, tuple]:
        """The first carry, and room for the means and the spreads."""
        frozen, total = blank(self.job.model, self.job.report), len(self.seen)
        shapes = (frozen.first_means[1:], frozen.spreads)
        kept = jax.tree.map(lambda a: jnp.zeros((total, *a.shape), a.dtype), shapes)
        return _Carry(self.job.start, jnp.array(False), self.seen[0], frozen), kept

    def cut(self, first: Array, length: int) -> tuple[Array, Array, Changes]:
        y, u, seen, changes = jax.tree.map(
            lambda series: jax.lax.dynamic_slice_in_dim(series, first, length),
            (self.job.y, self.job.u, self.seen, self.job.changes),
        )
        return seen, jnp.hstack([jnp.where(seen, y, 0), u]), changes

    def is_fast(self, carry: _Carry, first: Array, length: int) -> Bool[Array, ""]:
        same = (self.cut(first, length)[0] == carry.pattern).all()
        return ~in_any_member(~(carry.settled & same)) & (first + length <= len(self.seen))

    def blockwise(self, carry: _Carry, first: Array, length: int) -> tuple[_Carry, tuple]:
        x, results = carry.frozen.run(carry.belief.mean, self.cut(first, length)[1])
        return carry._replace(belief=carry.belief._replace(mean=x)), results

    def stepwise(self, carry: _Carry, first: Array) -> tuple[_Carry, tuple]:
        model, report, (seen, w, changes) = (
            self.job.model,
            self.job.report,
            self.cut(first, self.length),
        )
        count, mark = (
            jnp.where(first == 0, self.odd, k) for k in (self.length, self.length - WATCH)
        )
        transition = transitions(model, changes) if changes else self.constant
        plan = schedule(transition, carry.belief.cov, seen, mark, self.job.floor)
        gains = plan.steps.gains
        x, known = advance_means(model, changes, gains, carry.belief.mean, w)
        carry = carry._replace(
            belief=Belief(x[count - 1], choose(first == 0, plan.marked, plan.last))
        )
        terms = each_step(
            lambda now, *step: log_density(now.C, noise_terms(now)[1], *step),
            model,
            changes,
            gains,
            known,
            seen,
        )
        means, spreads = jax.vmap(report.means)(gains, known), jax.vmap(report.spreads)(plan.steps)
        results = means, spreads, jnp.sum(jnp.where(jnp.arange(self.length) < count, terms, 0))
        if not self.may_settle:
            return carry, results

        last = jax.tree.map(lambda steps: steps[-1], plan.steps)
        settled = (first > 0) & (seen[-WATCH:] == seen[-1]).all()
        # A reading that is known already must be checked for agreement, step by step.
        settled &= ~(seen[-1] & (last.gains.precisions == 0)).any()
        settled &= stands_still(transition, self.job.start.cov.cov, plan)
        if self.differentiating:
            settled &= has_forgotten(model, last.gains, first + self.length)
        frozen = jax.lax.cond(
            in_any_member(settled), lambda: freeze(model, report, last), lambda: carry.frozen
        )
        return _Carry(carry.belief, settled, seen[-1], frozen), results

    def store(self, kept: tuple, results: tuple, first: Array) -> tuple:
        means, spreads, _ = results
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, first, 0),
            kept,
            (means, self.unless_spoilt(spreads)),
        )

    def unless_spoilt(self, tree: Any) -> Any:
        return nan_unless(all_finite(self.job.start.mean), tree)


class _Walk(NamedTuple):
    first: Int[Array, ""]
    carry: _Carry
    kept: tuple
    terms: Float[Array, " chunks"]  # of the likelihood; summed at the end, to keep float32's digits
    fast_steps: Int[Array, ""]


def walk_log(job: Job, seen: Bool[Array, "T p"]) -> Filtered:
    """Filter the readings `seen`, in the longest chunks that the gaps allow."""
    total, length = len(seen), min(len(seen), _SHORT)
    run = _Pass(job, seen, transitions(job.model, {}), length, differentiating=False)

    def after(walk: _Walk, steps: Any, carry: _Carry, results: tuple) -> _Walk:
        terms = walk.terms.at[(walk.first + length - 1) // length].set(results[2])
        kept = run.store(walk.kept, results, walk.first)
        return _Walk(walk.first + steps, carry, kept, terms, walk.fast_steps)

    def while_fast(walk: _Walk, steps: int) -> _Walk:
        def going(walk: _Walk) -> Array:
            return run.is_fast(walk.carry, walk.first, steps)

        done = jax.lax.while_loop(
            going, lambda w: after(w, steps, *run.blockwise(w.carry, w.first, steps)), walk
        )
        return done._replace(fast_steps=walk.fast_steps + done.first - walk.first)

    def one_round(walk: _Walk) -> _Walk:
        walk = after(
            walk, jnp.where(walk.first == 0, run.odd, length), *run.stepwise(walk.carry, walk.first)
        )
        if run.may_settle:
            walk = while_fast(while_fast(walk, _LONG) if total > 2 * _LONG else walk, length)
        return walk

    zero, terms = jnp.zeros((), int), jnp.zeros(-(-total // length), job.y.dtype)
    walk = jax.lax.while_loop(
        lambda walk: walk.first < total, one_round, _Walk(zero, *run.start(), terms, zero)
    )
    return Filtered(
        walk.kept[0],
        walk.kept[1],
        run.unless_spoilt(walk.terms.sum()),
        walk.carry.belief,
        walk.fast_steps,
    )


def scan_log(job: Job, seen: Bool[Array, "T p"]) -> Filtered:
    """`walk_log` in a form that has derivatives.

    A reverse one stores a covariance for each chunk, and for each step of one chunk. Chunks
    of about √T steps make that least.
    """
    total = len(seen)
    length = min(total, max(2 * _SHORT, math.isqrt(total) // _SHORT * _SHORT))
    run = _Pass(job, seen, transitions(job.model, {}), length, differentiating=True)

    # Each branch is checkpointed by itself, or a fast chunk would fill a slow one's residuals.
    stepwise = jax.checkpoint(lambda carry, first: run.stepwise(carry, first))
    blockwise = jax.checkpoint(lambda carry, first: run.blockwise(carry, first, length))

    @jax.checkpoint
    def filter_chunk(carry: _Carry, first: Array) -> tuple:
        if not run.may_settle:
            return *run.stepwise(carry, first), jnp.array(False)
        fast = run.is_fast(carry, first, length)
        return *jax.lax.cond(fast, blockwise, stepwise, carry, first), fast

    def advance(state: tuple, first: Array) -> tuple[tuple, tuple]:
        carry, results, fast = filter_chunk(state[0], first)
        return (carry, run.store(state[1], results, first)), (results[2], fast)

    firsts = jnp.maximum(jnp.arange(run.odd - length, total, length), 0)
    (carry, kept), (terms, fast) = jax.lax.scan(advance, run.start(), firsts)
    return Filtered(
        kept[0], kept[1], run.unless_spoilt(terms.sum()), carry.belief, length * fast.sum()
    )
