"""The frequency response."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .._linalg.coordinates import well_conditioned
from .._linalg.recurrence import System
from .._linalg.transfer import transfer
from .._model.arguments import as_array, check_finite, check_shape
from .._model.checks import check_model, promoted
from .._model.statespace import StateSpace
from .._runtime.kernel import kernel
from .._runtime.tracing import require
from .._runtime.transforms import all_finite

AT_A_POLE = "w holds the frequency of a pole on the stability boundary, where the gain is infinite."


def frequency_response(model: StateSpace, w: Any) -> Complex[Array, "w p m"]:
    """The gain from u to y at the frequencies `w`, in radians per unit of time."""
    check_model(model)
    model = promoted(model, w)
    w = as_array("w", w, model.A.dtype)
    w = w[None] if w.ndim == 0 else w
    check_shape("w", w, ("frequencies",))
    check_finite("w", w)
    response, finite = _frequency_response(model, w)
    require(finite, AT_A_POLE)
    return response


@kernel()
def _frequency_response(
    model: StateSpace, w: Float[Array, " w"]
) -> tuple[Complex[Array, "w p m"], Bool[Array, ""]]:
    A, lift, project = well_conditioned(model.A, model.dt == 0, (model.B, model.C))
    system = System(A, project @ model.B, model.C @ lift, model.D)
    response = transfer(system, jnp.exp(1j * w * model.dt) if model.dt else 1j * w)
    return response, all_finite(response)
