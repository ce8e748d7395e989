"""The extended Kalman filter."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.covariance import is_semidefinite
from .._linalg.matrices import identity_like, row_dots, symmetric
from .._model.arguments import check_shape, common_dtype
from .._model.checks import as_free_inputs, as_free_readings
from .._model.nonlinear import NonlinearModel
from .._runtime.functions import Snapshot, snapshot
from .._runtime.kernel import kernel
from .._runtime.tracing import require
from .._runtime.transforms import all_finite, nan_unless, only_rows
from .kalman import FilterResult
from .schedule import schedule
from .step import Transition
from .stepwise import Belief, Update, log_density


def extended_kalman_filter(
    model: NonlinearModel, y: Any, u: Any = None, *, full_cov: bool = False
) -> FilterResult:
    """`kalman_filter`, linearised at each step about the latest estimate.

    The Jacobians come from automatic differentiation. Without `u`, the model's functions get
    an empty vector for it. `.log_likelihood` is differentiable in all that they depend on.
    """
    if not isinstance(model, NonlinearModel):
        raise TypeError(f"model must be a jredkf.NonlinearModel; got {type(model).__name__}.")
    dtype = common_dtype(model.x0, y, u)
    y = as_free_readings(y, len(model.R) if model.R.ndim else "p", dtype)
    u = as_free_inputs(u, len(y), "m", dtype)
    if model.periods is not None:
        check_shape("periods", model.periods, y.shape[1:], "Give one, or None, for each sensor.")
    x, u_k, w = (
        jax.ShapeDtypeStruct((n,), dtype) for n in (len(model.x0), u.shape[1], len(model.Q))
    )
    functions = snapshot(model.dynamics, x, u_k, w), snapshot(model.sensors, x, u_k)
    arrays = model.Q, model.R, model.x0, model.P0
    result, finite = _extended(*functions, arrays, model.periods, y, u, bool(full_cov))
    require(
        finite.all(),
        f"The extended filter is not finite from step {finite.argmin()} on: it has diverged, "
        "or has left the domain of the model's functions.",
    )
    return result


@kernel("full_cov")
def _extended(
    dynamics: Snapshot,
    sensors: Snapshot,
    arrays: tuple[Array, ...],
    periods: Float[Array, " p"] | None,
    y: Float[Array, "T p"],
    u: Float[Array, "T m"],
    full_cov: bool,
) -> tuple[FilterResult, Bool[Array, " T"]]:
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
    def step(carry: tuple, item: tuple[Array, Array]) -> tuple[tuple, FilterResult]:
        # The last step's prediction and this step's update are one conditioning: of
        # (y[k], x[k]) on the readings, from the filtered x[k-1].
        (x, cov), A, noise = carry
        reading, u = item
        # A sensor that was not read need have no value here, nor a Jacobian.
        seen = ~jnp.isnan(reading)
        expected, (C,) = only_rows(read, seen, sensors, x, u)
        into = jnp.vstack([C, identity_like(A)])
        joint = symmetric(into @ noise @ into.T) + jax.scipy.linalg.block_diag(R, 0 * A)
        plan = schedule(Transition(into @ A, joint), cov, seen[None], jnp.array(0), 0 * x)
        gains = jax.tree.map(lambda steps: steps[0], plan.steps.gains)
        gains, reading = gains._replace(filter=gains.predictor), jnp.where(seen, reading, 0)
        innovation = _wrapped(reading - expected, periods)
        update = Update(x, innovation, row_dots(gains.whitener, innovation), reading, u)
        mean, P = update.filtered_mean(gains), plan.last.cov
        following, (A, G) = linearised(
            "dynamics", len(x), lambda x, w: dynamics(x, u, w), mean, still
        )
        innovation = jnp.where(seen, innovation, jnp.nan)
        found = FilterResult(
            mean,
            jnp.diag(P),
            x,
            innovation,
            log_density(C, R, gains, update, seen),
            P if full_cov else None,
        )
        return (Belief(following, plan.last), A, G @ Q @ G.T), found

    valid = is_semidefinite(Q) & is_semidefinite(R) & is_semidefinite(P0)
    valid &= all_finite(u) & ~jnp.isinf(y).any()
    valid &= periods is None or (periods > 0).all()
    start = nan_unless(valid, Belief.of(x0, P0)), identity_like(P0), jnp.zeros_like(P0)
    _, found = jax.lax.scan(step, start, (y, u))
    finite = jnp.isfinite(found.mean + found.var).all(axis=1)
    return dataclasses.replace(found, log_likelihood=found.log_likelihood.sum()), finite


def _wrapped(innovation: Float[Array, " p"], periods: Float[Array, " p"] | None) -> Array:
    """Within half a period of zero."""
    if periods is None:
        return innovation
    periods = periods.astype(innovation.dtype)
    return innovation - jnp.round(innovation / periods) * jnp.where(jnp.isinf(periods), 0, periods)
