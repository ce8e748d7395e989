"""A settled filter as four matrices."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._design.filter import ReducedFilter, check_single, contents
from .._kalman.steady import kalman_bucy, observer, steady_state
from .._linalg.matrices import identity_like
from .._linalg.recurrence import System
from .._model.arguments import check_choice
from .._model.checks import check_model
from .._model.statespace import StateSpace
from .._runtime.kernel import kernel


def steady_filter(filt: StateSpace | ReducedFilter, *, form: str = "filter") -> StateSpace:
    """The settled filter as a system from [y, u] to the estimate, with every sensor present.

    `form="filter"` gives the a posteriori estimate of step k, which uses y[k]. "predictor"
    gives the a priori one, which does not. A continuous model gives its Kalman-Bucy filter.
    """
    check_choice("form", form, ("filter", "predictor"))
    if isinstance(filt, ReducedFilter):
        check_single(filt)
        model, targets, system, _, _ = contents(filt).small
        if form == "predictor":
            system = system._replace(
                C=targets.C, D=jnp.hstack([0 * targets.with_sensors, targets.D])
            )
        return StateSpace(*system, x0=model.x0, dt=model.dt)
    check_model(filt)
    if filt.dt:
        steady = steady_state(filt)
        gain, direct = steady.predictor_gain, steady.filter_gain * float(form == "filter")
    else:
        gain = kalman_bucy(filt).gain
        direct = 0 * gain
    return StateSpace(*_of_states(filt, gain, direct), x0=filt.x0, dt=filt.dt)


@kernel()
def _of_states(model: StateSpace, gain: Float[Array, "n p"], direct: Float[Array, "n p"]) -> System:
    return observer(model, gain, direct, identity_like(model.A), 0 * model.B)
