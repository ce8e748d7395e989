"""The exact steady-state error of a linear filter on a plant.

The optimal filter's error is independent of the readings, and so of any filter's output.
Hence: error = optimal error + variance of the difference between the two estimates. That
difference is driven by the p innovations alone, and its variance is never negative.

The filter is a linear system fed by the readings, and they come from the optimal filter's own model
(see `OptimalFilter`). So the difference is the output of two systems in cascade, and its variance,
the excess, is one Gramian. No two large variances are subtracted.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.doubling import solve_stein
from .._linalg.gramian import Cascade, cascade_variance
from .._linalg.matrices import epsilon, largest, power_of_two, row_dots
from .._linalg.recurrence import System

if TYPE_CHECKING:
    from .method import OptimalFilter


def excess_variance(optimal: "OptimalFilter", filt: System) -> Float[Array, " q"]:
    """The excess of `filt`, a system from [y, u] to the targets, while u = 0.

    It is infinite if the filter loses an unstable mode. `inputs.py` adds the inputs' bias.
    """
    plant, k, p = optimal.plant, optimal.plant.unstable, len(optimal.sensor_gain)
    gain, direct = filt.B[:, :p], filt.D[:, :p]  # from the readings
    C, L, K = plant.model.C[:, k:], plant.targets[:, k:], optimal.state_gain
    follow, diverges = _response_to_unstable_modes(optimal, filt)

    # x̂ is the optimal filter's stable state, and ε its whitened innovation. s is the state of
    # `filt` less its response to the unstable modes, so it is stationary. Then
    #     x̂⁺ = A x̂ + K ε        s⁺ = coupling x̂ + filt.A s + own_gain ε
    # and the difference of the two estimates is (L - direct C) x̂ - filt.C s + at_once ε.
    coupling, own_gain = gain @ C, gain @ optimal.sensor_gain - follow @ K[:k]
    scale = power_of_two(jnp.maximum(largest(coupling), largest(filt.A)))  # of s, for the solver
    cascade = Cascade(plant.model.A[k:, k:], K[k:], coupling / scale, filt.A, own_gain / scale)
    from_past = cascade_variance(cascade, L, C, -jnp.hstack([direct, filt.C * scale]))
    at_once = optimal.target_gain - direct @ optimal.sensor_gain
    return jnp.where(diverges, jnp.inf, from_past + row_dots(at_once, at_once))


def relative_to_drift(optimal: "OptimalFilter", filt: System) -> System:
    """The same filter, with its response to the plant's unstable modes taken out of its state.

    An input record can then be run through both without anything growing, to find the bias.
    """
    k, p = optimal.plant.unstable, len(optimal.sensor_gain)
    drift = _response_to_unstable_modes(optimal, filt)[0] @ optimal.plant.model.B[:k]
    return filt._replace(B=filt.B.at[:, p:].add(-drift))


def error_ratio(optimal: "OptimalFilter", excess: Float[Array, "*k q"]) -> Float[Array, "*k"]:
    """The mean squared error over the optimal one. It is 1 where there is no excess."""
    total = excess.sum(axis=-1)
    return 1 + total / jnp.where(total == 0, 1, optimal.total_error)


def _response_to_unstable_modes(
    optimal: "OptimalFilter", filt: System
) -> tuple[Float[Array, "r k"], Bool[Array, " q"]]:
    """The filter's state follows the k unstable modes as this matrix times theirs.

    It solves a Sylvester equation. Also flags the targets whose error grows with those modes.
    """
    plant, k, p = optimal.plant, optimal.plant.unstable, len(optimal.sensor_gain)
    if not k:
        return filt.B[:, :0], jnp.zeros(len(plant.targets), bool)
    inverse = jnp.linalg.inv(plant.model.A[:k, :k])
    C = plant.model.C[:, :k]
    L = plant.targets[:, :k]
    gain, direct = filt.B[:, :p], filt.D[:, :p]
    # follow A = filt.A follow + gain C, for the unstable modes' A and C.
    follow = solve_stein(filt.A, inverse, gain @ C @ inverse)
    error = L - direct @ C - filt.C @ follow
    terms = abs(L) + abs(direct) @ abs(C) + abs(filt.C) @ abs(follow)
    size = jnp.hstack([terms, abs(plant.targets)]).max(axis=1, keepdims=True)
    # Half the digits of its terms lies far above round-off, and far below any real miss.
    return follow, (abs(error) > epsilon(error) ** 0.5 * size).any(axis=1)
