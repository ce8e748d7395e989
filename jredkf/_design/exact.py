"""The exact Kalman filter of a small model, in the form of a `ReducedFilter`."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kalman.steady import SteadyState, observer, steady_state
from .._linalg.matrices import row_dots
from .._model.noise import with_noise_on_states
from .._model.statespace import StateSpace
from .._runtime.kernel import kernel
from .bars import TrueVariance
from .filter import Readout, ReducedFilter, SmallFilter
from .start_up import StartUp


def exact_filter(
    model: StateSpace, L: Float[Array, "q r"], targets: Float[Array, "q n"], unstable: int
) -> ReducedFilter:
    """`L` reads the plant's `targets` off the model's states."""
    small, start_up, order = _parts(model, L, steady_state(model))
    return ReducedFilter(
        small, start_up, None, order, jnp.asarray(targets), "exact", unstable, True
    )


@kernel(optimise=False)
def _parts(
    model: StateSpace, L: Float[Array, "q r"], steady: SteadyState
) -> tuple[SmallFilter, StartUp, Array]:
    var = jnp.maximum(row_dots(L @ steady.filtered_cov, L), 0)
    readout = Readout(L, 0 * L @ model.B, 0 * L @ model.C.T, 0 * var)
    settled = observer(model, steady.predictor_gain, L @ steady.filter_gain, L, readout.D)
    same = jnp.tile(var, (model.n_outputs + 2, 1))  # its own opinion is true, at every pattern
    one = jnp.ones((), L.dtype)
    small = SmallFilter(
        with_noise_on_states(model), readout, settled, TrueVariance(same, same), one
    )
    no_bias = jnp.zeros((2, len(L), 1 + model.n_inputs), L.dtype)
    return small, StartUp(no_bias[..., 0], no_bias, no_bias), jnp.asarray(model.n_states, int)
