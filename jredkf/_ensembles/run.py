"""One run of a plant against its filters. Under `vmap`, runs share all that they can."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._filtering.chunks import Job, scan_log
from .._filtering.kalman import prior_belief
from .._filtering.schedule import Steps
from .._filtering.step import Gains
from .._filtering.stepwise import Known
from .._linalg.arrays import check_shape
from .._linalg.covariance import covariance_root
from .._linalg.matrices import row_dots
from .._linalg.recurrence import Blocked, System, block_length, blocked, respond, response_to
from .._linalg.transforms import all_finite, nan_unless, record
from .._model.noise import is_sound, noise_maps, prior_covariance
from .._model.statespace import StateSpace
from .._reduced.estimate import estimate_from, job_for
from .._reduced.filter import ReducedFilter, for_each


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


class Plant(NamedTuple):
    """From unit noises to [y, targets], in blocks. Its n states are never written out."""

    system: Blocked
    prior_root: Float[Array, "n n"]
    expected: Float[Array, "T p+q"]  # the response to x0 and u

    @staticmethod
    def of(model: StateSpace, L: Float[Array, "q n"], u: Float[Array, "T m"]) -> "Plant":
        (into_states, into_sensors), C = noise_maps(model), jnp.vstack([model.C, L])
        below = ((0, len(L)), (0, 0))
        system = System(model.A, into_states, C, jnp.pad(into_sensors, below))
        expected = response_to(System(model.A, model.B, C, jnp.pad(model.D, below)), model.x0, u)
        expected = nan_unless(is_sound(model) & all_finite(u), expected)
        root = covariance_root(prior_covariance(model))
        return Plant(blocked(system, block_length(*into_states.shape)), root, expected)


class Study(NamedTuple):
    plant: StateSpace
    filt: StateSpace | ReducedFilter
    targets: Float[Array, "q n"] | None
    u: Float[Array, "T m"]
    dropout: Float[Array, " p"] | None
    noise: Callable[[PRNGKeyArray, tuple[int, int]], Array] | None
    statistic: Callable[[Run], Any] | None

    def prepared(self) -> Plant:
        every = jnp.eye(self.plant.n_states, dtype=self.u.dtype)
        return Plant.of(self.plant, every if self.targets is None else self.targets, self.u)

    def run(self, plant: Plant, key: PRNGKeyArray, summarise: Callable[[Run], Any]) -> Any:
        """The summary of a run, for each filter."""
        (steps, dtype), (g, p), n = (
            (len(self.u), self.u.dtype),
            self.plant.S.shape,
            self.plant.n_states,
        )
        start_key, noise_key, gap_key = jax.random.split(key, 3)
        length = block_length(n, g + p)
        spare = -steps % length
        if self.noise is None:
            noise = jax.random.normal(noise_key, (steps + spare, g + p), dtype)
        else:
            noise = jnp.asarray(self.noise(noise_key, (steps, g + p)), dtype)
            check_shape("The result of noise", noise, (steps, g + p))
            noise = jnp.pad(noise, ((0, spare), (0, 0)))
        x0 = plant.prior_root @ jax.random.normal(start_key, (n,), dtype)
        _, random = respond(plant.system, x0, noise, length)
        y, truth = jnp.split(plant.expected + random[:steps], [p], axis=1)
        seen = jnp.ones((steps, p), bool)
        if self.dropout is not None:
            seen = jax.random.uniform(gap_key, (steps, p), dtype) >= self.dropout

        def filtered(filt: Any) -> Any:
            if isinstance(filt, ReducedFilter):
                found = scan_log(job_for(filt, None, y, self.u), seen)
                estimate = estimate_from(filt, found, 0, self.u[0])
                mean, var = estimate.mean, estimate.var
            else:
                start = nan_unless(is_sound(filt), prior_belief(filt))
                job = Job(filt, {}, _Targets(self.targets), start, 0 * filt.x0, y, self.u)
                (mean,), (var,), *_ = scan_log(job, seen)
            return summarise(Run(truth, mean, var, jnp.where(seen, y, jnp.nan)))

        return (
            for_each(filtered, self.filt)
            if isinstance(self.filt, ReducedFilter)
            else filtered(self.filt)
        )
