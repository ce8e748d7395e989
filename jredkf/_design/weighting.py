"""What each method balances: which signals drive the states, and which outputs matter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.balancing import Hankel, hankel
from .._linalg.covariance import Factored, compress
from .._linalg.gramian import gramian
from .._linalg.matrices import nonzero, row_dots
from .._reduction.hankel import part_gramians
from .._runtime.kernel import kernel
from .optimal import OptimalFilter

# An input of unknown size is given this share of the noise's effect on the outputs: enough
# to keep its main path, too little to cost accuracy against the noise.
_UNKNOWN_INPUT = 1e-2
# One that is on record needs only a trace, in case the record leaves some path unused.
_RECORDED_INPUT = 1e-8


class Balancings(NamedTuple):
    """The stable states, ranked by what the outputs show of them."""

    open_loop: Hankel
    closed_loop: Hankel  # as seen through the optimal filter's feedback


@kernel(optimise=False)
def published_balancings(optimal: OptimalFilter) -> Balancings:
    """Arif et al. (2014) balance (A, B, C), in open loop only."""
    balanced = hankel(*part_gramians(optimal.plant.model, optimal.parts.stable))
    return Balancings(balanced, balanced)


@kernel(optimise=False)
def innovations_balancings(optimal: OptimalFilter, lag: Factored | None) -> Balancings:
    """From the innovations and the inputs to the sensors and targets. See `lag_covariance`."""
    model, stable = optimal.plant.model, slice(optimal.plant.unstable, None)
    K, B, seen = optimal.innovation_gain[stable], model.B[stable], _observability(optimal)

    def effect(inputs: Array) -> Array:
        return row_dots(inputs.T @ seen.cov[0], inputs.T)

    share = _UNKNOWN_INPUT if lag is None else _RECORDED_INPUT
    weights = jnp.sqrt(share * nonzero(effect(K).sum()) / nonzero(abs(effect(B))))
    reached = gramian(model.A[stable, stable], jnp.hstack([K, B * weights]))
    if lag is not None:
        root = compress(jax.lax.stop_gradient(jnp.hstack([reached.root, lag.root])))
        reached = Factored(root, reached.cov + lag.cov)
    both = jax.vmap(hankel, in_axes=(None, 0))(reached, seen)
    return Balancings(*(jax.tree.map(lambda x, i=i: x[i], both) for i in range(2)))


def _observability(optimal: OptimalFilter) -> Factored:
    """The Gramians in open and in closed loop, as a batch.

    Sensors count in units of their innovations, and targets in units of the optimal error.
    """
    model, L, k = optimal.plant.model, optimal.plant.targets, optimal.plant.unstable
    sensors = jax.scipy.linalg.solve_triangular(optimal.sensor_gain, model.C, lower=True)
    unit = jnp.sqrt(nonzero(optimal.total_error))
    # In open loop the unstable modes are kept whole, and must not make the sum diverge.
    loops = [model.A.at[:k].set(0), model.A - optimal.innovation_gain @ sensors]
    targets = [L, L - optimal.target_gain @ sensors]
    outputs = jnp.stack([jnp.vstack([sensors, rows / unit]) for rows in targets])
    both = jax.lax.map(lambda pair: gramian(pair[0].T, pair[1].T), (jnp.stack(loops), outputs))
    return Factored(both.root[:, k:], both.cov[:, k:, k:])
