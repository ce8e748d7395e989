"""One random run of a model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._condense.stand_in import stand_in
from .._model.arguments import as_count
from .._model.checks import as_inputs, check_proper, check_sampled
from .._model.names import inputs_by_name
from .._model.noise import NO_PRIOR, noise_maps, prior
from .._model.sparse import SparseStateSpace, as_sparse_targets
from .._model.statespace import StateSpace, derived
from .._model.varying import (
    INTERVAL,
    Changes,
    TimeVarying,
    as_matrices,
    checked_run,
    constant_part,
    each_step,
    is_sound_throughout,
)
from .._runtime.draws import has_random_access, normal_rows
from .._runtime.kernel import kernel
from .._runtime.pieces import piece_length, scan_pieces
from .._runtime.tracing import is_outermost, on_device, require
from .._runtime.transforms import all_finite, nan_unless


class Simulation(NamedTuple):
    """The states and the readings of one run."""

    x: Float[Array, "T n"]
    y: Float[Array, "T p"]


def simulate(
    key: PRNGKeyArray, model: StateSpace | SparseStateSpace | TimeVarying, steps: int, u: Any = None
) -> Simulation:
    """Draw x[0] from the prior, then run a discrete model with its noise for `steps` steps.

    Without `u`, the inputs are zero. A sparse model runs on its projection for the whole field.
    """
    u = inputs_by_name(constant_part(model), u)
    if not isinstance(model, SparseStateSpace):
        return simulate_dense(key, model, steps, u)
    check_sampled(model)
    steps = as_count("steps", steps, 1)
    small = stand_in(model, as_sparse_targets(model, None))
    states, y = simulate_dense(key, small.model, steps, u)
    x = jnp.matmul(states, small.targets.T, precision="highest")
    if u is not None and small.feedthrough.any():
        x += jnp.matmul(as_inputs(small.model, u, steps), small.feedthrough.T, precision="highest")
    return Simulation(x, y)


def simulate_dense(
    key: PRNGKeyArray, model: StateSpace | TimeVarying, steps: int, u: Any = None
) -> Simulation:
    """Draw x[0] from the prior, then run a discrete model with its noise for `steps` steps.

    Without `u`, the inputs are zero.
    """
    constant, changes, _, u = checked_run(model, u, steps=as_count("steps", steps, 1))
    check_proper(constant)
    if INTERVAL in changes:
        constant, changes = _sampled(constant, changes)
        require(all_finite(constant.P0), NO_PRIOR)
    run, has_prior = _simulate(key, constant, changes, u)
    require(has_prior, NO_PRIOR)
    return run


@kernel(optimise=False)
def _sampled(model: StateSpace, changes: Changes) -> tuple[StateSpace, Changes]:
    return derived(model, P0=prior(model).cov, dt=1.0), as_matrices(model, changes)


def _simulate(
    key: PRNGKeyArray, model: StateSpace, changes: Changes, u: Float[Array, "T m"]
) -> tuple[Simulation, Bool[Array, ""]]:
    if not (is_outermost((key, model, changes, u)) and has_random_access(key, _draws(model, u))):
        return _simulate_whole(key, model, changes, u)
    x0, key, maps, has_prior = _start(key, model, is_sound_throughout(model, changes))
    _, run = scan_pieces(
        lambda x, piece, _: _advance_piece(key, model, maps, x, *piece),
        x0,
        (changes, u, np.arange(len(u), dtype=np.uint32)),
        piece_length(model.n_states**2, 2**20, 64, 4096),  # about a millisecond's work
    )
    return on_device(run), has_prior


def _draws(model: StateSpace, u: Float[Array, "T m"]) -> int:
    return len(u) * sum(model.S.shape)


@kernel()
def _simulate_whole(
    key: PRNGKeyArray, model: StateSpace, changes: Changes, u: Float[Array, "T m"]
) -> tuple[Simulation, Bool[Array, ""]]:
    valid = is_sound_throughout(model, changes) & all_finite(u)
    x0, key, maps, has_prior = _start(key, model, valid)
    noise = jax.random.normal(key, (len(u), sum(model.S.shape)), x0.dtype)
    return _advance(model, maps, x0, changes, u, noise)[1], has_prior


@kernel()
def _advance_piece(
    key: PRNGKeyArray,
    model: StateSpace,
    maps: tuple,
    x: Array,
    changes: Changes,
    u: Array,
    k: Array,
) -> tuple[Float[Array, " n"], Simulation]:
    return _advance(model, maps, x, changes, u, normal_rows(key, k, sum(model.S.shape), x.dtype))


@kernel(optimise=False)
def _start(
    key: PRNGKeyArray, model: StateSpace, valid: Bool[Array, ""]
) -> tuple[Float[Array, " n"], PRNGKeyArray, tuple, Bool[Array, ""]]:
    """x[0], the key of the noise, the `noise_maps`, and whether the model has a prior."""
    (root, P0), (start_key, noise_key) = prior(model), jax.random.split(key)
    x0 = model.x0 + root @ jax.random.normal(start_key, model.x0.shape, P0.dtype)
    return nan_unless(valid, x0), noise_key, noise_maps(model), all_finite(P0)


def _advance(
    model: StateSpace,
    maps: tuple,
    x: Float[Array, " n"],
    changes: Changes,
    u: Float[Array, "T m"],
    noise: Float[Array, "T g+p"],
) -> tuple[Float[Array, " n"], Simulation]:
    """The state after the last step, and the run from `x` under unit noises."""

    def forcing(now: StateSpace, u: Array, noise: Array) -> tuple[Array, Array]:
        into_states, into_sensors = noise_maps(now) if changes.keys() & set("GQRS") else maps
        return now.B @ u + into_states @ noise, now.D @ u + into_sensors @ noise

    def step(x: Array, item: tuple[Changes, Array]) -> tuple[Array, Array]:
        now, forced = item
        return derived(model, **now).A @ x + forced, x

    on_states, on_sensors = each_step(forcing, model, changes, u, noise)
    last, states = jax.lax.scan(step, x, (changes, on_states))
    y = on_sensors + each_step(lambda now, x: now.C @ x, model, changes, states)
    return last, Simulation(states, y)
