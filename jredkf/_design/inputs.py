"""What a typical input record asks of a reduced filter, and the bias that it leaves.

Plant and filter start at rest under the record's first row. A reduced filter gets a resting
state right for nothing, so only the changes from that row matter.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._condense.dense import output_rows
from .._linalg.covariance import Factored, compress
from .._linalg.matrices import epsilon, identity_like
from .._linalg.recurrence import System, block_length, blocked, in_blocks, respond
from .._reduction.parts import settling
from .._runtime.kernel import kernel
from .._runtime.pieces import fold_pieces
from .._runtime.tracing import namespace, on_host, zeros
from .optimal import OptimalFilter

_PIECE, _CHUNK = 2048, 256  # steps for each call of a kernel, and for each product within it


class _Lag(NamedTuple):
    state: Float[Array, " n"]
    total: Factored


def lag_covariance(optimal: OptimalFilter, u: Float[Array, "T m"]) -> Factored:
    """The mean square of how far the stable states lag behind their resting values."""
    n, u = optimal.plant.order - optimal.plant.unstable, on_host(u)
    start = _Lag(zeros(n, u), Factored(zeros((n, n), u), zeros((n, n), u)))
    root, cov = on_host(fold_pieces(partial(_add_lag, optimal), start, u - u[0], _PIECE).total)
    return Factored(root / len(u) ** 0.5, cov / len(u))


@kernel(optimise=False)
def _add_lag(
    optimal: OptimalFilter, sofar: _Lag, change: Float[Array, "T m"], steps: Int[Array, ""]
) -> _Lag:
    model, stable = optimal.plant.model, slice(optimal.plant.unstable, None)
    A, B = model.A[stable, stable], model.B[stable]
    length = 8 if len(A) <= 64 else 1  # a block's readout holds `length` matrices like A
    system = blocked(System(A, B, identity_like(A), -settling(A) @ B), length)
    state, (lags,) = respond(
        system, sofar.state, jnp.pad(change, ((0, -len(change) % length), (0, 0))), length
    )
    lags = lags.T * (jnp.arange(len(lags)) < steps)
    root = compress(jax.lax.stop_gradient(jnp.hstack([sofar.total.root, lags])))
    return _Lag(state, Factored(root, sofar.total.cov + lags @ lags.T))


class _Squares(NamedTuple):
    """Sums over the record so far, for a batch of filters."""

    plant_state: Float[Array, " n"]
    filter_states: Float[Array, "k r"]
    errors: Float[Array, "k q"]
    targets: Float[Array, " q"]


def mean_square_bias(
    optimal: OptimalFilter, filters: System, u: Float[Array, "T m"]
) -> Float[Array, "k q"]:
    """Feed the record to the noise-free plant, and its readings to a batch of filters.

    The filters are those of `error.relative_to_drift`, so only stable modes need be run.
    """
    (k, q, r), n = filters.C.shape, optimal.plant.order - optimal.plant.unstable
    start = _Squares(*(zeros(shape, u) for shape in (n, (k, r), (k, q), q)))
    u = on_host(u)
    found = on_host(
        fold_pieces(partial(_add_squares, optimal, filters, u[0]), start, u - u[0], _PIECE)
    )
    is_round_off = found.errors <= (64 * epsilon(u)) ** 2 * found.targets
    return namespace(found).where(is_round_off, 0, found.errors / len(u))


@kernel(optimise=False)
def _add_squares(
    optimal: OptimalFilter,
    filters: System,
    first: Float[Array, " m"],
    sofar: _Squares,
    change: Float[Array, "T m"],
    steps: Int[Array, ""],
) -> _Squares:
    model, stable, p = (
        optimal.plant.model,
        slice(optimal.plant.unstable, None),
        len(optimal.sensor_gain),
    )
    q = len(optimal.error_var)
    D = jnp.pad(model.D, ((0, q), (0, 0)))
    plant = System(model.A[stable, stable], model.B[stable], output_rows(optimal.plant), D)
    readings_at_rest, targets_at_rest = jnp.split(_at_rest(plant, first), [p])
    estimates_at_rest = jax.vmap(_at_rest, (0, None))(
        filters, jnp.concatenate([readings_at_rest, first])
    )
    of_plant, of_filter = block_length(*plant.B.shape), block_length(*filters.B.shape[1:])
    blocked_plant = blocked(plant, of_plant, (p, q))
    blocked_filters = jax.vmap(lambda one: blocked(one, of_filter))(filters)

    @jax.checkpoint
    def add_chunk(sofar: _Squares, chunk: tuple[Array, Array]) -> tuple[_Squares, None]:
        change, counted = chunk
        x, (readings, targets) = respond(blocked_plant, sofar.plant_state, change, of_plant)
        run = partial(respond, w=jnp.hstack([readings, change]), length=of_filter)
        s, (estimates,) = jax.vmap(run)(blocked_filters, sofar.filter_states)
        errors = targets - estimates + (targets_at_rest - estimates_at_rest)[:, None]
        sizes = counted @ (targets + targets_at_rest) ** 2
        return _Squares(x, s, sofar.errors + counted @ errors**2, sofar.targets + sizes), None

    chunks = in_blocks(change, _CHUNK)
    counted = jnp.arange(len(chunks) * _CHUNK).reshape(-1, _CHUNK) < steps
    return jax.lax.scan(add_chunk, sofar, (chunks, counted.astype(change.dtype)))[0]


def _at_rest(system: System, w: Float[Array, " m"]) -> Float[Array, " q"]:
    return system.C @ (settling(system.A) @ (system.B @ w)) + system.D @ w
