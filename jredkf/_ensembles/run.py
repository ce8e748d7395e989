"""One run of a plant against its filters. Under `vmap`, runs share all that they can.

Plant and filters advance together, a short stretch at a time. So many runs fit in the cache at
once, however long they are, and share one covariance recursion.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._filtering.chunks import SHORT, Carry, Chunk, Filter, Job
from .._filtering.kalman import prior_belief
from .._filtering.schedule import Steps
from .._filtering.step import Gains
from .._filtering.stepwise import Known
from .._linalg.arrays import check_shape
from .._linalg.matrices import epsilon, largest, row_dots
from .._linalg.recurrence import block_length, in_blocks
from .._linalg.transforms import nan_unless, record
from .._model.noise import is_sound
from .._model.statespace import StateSpace
from .._reduced.estimate import estimate_from, job_for
from .._reduced.filter import ReducedFilter
from .plant import Plant


@record
class Run:
    """One simulated run, with one filter's estimates of the targets."""

    truth: Float[Array, "T q"]
    mean: Float[Array, "T q"]
    var: Float[Array, "T q"]
    y: Float[Array, "T p"]


class _Targets(NamedTuple):
    """The `Report` of a full filter. None stands for every state."""

    L: Float[Array, "q n"] | None

    def means(self, gains: Gains, known: Known) -> tuple[Array]:
        mean = known.filtered_mean(gains)
        return (mean if self.L is None else self.L @ mean,)

    def spreads(self, step: Steps) -> tuple[Array]:
        return (step.var if self.L is None else row_dots(self.L @ step.cov, self.L),)


class Study(NamedTuple):
    plant: StateSpace
    filt: StateSpace | ReducedFilter
    targets: Float[Array, "q n"] | None
    u: Float[Array, "T m"]
    dropout: Float[Array, " p"] | None
    noise: Callable[[PRNGKeyArray, tuple[int, int]], Array] | None
    statistic: Callable[[Run], Any] | None

    @property
    def is_sweep(self) -> bool:
        return isinstance(self.filt, ReducedFilter) and self.filt._order.ndim > 0

    @property
    def stretch(self) -> int:
        """The steps taken at once: whole blocks of the plant."""
        block = block_length(self.plant.n_states, sum(self.plant.S.shape))
        return min(SHORT, -(-len(self.u) // block) * block)

    def run(self, plant: Plant, key: PRNGKeyArray, summarise: Callable[[Run], Any]) -> Any:
        """Summarise each stretch for each filter. The filter's axis leads, then the stretch's."""
        (g, p), dtype = self.plant.S.shape, self.u.dtype
        start_key, noise_key, gap_key = jax.random.split(key, 3)
        own_noise = None
        if self.noise is not None:
            own_noise = jnp.asarray(self.noise(noise_key, (len(self.u), g + p)), dtype)
            check_shape("The result of noise", own_noise, (len(self.u), g + p))
        records = jax.tree.map(
            lambda a: in_blocks(a, self.stretch), (self.u, plant.expected, own_noise)
        )
        firsts = jnp.arange(0, len(self.u), self.stretch)
        x0, opening = plant.start(start_key)

        def against(filt: Any) -> Any:
            job = self._job(filt)
            running = Filter.of(job, len(self.u), {}, differentiating=True)

            @jax.checkpoint
            def advance(state: _State, item: tuple) -> tuple[_State, Any]:
                first, (u, expected, noise) = item
                if noise is None:
                    key = jax.random.fold_in(noise_key, first)
                    # Drawn flat, it vectorises.
                    noise = jax.random.normal(key, (self.stretch * (g + p),), dtype)
                    noise = noise.reshape(self.stretch, -1)
                moved = plant.advance(state.x, noise)
                if opening is not None:
                    moved = jax.tree.map(lambda a, b: a + (first == 0) * b, moved, opening)
                x, y, truth = moved[0], moved[1][0] + expected[0], moved[1][1] + expected[1]
                seen = self._seen(gap_key, first)
                carry, found = running.advance(state.filt, Chunk.of(seen, y, u, {}, first))
                (mean,), (var,) = found.means, found.spreads
                if isinstance(filt, ReducedFilter):
                    var = estimate_from(filt, mean, var, first, self.u[0]).var
                size = jnp.where(first == 0, largest(truth[:16]), state.early_size)
                mean = jnp.where(_drowned(truth, var, size), jnp.nan, mean)
                run = Run(truth, mean, var, jnp.where(seen, y, jnp.nan))
                return _State(x, carry, size), summarise(run)

            start = _State(x0, running.start(), jnp.zeros((), dtype))
            return jax.lax.scan(advance, start, (firsts, records))[1]

        return jax.vmap(against)(self.filt) if self.is_sweep else against(self.filt)

    def _job(self, filt: StateSpace | ReducedFilter) -> Job:
        if isinstance(filt, ReducedFilter):
            return job_for(filt, None)
        start = nan_unless(is_sound(filt), prior_belief(filt))
        return Job(filt, _Targets(self.targets), start, 0 * filt.x0)

    def _seen(self, key: PRNGKeyArray, first: Int[Array, ""]) -> Bool[Array, "stretch p"]:
        shape = (self.stretch, self.plant.n_outputs)
        if self.dropout is None:
            return jnp.ones(shape, bool)
        return (
            jax.random.uniform(jax.random.fold_in(key, first), shape, self.u.dtype) >= self.dropout
        )


class _State(NamedTuple):
    x: Float[Array, " n"]
    filt: Carry
    early_size: Float[Array, ""]  # of the targets


def _drowned(
    truth: Float[Array, "T q"], var: Float[Array, "T q"], early_size: Float[Array, ""]
) -> Bool[Array, "T q"]:
    """Where an unstable plant has grown so far that its round-off passes for error."""
    eps = epsilon(truth)
    return (eps * truth) ** 2 > 1e-3 * jnp.maximum(
        var.sum(axis=1, keepdims=True), eps * early_size**2
    )
