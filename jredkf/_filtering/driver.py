"""Running a filter over a log, under any transform."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.transforms import all_finite, in_any_member, nan_unless, precise
from .chunks import Filtered, Job, scan_log, walk_log
from .stepwise import Belief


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
    return jax.jvp(lambda job: scan_log(job, seen), (job,), tangents[:1])


@jax.custom_batching.custom_vmap
def _run_one(job: Job, seen: Bool[Array, "T p"]) -> Filtered:
    return walk_log(job, seen)


@_run_one.def_vmap
@precise
def _run_batch(size: int, batched: Any, job: Job, seen: Array) -> tuple[Filtered, Any]:
    """Logs with the same gaps share one covariance recursion."""
    job_axes, seen_axis = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)

    def over_members(seen: Array, axis: int | None) -> Filtered:
        return jax.vmap(walk_log, (job_axes, axis), axis_size=size)(job, seen)

    own = batched[0]
    if seen_axis is None or any(jax.tree.leaves((own.start.cov, own.changes, own.model.A))):
        result = over_members(seen, seen_axis)
    else:
        differ = in_any_member((seen != seen[0]).any())
        result = jax.lax.cond(
            differ, lambda: over_members(seen, 0), lambda: over_members(seen[0], None)
        )
    return result, jax.tree.map(lambda _: True, result)
