"""The linear-quadratic regulator."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.failure import all_finite, nan_unless, require
from .._jax.kernel import kernel
from .._jax.records import record
from .._linalg.matrices import symmetric
from .._linalg.riccati import Riccati, optimal_gain, solve_in_any_basis
from .._linalg.riccati_flow import riccati_flow
from .._model.arguments import as_count, as_intervals, as_symmetric
from .._model.checks import check_model, promoted
from .._model.labelled import by_name
from .._model.names import names_of
from .._model.statespace import StateSpace
from .equations import as_equation, no_stabilising_solution


@record
class Regulator:
    """The control u = -gain x, and the least cost from a state, x' cost x."""

    gain: Float[Array, "*T m n"]
    cost: Float[Array, "*T n n"]


def lqr(
    model: StateSpace,
    Q: Any,
    R: Any,
    S: Any = None,
    *,
    steps: int | None = None,
    times: Any = None,
    final: Any = None,
) -> Regulator:
    """Minimise the sum, or in continuous time the integral, of x'Q x + 2 x'S u + u'R u.

    These are weights, not the model's noise. The horizon is infinite, unless a discrete model
    is given `steps`, or a continuous one is given `times`, the last of which ends it. Then
    x' final x is added at the end, and the results have a row for each step or time.
    """
    check_model(model)
    if (steps is not None and not model.dt) or (times is not None and model.dt):
        raise ValueError(
            "The horizon is steps for a discrete model, and times for a continuous one."
        )
    if final is not None and steps is None and times is None:
        raise ValueError("final needs a finite horizon: give steps or times.")
    model, final = promoted(model, Q, R, S, final), by_name("final", final, "xx", names_of(model))
    equation, dtype = regulator_equation(model, Q, R, S), model.A.dtype
    final = as_symmetric("final", 0 if final is None else final, model.n_states, dtype)
    steps = None if steps is None else as_count("steps", steps, 1)
    intervals = None if times is None else as_intervals("times", times, dtype)
    found, exists = _lqr(equation, final, intervals, steps, model.dt == 0)
    finite = "The cost has no finite minimum over this horizon. Check that R is positive definite."
    require(exists, no_stabilising_solution(model.dt == 0) if steps is times is None else finite)
    return found


def regulator_equation(model: StateSpace, Q: Any, R: Any, S: Any) -> Riccati:
    if not model.n_inputs:
        raise ValueError("The model has no inputs B to control it with.")
    weights = zip("QRS", (Q, R, S), ("xx", "uu", "xu"), strict=True)
    return as_equation(model.A, model.B, *(by_name(*each, names_of(model)) for each in weights))


def has_minimum(equation: Riccati, X: Float[Array, "n n"], continuous: bool) -> Bool[Array, ""]:
    """Indefinite weights can solve the Riccati equation with a maximum or a saddle."""
    weight = equation.R if continuous else equation.R + equation.B.T @ X @ equation.B
    return all_finite(jnp.linalg.cholesky(jax.lax.stop_gradient(weight)))


@kernel("steps", "continuous")
def _lqr(
    equation: Riccati,
    final: Float[Array, "n n"],
    intervals: Float[Array, " T"] | None,
    steps: int | None,
    continuous: bool,
) -> tuple[Regulator, Bool[Array, ""]]:
    A, B, Q, R, S = equation

    def back(X: Array, _: None) -> tuple[Array, tuple]:
        K = optimal_gain(equation, X)
        earlier = symmetric((A - B @ K).T @ X @ (A - B @ K) + Q + (K.T @ R - 2 * S) @ K)
        return earlier, (Regulator(K, earlier), has_minimum(equation, X, False))

    def at(X: Array) -> tuple[Regulator, Array]:
        return Regulator(optimal_gain(equation, X, continuous), X), has_minimum(
            equation, X, continuous
        )

    if steps is not None:
        found, convex = jax.lax.scan(back, final, length=steps, reverse=True)[1]
    elif intervals is not None:
        to_go = jnp.append(intervals[1:], 0 * intervals[0])[::-1]
        found, convex = jax.vmap(at)(riccati_flow(equation, final, to_go)[::-1])
    else:
        X, gain = solve_in_any_basis(equation, continuous)
        found, convex = Regulator(gain, X), has_minimum(equation, X, continuous)
    exists = all_finite(found) & convex.all()
    return nan_unless(exists, found), exists
