"""Running a filter over a whole log, under any transform."""

import itertools
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._model.varying import Changes
from .._runtime.kernel import precise
from .._runtime.transforms import all_finite, batched_with, in_any_member, nan_unless
from .chunks import SHORT, Advance, Carry, Chunk, Filter, FilterProblem, Results
from .stepwise import Belief

LONG = 1024  # steps in a chunk that may be one product; at a gap it is cut into short ones


class Filtered(NamedTuple):
    means: tuple[Float[Array, "T _"], ...]
    spreads: tuple[Float[Array, "T ..."], ...]
    log_likelihood: Float[Array, ""]
    belief: Belief  # for the step after the last
    fast_steps: Int[Array, ""]
    finite: Bool[Array, ""]  # false after an overflow


def guarded(
    start: Belief, sound: Bool[Array, ""], y: Float[Array, "T p"], u: Float[Array, "T m"]
) -> Belief:
    """Spoil the start of a problem that is not valid, so that all its results are NaN.

    Bad data spoil the mean alone, which lets a batch of logs still share its covariances.
    """
    sound &= all_finite(start.cov)
    valid = sound & all_finite(u) & ~jnp.isinf(y).any()
    return Belief(nan_unless(valid, start.mean), nan_unless(sound, start.cov))


def filter_traced(
    problem: FilterProblem,
    changes: Changes,
    y: Float[Array, "T p"],
    u: Float[Array, "T m"],
    sound: Bool[Array, ""],
) -> Filtered:
    """Filter a log. All results are NaN unless the model is `sound` and the log is valid."""
    problem = problem._replace(start=guarded(problem.start, sound, y, u))
    return _run(problem, Chunk.of(~jnp.isnan(y), y, u, changes))


def _filter_whole(problem: FilterProblem, log: Chunk, differentiating: bool = False) -> Filtered:
    filt = Filter.of(problem, len(log.y), log.changes, differentiating)
    carry, (means, spreads, log_likelihood, fast_steps) = advance_through(filt, filt.start(), log)
    belief = carry.belief
    return Filtered(means, spreads, log_likelihood, belief, fast_steps, all_finite(belief))


def advance_through(filt: Filter, carry: Carry, log: Chunk) -> tuple[Carry, Results]:
    """In long chunks, each of which is either one product or a run of short chunks.

    A reverse derivative stores a covariance for each long chunk, for each short one within
    that, and for each step within that. Long chunks of some √T steps make that least.
    """
    total = len(log.y)
    long = LONG * max(1, filt.differentiating * math.isqrt(total) // 256)
    in_chunks = partial(_in_chunks, filt.differentiating)
    advance = partial(in_chunks, filt.advance, min(SHORT, total))
    if total > 2 * long:
        advance = partial(filt.fast_or_else, partial(filt.repeating_or_else, advance))
        advance = partial(in_chunks, advance, long)
    return advance(carry, log)


def _in_chunks(
    differentiating: bool, advance: Advance, length: int, carry: Carry, log: Chunk
) -> tuple[Carry, Results]:
    """The odd steps come first, where the filter has not settled anyway.

    The next chunk overwrites what lies beyond them, so results are never padded or copied.
    """
    # A reverse derivative needs a fixed count, so its first chunks may be empty.
    count = -(-(len(log.y) if differentiating else log.steps) // length)

    def step(index: Array, state: tuple[Carry, Results]) -> tuple[Carry, Results]:
        (carry, so_far), end = state, log.steps - (count - 1 - index) * length
        at = jnp.maximum(end - length, 0)
        rows = jax.tree.map(
            lambda a: jax.lax.dynamic_slice_in_dim(a, at, length),
            (log.seen, log.y, log.u, log.changes),
        )
        carry, found = advance(carry, Chunk(log.first + at, jnp.maximum(end - at, 0), *rows))
        store = partial(jax.lax.dynamic_update_slice_in_dim, start_index=at, axis=0)
        return carry, Results(
            jax.tree.map(store, so_far.means, found.means),
            jax.tree.map(store, so_far.spreads, found.spreads),
            so_far.log_likelihood + found.log_likelihood,
            so_far.fast_steps + found.fast_steps,
        )

    # Each array has a filling of its own, or XLA would fill one and copy it to the others.
    empty, filling = carry.no_results(len(log.y)), itertools.count()
    means, spreads = jax.tree.map(lambda a: a + next(filling), (empty.means, empty.spreads))
    return jax.lax.fori_loop(0, count, step, (carry, empty._replace(means=means, spreads=spreads)))


@jax.custom_jvp
def _run(problem: FilterProblem, log: Chunk) -> Filtered:
    return _run_one(problem, log)


@_run.defjvp
@precise
def _run_jvp(primals: tuple, tangents: tuple) -> tuple[Filtered, Filtered]:
    found, slopes = jax.jvp(partial(_filter_whole, differentiating=True), primals, tangents)
    return batched_with(primals, found), slopes


@jax.custom_batching.custom_vmap
def _run_one(problem: FilterProblem, log: Chunk) -> Filtered:
    return _filter_whole(problem, log)


@_run_one.def_vmap
@precise
def _run_batch(size: int, batched: Any, problem: FilterProblem, log: Chunk) -> tuple[Filtered, Any]:
    """Logs with the same gaps share one covariance recursion."""
    problem_axes, log_axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)

    def over_members(seen: Array, axis: int | None) -> Filtered:
        axes = (problem_axes, log_axes._replace(seen=axis))
        return jax.vmap(_filter_whole, axes, axis_size=size)(problem, log._replace(seen=seen))

    own, seen = batched[0], log.seen
    own_covariances = any(jax.tree.leaves((own.start.cov, own.model.A, batched[1].changes)))
    if log_axes.seen is None or own_covariances:
        result = over_members(seen, log_axes.seen)
    else:
        differ = in_any_member((seen != seen[0]).any())
        result = jax.lax.cond(
            differ, lambda: over_members(seen, 0), lambda: over_members(seen[0], None)
        )
    return result, jax.tree.map(lambda _: True, result)
