"""A model with nonlinear dynamics and sensors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._runtime.functions import as_pytree
from .._runtime.records import checked_record, own_copy
from .._runtime.tracing import is_concrete
from .arguments import as_array, check_finite, check_shape, common_dtype
from .statespace import as_covariance

_FIELDS = ("dynamics", "sensors", "Q", "R", "x0", "P0", "periods")


@checked_record
class NonlinearModel:
    """x[k+1] = dynamics(x[k], u[k], w[k]) and y[k] = sensors(x[k], u[k]) + v[k].

    Both functions are written in JAX. `Q` and `R` are the covariances of the independent
    noises w and v, and x[0] ~ N(x0, P0). Each may be a scalar, a diagonal or a matrix. A scalar
    `Q` gives w as many entries as x. To change a function's parameters without compiling
    again, bind them with `jax.tree_util.Partial`.

    `periods` has one entry for each sensor: None, or the period of a reading that wraps round,
    such as 2π for a bearing. Its innovation is then taken the short way round.
    """

    dynamics: Callable[[Array, Array, Array], Array]
    sensors: Callable[[Array, Array], Array]
    Q: Float[Array, "g g"]
    R: Float[Array, "..."]  # a scalar stays one until the readings give its size
    x0: Float[Array, " n"]
    P0: Float[Array, "n n"]
    periods: Float[Array, " p"] | None  # infinite for a sensor that does not wrap

    def __init__(
        self,
        dynamics: Callable[..., Any],
        sensors: Callable[..., Any],
        *,
        Q: Any,
        R: Any,
        x0: Any,
        P0: Any,
        periods: Any = None,
    ) -> None:
        dtype = common_dtype(Q, R, x0, P0)
        Q, R, x0 = as_array("Q", Q, dtype), as_array("R", R, dtype), as_array("x0", x0, dtype)
        x0 = x0[None] if x0.ndim == 0 else x0
        check_shape("x0", x0, ("n",))
        check_finite("x0", x0)
        Q = as_covariance("Q", Q, len(Q if Q.ndim else x0), dtype)
        R = (
            as_covariance("R", R, len(R), dtype)
            if R.ndim
            else as_covariance("R", R, 1, dtype)[0, 0]
        )
        P0 = as_covariance("P0", as_array("P0", P0, dtype), len(x0), dtype)
        arrays = own_copy((Q, R, x0, P0, _as_periods(periods, len(R) if R.ndim else "p", dtype)))
        functions = map(as_pytree, (dynamics, sensors))
        self.__dict__.update(zip(_FIELDS, (*functions, *arrays), strict=True))


def _as_periods(periods: Any, sensors: int | str, dtype: np.dtype) -> Any:
    if periods is None:
        return None
    if isinstance(periods, list | tuple):
        periods = [np.inf if period is None else period for period in periods]
    array = as_array("periods", periods, dtype)
    array = array[None] if array.ndim == 0 else array
    check_shape("periods", array, (sensors,), "Give one period, or None, for each sensor.")
    if is_concrete(array) and not (array > 0).all():
        raise ValueError(f"Each of periods must be positive, or None; got {periods!r}.")
    return array
