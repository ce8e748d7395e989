"""What a typical input record asks of a reduced filter, and the bias that it leaves.

Plant and filter start in equilibrium under the record's first row. A reduced filter gets an
equilibrium right for nothing, so only the changes from that row matter.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._condense.dense import Separated, output_rows
from .._linalg.covariance import Factored, compress
from .._linalg.matrices import epsilon, identity_like, zeros
from .._linalg.recurrence import (
    System,
    block_length,
    blocked_system,
    in_blocks,
    respond,
    response_to,
)
from .._reduction.parts import equilibrium_gain
from .._runtime.kernel import kernel


class InputRecord(NamedTuple):
    u: Float[Array, "T m"]
    chunks: list[tuple[Float[Array, "L m"], Any]]  # the same rows, and how many of each count


class _Lag(NamedTuple):
    state: Float[Array, " n"]
    mean_square: Factored


def lag_covariance(plant: Separated, record: InputRecord) -> Factored:
    """The mean square of how far the stable states lag behind their equilibrium."""
    n, u = plant.order - plant.unstable, record.u
    found = _Lag(zeros(n, u), Factored(zeros((n, n), u), zeros((n, n), u)))
    for chunk in record.chunks:
        found = _add_lag(plant, u[0], len(u), found, *chunk)
    return found.mean_square


@kernel(optimise=False)
def _add_lag(
    plant: Separated, first: Array, total: Any, so_far: _Lag, u: Array, count: Array
) -> _Lag:
    stable = slice(plant.unstable, None)
    A, B = plant.model.A[stable, stable], plant.model.B[stable]
    lag = System(A, B, identity_like(A), -equilibrium_gain(A) @ B)
    state, lags = response_to(lag, so_far.state, u - first)
    lags = lags.T * (jnp.arange(len(lags)) < count) / jnp.sqrt(jnp.asarray(total, A.dtype))
    factor, cov = so_far.mean_square
    factor = compress(jax.lax.stop_gradient(jnp.hstack([factor, lags])))
    return _Lag(state, Factored(factor, cov + lags @ lags.T))


class _Squares(NamedTuple):
    """Over the record so far, for a batch of filters."""

    plant_state: Float[Array, " n"]
    filter_states: Float[Array, "k r"]
    errors: Float[Array, "k q"]
    targets: Float[Array, " q"]


def mean_square_bias(plant: Separated, filters: System, record: InputRecord) -> Array:
    """Feed the record to the noise-free plant, and its readings to a batch of k filters.

    They are those of `relative_to_drift`, so only stable modes need be run. The result is (k, q).
    """
    (k, q, r), n, u = filters.C.shape, plant.order - plant.unstable, record.u
    found = _Squares(*(zeros(shape, u) for shape in (n, (k, r), (k, q), q)))
    for chunk in record.chunks:
        found = _add_squares(plant, filters, u[0], found, *chunk)
    is_round_off = found.errors <= (64 * epsilon(u)) ** 2 * found.targets
    return found.errors * ~is_round_off / len(u)


@kernel(optimise=False, to_host=True)
def _add_squares(
    plant: Separated, filters: System, first: Array, so_far: _Squares, u: Array, count: Array
) -> _Squares:
    model, stable = plant.model, slice(plant.unstable, None)
    p, q = model.n_outputs, len(plant.targets)
    D = jnp.pad(model.D, ((0, q), (0, 0)))
    system = System(model.A[stable, stable], model.B[stable], output_rows(plant), D)
    readings, targets = jnp.split(_in_equilibrium(system, first), [p])
    estimates = jax.vmap(_in_equilibrium, (0, None))(filters, jnp.concatenate([readings, first]))
    offset, level = (targets - estimates)[:, None], targets

    blocked_plant = blocked_system(system, block_length(*system.B.shape, steps=len(u)), (p, q))
    length = block_length(*filters.B.shape[1:], steps=len(u))
    blocked_filters = jax.vmap(lambda one: blocked_system(one, length))(filters)

    @jax.checkpoint
    def add(so_far: _Squares, chunk: tuple[Array, Array]) -> tuple[_Squares, None]:
        change, counted = chunk
        x, (readings, targets) = respond(blocked_plant, so_far.plant_state, change)
        run = partial(respond, w=jnp.hstack([readings, change]))
        s, (estimates,) = jax.vmap(run)(blocked_filters, so_far.filter_states)
        errors = so_far.errors + counted @ (targets - estimates + offset) ** 2
        return _Squares(x, s, errors, so_far.targets + counted @ (targets + level) ** 2), None

    # 256 rows at a time keep the estimates of a whole sweep in the cache.
    rows = u - first, (jnp.arange(len(u)) < count).astype(u.dtype)
    return jax.lax.scan(add, so_far, tuple(in_blocks(a, 256) for a in rows))[0]


def _in_equilibrium(system: System, w: Float[Array, " m"]) -> Float[Array, " q"]:
    return system.C @ (equilibrium_gain(system.A) @ (system.B @ w)) + system.D @ w
