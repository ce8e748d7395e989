"""One run of a plant against its filters. Under `vmap`, runs share all that they can.

Simulator and filters advance together, a short stretch at a time. So many runs fit in the cache at
once, however long they are, and share one covariance recursion.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._api.estimate import small_problem, start_up_variance
from .._condense.dense import condensed_if_it_pays
from .._design.exact_start import LONGEST, exact_problem, exact_readings, readings_taken
from .._design.filter import ReducedFilter, contents, is_batch
from .._kalman.chunks import SHORT, Carry, Chunk, Filter, FilterProblem
from .._kalman.kalman import prior_belief
from .._kalman.schedule import Steps, variance_floor
from .._kalman.step import Gains
from .._kalman.stepwise import Update
from .._linalg.coordinates import Part
from .._linalg.matrices import applied, epsilon, largest, nonzero, row_dots
from .._linalg.recurrence import (
    Blocked,
    System,
    block_length,
    blocked,
    in_blocks,
    respond,
    response_to,
)
from .._model.arguments import check_shape
from .._model.noise import conditioned, is_sound, noise_maps, prior
from .._model.statespace import StateSpace, derived
from .._runtime.kernel import kernel
from .._runtime.records import record
from .._runtime.sharding import sum_over
from .._runtime.tracing import identity, on_host
from .._runtime.transforms import all_finite, choose, in_any_member, nan_unless

_THREEFRY = "threefry2x32"
_Z_95 = 1.959963984540054  # the half-width of a 95 % interval, in deviations


class Simulator(NamedTuple):
    """The condensed plant, driven by the full one's own draws. Its states are never written out."""

    system: Blocked
    prior_root: Float[Array, "k n"]
    expected: tuple[Float[Array, "T p"], Float[Array, "T q"]]  # the response to x0 and u

    def start(self, key: PRNGKeyArray) -> Float[Array, " k"]:
        root = self.prior_root
        return root @ jax.random.normal(key, root.shape[1:], root.dtype)

    def advance(
        self, x: Float[Array, " k"], noise: Float[Array, "T g+p"]
    ) -> tuple[Float[Array, " k"], list[Float[Array, "T _"]]]:
        """The next state, and the random part of the readings and of the targets."""
        return respond(self.system, x, noise, block_length(len(x), noise.shape[1]))


def plant_for(
    model: StateSpace, targets: Float[Array, "q n"] | None, u: Float[Array, "T m"]
) -> Simulator:
    """None stands for every state."""
    L = identity(model.n_states, model.A) if targets is None else targets
    # The response to x0 and u is the same in every run, and is worked out once at full order.
    random = derived(
        model, B=on_host(model.B)[:, :0], D=on_host(model.D)[:, :0], x0=0 * on_host(model.x0)
    )
    small = condensed_if_it_pays(random, L)
    return _plant(
        model, L, u, None if small is None else Part(small.model.A, small.lift, small.project)
    )


@kernel()
def _plant(
    model: StateSpace, L: Float[Array, "q n"], u: Float[Array, "T m"], part: Part | None
) -> Simulator:
    A, lift, project = whole = conditioned(model)
    outputs, below = jnp.vstack([model.C, L]), ((0, len(L)), (0, 0))
    driven = System(A, project @ model.B, outputs @ lift, jnp.pad(model.D, below))
    expected = nan_unless(
        is_sound(model) & all_finite(u), response_to(driven, project @ model.x0, u)
    )

    A, lift, project = part or whole
    into_states, into_sensors = noise_maps(model)
    system = System(A, project @ into_states, outputs @ lift, jnp.pad(into_sensors, below))
    p = model.n_outputs
    in_blocks = blocked(system, block_length(*system.B.shape), (p, len(L)))
    return Simulator(in_blocks, project @ prior(model).root, (expected[:, :p], expected[:, p:]))


@record
class Run:
    """One simulated run, with one filter's estimates of the targets."""

    truth: Float[Array, "T q"]
    mean: Float[Array, "T q"]
    var: Float[Array, "T q"]
    y: Float[Array, "T p"]


class _Targets(NamedTuple):
    """The `Recorder` of a full filter. None stands for every state."""

    L: Float[Array, "q n"] | None

    def means(self, gains: Gains, update: Update) -> tuple[Array]:
        if self.L is None:
            return (update.filtered_mean(gains),)
        return (update.predicted_mean @ self.L.T + applied(self.L @ gains.filter, update.white),)

    def spreads(self, step: Steps) -> tuple[Array]:
        return (step.var if self.L is None else row_dots(self.L @ step.cov, self.L),)


class Study(NamedTuple):
    plant: StateSpace
    filt: StateSpace | ReducedFilter
    targets: Float[Array, "q n"] | None
    own_targets: Float[Array, "q _"] | None  # the same, on a full filter's own states
    u: Float[Array, "T m"]
    dropout: Float[Array, " p"] | None
    noise: Callable[[PRNGKeyArray], Array] | None
    statistic: Callable[[Run], Any] | None

    @property
    def is_sweep(self) -> bool:
        return is_batch(self.filt)

    @property
    def n_targets(self) -> int:
        return self.plant.n_states if self.targets is None else len(self.targets)

    @property
    def stretch(self) -> int:
        """The steps taken at once: whole blocks of the plant."""
        block = block_length(self.plant.n_states, sum(self.plant.S.shape))
        return min(SHORT, -(-len(self.u) // block) * block)

    def run(self, plant: Simulator, key: PRNGKeyArray, summarise: Callable[[Run], Any]) -> Any:
        """Summarise each stretch for each filter. The filter's axis leads, then the stretch's."""
        start_key, noise_key, gap_key = jax.random.split(key, 3)
        records = (self.u, plant.expected, self._own_noise(noise_key))
        stretches = jax.tree.map(lambda series: in_blocks(series, self.stretch), records)
        firsts = jnp.arange(0, len(self.u), self.stretch)
        x0 = plant.start(start_key)

        def against(filt: Any) -> Any:
            running = Filter.of(self._job(filt), len(self.u), {}, differentiating=True)
            starting = _ExactStart.of(filt, self.u[0])

            @jax.checkpoint
            def advance(state: _State, item: tuple) -> tuple[_State, Any]:
                first, (u, expected, noise) = item
                noise = self._normals(noise_key, first) if noise is None else noise
                x, random = plant.advance(state.x, noise)
                y, truth = map(jnp.add, expected, random)
                seen = self._seen(gap_key, first)
                chunk, steps = Chunk.of(seen, y, u, {}, first), first + jnp.arange(len(y))
                carry, found = running.advance(state.filt, chunk)
                (mean,), (var,), exact = found.means, found.spreads, None
                if isinstance(filt, ReducedFilter):
                    var += start_up_variance(filt, self.u[0], steps)
                if starting is not None:
                    exact, (mean, var) = starting.advance(state.exact, chunk, (mean, var))
                if isinstance(filt, ReducedFilter) and (widths := contents(filt).calibration):
                    var = widths.filtered(var)
                size = jnp.where(first == 0, largest(truth[:16]), state.early_size)
                mean = jnp.where(_drowned(truth, var, size), jnp.nan, mean)
                run = Run(truth, mean, var, jnp.where(seen, y, jnp.nan))
                return _State(x, carry, exact, size), summarise(run)

            start = _State(
                x0,
                running.start(),
                None if starting is None else starting.start(),
                jnp.zeros((), x0.dtype),
            )
            return jax.lax.scan(advance, start, (firsts, stretches))[1]

        return jax.vmap(against)(self.filt) if self.is_sweep else against(self.filt)

    def _own_noise(self, key: PRNGKeyArray) -> Float[Array, "T g+p"] | None:
        """Drawn whole, since it may be correlated in time."""
        if self.noise is None:
            return None
        shape = (len(self.u), sum(self.plant.S.shape))
        noise = jnp.asarray(self.noise(key), self.u.dtype)
        check_shape("The result of noise", noise, shape)
        return noise

    def _normals(self, key: PRNGKeyArray, first: Int[Array, ""]) -> Float[Array, "stretch g+p"]:
        count = self.stretch * sum(self.plant.S.shape)  # drawn flat, they vectorise
        draws = jax.random.normal(jax.random.fold_in(key, first), (count,), self.u.dtype)
        return draws.reshape(self.stretch, -1)

    def _job(self, filt: StateSpace | ReducedFilter) -> FilterProblem:
        if isinstance(filt, ReducedFilter):
            return small_problem(filt, None)
        start = nan_unless(is_sound(filt), prior_belief(filt))
        return FilterProblem(filt, _Targets(self.own_targets), start, variance_floor(filt.A))

    def _seen(self, key: PRNGKeyArray, first: Int[Array, ""]) -> Bool[Array, "stretch p"]:
        shape = (self.stretch, self.plant.n_outputs)
        if self.dropout is None:
            return jnp.ones(shape, bool)
        draws = jax.random.uniform(jax.random.fold_in(key, first), shape, self.u.dtype)
        return draws >= self.dropout


class _ExactStart(NamedTuple):
    """The filter that gives a reduced filter's first estimates."""

    filt: Filter
    readings: Int[Array, ""]

    @staticmethod
    def of(filt: Any, first_input: Float[Array, " m"]) -> "_ExactStart | None":
        if not isinstance(filt, ReducedFilter) or (exact := contents(filt).exact) is None:
            return None
        running = Filter(exact_problem(exact, None), may_settle=False, differentiating=False)
        return _ExactStart(running, exact_readings(filt, first_input))

    def start(self) -> tuple[Carry, Float[Array, ""]]:
        return self.filt.start(), jnp.zeros((), self.filt.problem.floor.dtype)

    def advance(self, state: Any, chunk: Chunk, small: tuple) -> tuple[tuple, tuple]:
        """In place of the small filter's means and variances, while it is their turn."""
        carry, read = state[0], readings_taken(chunk.seen, state[1])
        wanted = (read[:-1] < self.readings) & (chunk.first < LONGEST)

        def run() -> tuple[Carry, tuple]:
            later, found = self.filt.advance(carry, chunk)
            return later, choose(wanted[:, None], (*found.means, *found.spreads), small)

        carry, rows = jax.lax.cond(in_any_member(wanted[0]), run, lambda: (carry, small))
        return (carry, read[-1]), rows


class _State(NamedTuple):
    x: Float[Array, " n"]
    filt: Carry
    exact: tuple | None
    early_size: Float[Array, ""]  # of the targets


def _drowned(
    truth: Float[Array, "T q"], var: Float[Array, "T q"], early_size: Float[Array, ""]
) -> Bool[Array, "T q"]:
    """Where an unstable plant has grown so far that its round-off passes for error."""
    eps = epsilon(truth)
    error = jnp.maximum(var.sum(axis=1, keepdims=True), eps * early_size**2)
    return (eps * truth) ** 2 > 1e-3 * error


class Moments(NamedTuple):
    """Of two pytrees of arrays. Only the first has a scatter: its sum of squares about the mean."""

    size: Float[Array, ""]
    mean: Any
    scatter: Any
    other_mean: Any

    @staticmethod
    def over(axis: str, sample: Any, other: Any, weight: Float[Array, ""]) -> "Moments":
        """Along a named axis of `vmap`, of the members whose weight is 1 and not 0."""
        size = sum_over(axis, weight)

        def total(x: Array) -> Array:
            return sum_over(axis, weight * x.ravel().astype(weight.dtype)).reshape(x.shape)

        mean, other_mean = jax.tree.map(lambda x: total(x) / nonzero(size), (sample, other))
        scatter = jax.tree.map(lambda x, m: total((x - m) ** 2), sample, mean)
        return Moments(size, mean, scatter, other_mean)

    def merged(self, later: "Moments") -> "Moments":
        size = self.size + later.size
        share = later.size / nonzero(size)
        means = ((moments.mean, moments.other_mean) for moments in (self, later))
        mean, other_mean = jax.tree.map(lambda a, b: a + share * (b - a), *means)
        gap = jax.tree.map(jnp.subtract, later.mean, self.mean)
        scatter = jax.tree.map(
            lambda a, b, d: a + b + self.size * share * d**2, self.scatter, later.scatter, gap
        )
        return Moments(size, mean, scatter, other_mean)

    @property
    def stderr(self) -> Any:
        return jax.tree.map(lambda s: jnp.sqrt(s / (self.size * (self.size - 1))), self.scatter)


def batchable(key: PRNGKeyArray) -> PRNGKeyArray:
    """A Threefry key. Under `vmap`, the `rbg` kinds draw a whole batch from its first key."""
    return key if jax.random.key_impl(key) == _THREEFRY else _as_threefry(key)


@kernel()
def _as_threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    return functools.reduce(
        jax.random.fold_in, jax.random.key_data(key), jax.random.key(0, impl=_THREEFRY)
    )


def on_every_device(mesh: Mesh, tree: Any, key: PRNGKeyArray) -> tuple[Any, PRNGKeyArray]:
    """Each process has its own copy already, so nothing is sent."""

    def copied(x: Any) -> Array:
        local = np.asarray(x)
        sharding = jax.sharding.NamedSharding(mesh, PartitionSpec())
        return jax.make_array_from_callback(local.shape, sharding, lambda _: local)

    data, kind = copied(jax.random.key_data(key)), jax.random.key_impl(key)
    return jax.tree.map(copied, tree), jax.random.wrap_key_data(data, impl=kind)


@kernel("chunk", "chunks", "keep", "mesh")
def run_batch(
    study: Study,
    plant: Simulator,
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
        return _run_chunks(study, plant, key, first, runs, chunk, chunks, keep)

    def on_device(
        study: Study, plant: Simulator, key: PRNGKeyArray, first: Any, runs: Any
    ) -> tuple:
        first += jax.lax.axis_index(mesh.axis_names) * chunk * chunks
        own = _run_chunks(study, plant, key, first, runs, chunk, chunks, keep)
        moments, kept = jax.lax.all_gather(own, mesh.axis_names)
        merged, _ = jax.lax.scan(
            lambda a, b: (a.merged(b), None), jax.tree.map(jnp.zeros_like, own[0]), moments
        )
        return merged, _flattened(kept)

    whole = PartitionSpec()
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(study, plant, key, first, runs)


def _flattened(kept: Run | None) -> Run | None:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), kept)


def _run_chunks(
    study: Study,
    plant: Simulator,
    key: PRNGKeyArray,
    first: Any,
    runs: Any,
    chunk: int,
    chunks: int,
    keep: bool,
) -> tuple[Moments, Run | None]:
    dtype, time = study.u.dtype, int(study.is_sweep)

    def joined(stretches: Array) -> Array:
        whole = jax.lax.collapse(stretches, time, time + 2)
        return jax.lax.slice_in_dim(whole, 0, len(study.u), axis=time)

    def one_run(number: Array) -> tuple[Moments, Run | None]:
        weight = (number < runs).astype(dtype)

        def summarise(run: Run) -> tuple[tuple, Run | None]:
            error = run.mean - run.truth
            by_target = (error, error**2, error**2 <= _Z_95**2 * run.var)
            moments = Moments.over("runs", jnp.sum(error**2, axis=1), by_target, weight)
            return moments[1:], run if keep or study.statistic else None

        found = study.run(plant, jax.random.fold_in(key, number), summarise)
        (mse, scatter, by_target), run = jax.tree.map(joined, found)
        own = None
        if (statistic := study.statistic) is not None:
            own = jax.tree.map(jnp.asarray, (jax.vmap(statistic) if time else statistic)(run))
        size, own_mean, own_scatter, _ = Moments.over("runs", own, None, weight)
        moments = Moments(size, (mse, own_mean), (scatter, own_scatter), by_target)
        return moments, run if keep else None

    def one_chunk(index: Array) -> tuple[Moments, Run | None]:
        numbers = first + index * chunk + jnp.arange(chunk)
        return jax.vmap(one_run, out_axes=(None, 0), axis_name="runs")(numbers)

    if chunks == 1:
        return one_chunk(jnp.array(0))

    @jax.checkpoint
    def accumulate(state: tuple[Moments, Array], _: None) -> tuple[tuple, Run | None]:
        moments, kept = one_chunk(state[1])
        return (state[0].merged(moments), state[1] + 1), kept

    nothing = jax.tree.map(
        lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(one_chunk, jnp.array(0))[0]
    )
    (total, _), kept = jax.lax.scan(accumulate, (nothing, jnp.array(0)), length=chunks)
    return total, _flattened(kept)
