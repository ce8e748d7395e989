"""Output feedback: the LQG controller, and any controller's loop with any plant."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from .._jax.failure import all_finite, nan_unless, require
from .._jax.kernel import kernel
from .._jax.records import record
from .._linalg.matrices import identity_like
from .._linalg.riccati import Riccati, solve_in_any_basis
from .._linalg.spectrum import is_stable, sorted_poles
from .._model.arguments import check_choice
from .._model.checks import check_model, check_noise, check_proper, promoted
from .._model.names import named, names_of
from .._model.noise import NO_STEADY_STATE, estimation_equation, is_sound
from .._model.statespace import StateSpace, check_same_clock, derived
from .lqr import Regulator, lqr, regulator_equation

_ILL_POSED = "The loop is ill posed: the two feedthroughs form an algebraic loop of gain 1."


def lqg(model: StateSpace, Q: Any, R: Any, S: Any = None, *, form: str = "predictor") -> StateSpace:
    """The controller from y to u that joins `lqr(model, Q, R, S)` to the steady Kalman filter.

    The minus sign is included: its output is the plant's input. In discrete time,
    `form="predictor"` uses the readings up to y[k-1] for u[k], and "filter" uses y[k] too.
    """
    check_noise(model)
    check_choice("form", form, ("predictor", "filter"))
    model = promoted(named(derived(model, P0=None), names_of(model)), Q, R, S)
    equation, current = regulator_equation(model, Q, R, S), form == "filter" and model.dt > 0
    controller, has_filter, posed = _lqg(model, equation, lqr(model, Q, R, S), current)
    require(has_filter, NO_STEADY_STATE)
    require(posed, _ILL_POSED)
    return controller


@kernel("current")
def _lqg(
    model: StateSpace, weights: Riccati, regulator: Regulator, current: bool
) -> tuple[StateSpace, Bool[Array, ""], Bool[Array, ""]]:
    (A, B, C, D), dual = (model.A, model.B, model.C, model.D), estimation_equation(model)
    P, gain = nan_unless(is_sound(model), solve_in_any_basis(dual, model.dt == 0))
    K, X = gain.T, regulator.cost
    direct = jnp.zeros_like(D.T)
    if current:  # the innovation tells of x[k] and, if the noises are correlated, of w[k]
        Kf = jnp.linalg.solve(C @ P @ C.T + dual.R, C @ P).T
        direct = jnp.linalg.solve(weights.R + B.T @ X @ B, weights.S.T @ Kf + B.T @ X @ K)
    # u = -gain x - direct (y - C x - D u)
    solved = jnp.linalg.solve(
        identity_like(direct) - direct @ D, jnp.hstack([direct @ C - regulator.gain, -direct])
    )
    of_x, of_y, drive = solved[:, : len(A)], solved[:, len(A) :], B - K @ D
    controller = StateSpace(
        A - K @ C + drive @ of_x, K + drive @ of_y, of_x, of_y, x0=model.x0, dt=model.dt
    )
    return nan_unless(all_finite(controller), controller), all_finite(P), all_finite(solved)


@record
class ClosedLoop:
    """A plant under control."""

    model: StateSpace  # the plant's states, then the controller's
    poles: Complex[Array, " n+r"]  # the least stable first
    stable: Bool[Array, ""]


def closed_loop(plant: StateSpace, controller: StateSpace) -> ClosedLoop:
    """Feed the plant's readings to the controller, and its output to the plant.

    The plant need not be the design model, or of its order. The loop's input is added to the
    plant's, and its output is the readings. The plant's noise is carried over, with the sensor
    noise now driving the states too.
    """
    check_model(plant)
    check_proper(plant)
    check_model(controller)
    check_same_clock(plant, controller)
    if controller.D.shape != plant.D.shape[::-1]:
        raise ValueError(
            f"controller has (outputs, inputs) = {controller.D.shape} "
            f"but needs {plant.D.shape[::-1]}."
        )
    loop, posed = _closed_loop(*promoted((plant, controller)))
    require(posed, _ILL_POSED)
    return loop


@kernel()
def _closed_loop(plant: StateSpace, controller: StateSpace) -> tuple[ClosedLoop, Bool[Array, ""]]:
    side_by_side = jax.scipy.linalg.block_diag
    n, r, (p, m), g = plant.n_states, controller.n_states, plant.D.shape, plant.G.shape[1]
    # Each signal is a map from (x, s, the added input, w, v).
    sizes = [n, n + r, n + r + m, n + r + m + g]
    x, s, added, w, v = jnp.split(jnp.eye(sizes[-1] + p, dtype=plant.A.dtype), sizes)
    free = controller.C @ s + added
    y = jnp.linalg.solve(
        identity_like(v) - plant.D @ controller.D, plant.C @ x + plant.D @ free + v
    )
    u = free + controller.D @ y
    moved = jnp.vstack(
        [plant.A @ x + plant.B @ u + plant.G @ w, controller.A @ s + controller.B @ y]
    )
    (A, B, G), (C, D, H) = (jnp.split(M, sizes[1:3], axis=1) for M in (moved, y))
    P0 = None if plant.P0 is None else side_by_side(plant.P0, jnp.zeros_like(controller.A))
    model = derived(plant, A=A, B=B, C=C, D=D, G=G, Q=None, R=None, S=0 * H.T, P0=P0)
    model = derived(model, x0=jnp.concatenate([plant.x0, controller.x0]))
    if plant.Q is not None and plant.R is not None:
        noise = jnp.block([[plant.Q, plant.S], [plant.S.T, plant.R]])
        model = derived(model, Q=noise, R=H @ noise @ H.T, S=noise @ H.T)
    posed = all_finite(model)
    loop = ClosedLoop(model, sorted_poles(A, plant.dt == 0), is_stable(A, plant.dt == 0, 0.0))
    return loop, posed
