"""The scan over a log that every filter shares.

The log is taken a chunk at a time. While the covariance still moves, a chunk is filtered step
by step. Once it stands still the filter is a constant linear system, and chunks with the same
sensors present become matrix products. Any other pattern leads back to the steps.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.transforms import all_finite, choose, in_any_member, nan_unless, precise
from .._model.noise import noise_terms
from .._model.statespace import StateSpace
from .._model.varying import Changes, each_step
from .schedule import Schedule, schedule
from .settled import WATCH, Frozen, Report, blank, freeze, has_forgotten, stands_still
from .stepwise import Belief, advance_means, log_density, transitions

_CHUNK = 256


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


def guarded(job: Job, sound: Bool[Array, ""]) -> Job:
    """Spoil the start of a job that is not valid, so that all its results are NaN.

    Bad data spoil the mean alone, which lets a batch of logs still share its covariances.
    """
    sound &= all_finite(job.start.cov)
    valid = sound & all_finite(job.u) & ~jnp.isinf(job.y).any()
    start = Belief(nan_unless(valid, job.start.mean), nan_unless(sound, job.start.cov))
    return job._replace(start=start)


def run_filter(job: Job, sound: Bool[Array, ""]) -> Filtered:
    """Filter a log. All results are NaN unless the model is `sound` and the log is valid."""
    return _run(guarded(job, sound), ~jnp.isnan(job.y))


@jax.custom_jvp
def _run(job: Job, seen: Bool[Array, "T p"]) -> Filtered:
    return _run_one(job, seen)


@_run.defjvp
@precise
def _run_jvp(primals: tuple, tangents: tuple) -> tuple[Filtered, Filtered]:
    job, seen = primals
    return jax.jvp(lambda job: scan_log(job, seen, differentiating=True), (job,), tangents[:1])


@jax.custom_batching.custom_vmap
def _run_one(job: Job, seen: Bool[Array, "T p"]) -> Filtered:
    return scan_log(job, seen)


@_run_one.def_vmap
@precise
def _run_batch(size: int, batched: Any, job: Job, seen: Array) -> tuple[Filtered, Any]:
    """Logs with the same gaps share one covariance recursion."""
    job_axes, seen_axis = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)

    def over_members(seen: Array, axis: int | None) -> Filtered:
        return jax.vmap(scan_log, (job_axes, axis), axis_size=size)(job, seen)

    own = batched[0]
    if seen_axis is None or any(jax.tree.leaves((own.start.cov, own.changes, own.model.A))):
        result = over_members(seen, seen_axis)
    else:
        differ = in_any_member((seen != seen[0]).any())
        result = jax.lax.cond(
            differ, lambda: over_members(seen, 0), lambda: over_members(seen[0], None)
        )
    return result, jax.tree.map(lambda _: True, result)


def _chunk_length(job: Job, differentiating: bool) -> int:
    """A reverse derivative stores a covariance for each chunk, and for each step of one chunk."""
    steps, large = len(job.y), job.model.n_states > 256
    least = 2 * WATCH if large and (differentiating or job.changes) else _CHUNK
    return min(steps, max(least, math.isqrt(steps) // WATCH * WATCH * differentiating))


def scan_log(job: Job, seen: Bool[Array, "T p"], differentiating: bool = False) -> Filtered:
    """`run_filter` without its guards, for the readings `seen`."""
    model, report, total = job.model, job.report, len(job.y)
    length = _chunk_length(job, differentiating)
    chunks = -(-total // length)
    may_settle = chunks > 2 and not job.changes
    constant = transitions(model, {})
    # The odd steps come first, where the filter has not settled anyway. The next chunk
    # overwrites what lies beyond them, so the results are never padded or copied.
    odd = total - (chunks - 1) * length

    def stepwise(carry: _Carry, first: Array, seen: Array, w: Array, changes: Changes) -> tuple:
        count, mark = (jnp.where(first == 0, odd, k) for k in (length, length - WATCH))
        transition = transitions(model, changes) if changes else constant
        plan = schedule(transition, carry.belief.cov, seen, mark, job.floor)
        gains = plan.steps.gains
        x, known = advance_means(model, changes, gains, carry.belief.mean, w)
        cov = choose(first == 0, plan.marked, plan.last)
        carry = carry._replace(belief=Belief(x[count - 1], cov))
        terms = each_step(
            lambda now, *step: log_density(now.C, noise_terms(now)[1], *step),
            model,
            changes,
            gains,
            known,
            seen,
        )
        log_likelihood = jnp.sum(jnp.where(jnp.arange(length) < count, terms, 0))
        results = jax.vmap(report.means)(gains, known), jax.vmap(report.spreads)(plan.steps)
        return settle(carry, plan, first, seen) if may_settle else carry, (*results, log_likelihood)

    def settle(carry: _Carry, plan: Schedule, first: Array, seen: Array) -> _Carry:
        last = jax.tree.map(lambda steps: steps[-1], plan.steps)
        settled = (first > 0) & (seen[-WATCH:] == seen[-1]).all()
        # A reading that is known already must be checked for agreement, step by step.
        settled &= ~(seen[-1] & (last.gains.precisions == 0)).any() | ~all_finite(plan.last)
        settled &= stands_still(constant, job.start.cov.cov, plan)
        if differentiating:
            settled &= has_forgotten(model, last.gains, first + length)
        frozen = jax.lax.cond(
            in_any_member(settled), lambda: freeze(model, report, last), lambda: carry.frozen
        )
        return _Carry(carry.belief, settled, seen[-1], frozen)

    def blockwise(carry: _Carry, first: Array, seen: Array, w: Array, changes: Changes) -> tuple:
        x, results = carry.frozen.run(carry.belief.mean, w)
        return carry._replace(belief=carry.belief._replace(mean=x)), results

    @jax.checkpoint
    def filter_chunk(carry: _Carry, first: Array) -> tuple:
        y, u, present, changes = jax.tree.map(
            lambda series: jax.lax.dynamic_slice_in_dim(series, first, length),
            (job.y, job.u, seen, job.changes),
        )
        chunk = (carry, first, present, jnp.hstack([jnp.where(present, y, 0), u]), changes)
        if not may_settle:
            return *stepwise(*chunk), jnp.array(True)
        slow = in_any_member(~carry.settled | (present != carry.pattern).any())
        return *jax.lax.cond(slow, stepwise, blockwise, *chunk), slow

    def advance(state: tuple, first: Array) -> tuple[tuple, tuple]:
        carry, (means, spreads, log_likelihood), slow = filter_chunk(state[0], first)
        kept = jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, first, 0),
            state[1],
            (means, nan_unless(valid, spreads)),
        )
        return (carry, kept), (log_likelihood, slow)

    frozen, valid = blank(model, report), all_finite(job.start.mean)
    kept = jax.tree.map(
        lambda a: jnp.zeros((total, *a.shape), a.dtype), (frozen.first_means[1:], frozen.spreads)
    )
    carry = _Carry(job.start, jnp.array(False), seen[0], frozen)
    firsts = jnp.maximum(odd + length * jnp.arange(-1, chunks - 1), 0)
    (carry, (means, spreads)), (terms, slow) = jax.lax.scan(advance, (carry, kept), firsts)
    return Filtered(
        means, spreads, nan_unless(valid, terms.sum()), carry.belief, length * jnp.sum(~slow)
    )
