"""The extended Kalman filter."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.covariance import is_semidefinite
from .._linalg.matrices import applied, diag, identity_like, row_dots, symmetric
from .._model.arguments import check_shape
from .._runtime.functions import Snapshot
from .._runtime.kernel import kernel
from .._runtime.transforms import all_finite, nan_unless, only_rows
from .covariances import one_step
from .step import Belief, Gains, Transition, Update, log_density


@kernel("full_cov")
def filter_extended(
    dynamics: Snapshot,
    sensors: Snapshot,
    arrays: tuple[Array, ...],
    periods: Float[Array, " p"] | None,
    y: Float[Array, "T p"],
    u: Float[Array, "T m"],
    full_cov: bool,
) -> tuple[dict[str, Array], Bool[Array, " T"]]:
    """The results by name, and which rows are finite."""
    Q, R, x0, P0 = (a.astype(y.dtype) for a in arrays)
    R, still = R if R.ndim else R * identity_like(y.T), jnp.zeros(len(Q), y.dtype)

    def linearised(name: str, size: int, function: Any, *at: Array) -> tuple[Array, tuple]:
        def twice(*at: Array) -> tuple[Array, Array]:
            value = jnp.atleast_1d(jnp.asarray(function(*at), y.dtype))
            check_shape(f"The result of {name}", value, (size,))
            return value, value

        return jax.jacfwd(twice, tuple(range(len(at))), has_aux=True)(*at)[::-1]

    def read(sensors: Snapshot, x: Array, u: Array) -> tuple[Array, tuple]:
        return linearised("sensors", len(R), lambda x: sensors(x, u), x)

    @jax.checkpoint
    def step(carry: tuple, item: tuple[Array, Array]) -> tuple[tuple, dict]:
        # The last step's prediction and this step's update are one conditioning: of
        # (y[k], x[k]) on the readings, from the filtered x[k-1].
        (x, cov), A, noise = carry
        reading, u = item
        # A sensor that was not read need have no value here, nor a Jacobian.
        seen = ~jnp.isnan(reading)
        expected, (C,) = only_rows(read, seen, sensors, x, u)
        into = jnp.vstack([C, identity_like(A)])
        joint = symmetric(into @ noise @ into.T) + jax.scipy.linalg.block_diag(R, 0 * A)
        cov, (gains, *_) = one_step(Transition(into @ A, joint), cov, seen, 0 * x)
        gains = Gains(jnp.vstack([gains.whitener.T, gains.predictor, gains.predictor]))
        reading = jnp.where(seen, reading, 0)
        innovation = _wrapped(reading - expected, periods)
        update = Update(x, innovation, row_dots(gains.whitener, innovation), reading, u)
        mean = x + applied(gains.filter, update.white)
        following, (A, G) = linearised(
            "dynamics", len(x), lambda x, w: dynamics(x, u, w), mean, still
        )
        found = {
            "mean": mean,
            "var": diag(cov.cov),
            "predicted_mean": x,
            "innovation": jnp.where(seen, innovation, jnp.nan),
            "log_likelihood": log_density(C, R, gains, update, seen),
            "cov": cov.cov if full_cov else None,
        }
        return (Belief(following, cov), A, G @ Q @ G.T), found

    valid = is_semidefinite(Q) & is_semidefinite(R) & is_semidefinite(P0)
    valid &= all_finite(u) & ~jnp.isinf(y).any()
    valid &= periods is None or (periods > 0).all()
    start = nan_unless(valid, Belief.of(x0, P0)), identity_like(P0), jnp.zeros_like(P0)
    _, found = jax.lax.scan(step, start, (y, u))
    finite = jnp.isfinite(found["mean"] + found["var"]).all(axis=1)
    return found | {"log_likelihood": found["log_likelihood"].sum()}, finite


def _wrapped(innovation: Float[Array, " p"], periods: Float[Array, " p"] | None) -> Array:
    """Within half a period of zero."""
    if periods is None:
        return innovation
    periods = periods.astype(innovation.dtype)
    return innovation - jnp.round(innovation / periods) * jnp.where(jnp.isinf(periods), 0, periods)
