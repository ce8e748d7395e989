"""Dividing a study's runs among chunks and devices. Run i always has the key fold_in(key, i)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._linalg.matrices import epsilon
from .._linalg.transforms import kernel
from .moments import Moments
from .run import Run, Study

_Z_95 = 1.959963984540054  # the half-width of a 95 % interval, in deviations


def on_every_device(mesh: Mesh, study: Study, key: PRNGKeyArray) -> tuple[Study, PRNGKeyArray]:
    """Each process has its own copy already, so nothing is sent."""

    def copied(x: Any) -> Array:
        local = np.asarray(x)
        sharding = jax.sharding.NamedSharding(mesh, PartitionSpec())
        return jax.make_array_from_callback(local.shape, sharding, lambda _: local)

    data, kind = copied(jax.random.key_data(key)), jax.random.key_impl(key)
    return jax.tree.map(copied, study), jax.random.wrap_key_data(data, impl=kind)


@kernel("chunk", "chunks", "keep", "mesh")
def run_batch(
    study: Study,
    key: PRNGKeyArray,
    first: Int[Array, ""] | int,
    runs: Int[Array, ""] | int,
    chunk: int,
    chunks: int,
    keep: bool,
    mesh: Mesh | None,
) -> tuple[Moments, Run | None]:
    """`chunks` chunks on each device, from run `first` on. Runs from `runs` on do not count."""
    if mesh is None:
        return _run_chunks(study, key, first, runs, chunk, chunks, keep)

    def on_device(study: Study, key: PRNGKeyArray, first: Any, runs: Any) -> tuple:
        first += jax.lax.axis_index(mesh.axis_names) * chunk * chunks
        own = _run_chunks(study, key, first, runs, chunk, chunks, keep)
        moments, kept = jax.lax.all_gather(own, mesh.axis_names)
        merged, _ = jax.lax.scan(
            lambda a, b: (a.merged(b), None), jax.tree.map(jnp.zeros_like, own[0]), moments
        )
        return merged, _flattened(kept)

    whole = PartitionSpec()
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(study, key, first, runs)


def _flattened(kept: Run | None) -> Run | None:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), kept)


def _drowned(run: Run) -> Bool[Array, " T"]:
    """The steps at which an unstable plant has grown so far that its round-off passes for error."""
    size, eps = jnp.sum(run.truth**2, axis=1), epsilon(run.truth)
    return eps**2 * size > 1e-3 * jnp.maximum(run.var.sum(axis=1), eps * size[:16].max())


def _run_chunks(
    study: Study, key: PRNGKeyArray, first: Any, runs: Any, chunk: int, chunks: int, keep: bool
) -> tuple[Moments, Run | None]:
    plant = study.prepared()

    def summarise(run: Run) -> tuple[dict[str, Any], Run | None]:
        error = jnp.where(_drowned(run)[:, None], jnp.nan, run.mean - run.truth)
        inside = jnp.where(jnp.isnan(error), jnp.nan, error**2 <= _Z_95**2 * run.var)
        own = None if study.statistic is None else jax.tree.map(jnp.asarray, study.statistic(run))
        summary = {"bias": error, "mse": jnp.sum(error**2, axis=1), "coverage": inside.mean(axis=1)}
        return summary | {"statistic": own}, run if keep else None

    def one_chunk(index: Array) -> tuple[Moments, Run | None]:
        numbers = first + index * chunk + jnp.arange(chunk)
        samples, kept = jax.vmap(lambda i: study.run(plant, jax.random.fold_in(key, i), summarise))(
            numbers
        )
        return Moments.of(samples, numbers < runs, study.u.dtype), kept

    @jax.checkpoint
    def accumulate(total: Moments, index: Array) -> tuple[Moments, Run | None]:
        moments, kept = one_chunk(index)
        return total.merged(moments), kept

    nothing = jax.tree.map(
        lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(one_chunk, jnp.array(0))[0]
    )
    total, kept = jax.lax.scan(accumulate, nothing, jnp.arange(chunks))
    return total, _flattened(kept)
