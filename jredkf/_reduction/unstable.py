"""A model as the sum of a stable and an unstable one."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.spectrum import is_stable
from .._model.checks import check_model, check_proper
from .._model.statespace import StateSpace, derived, restricted
from .._runtime.kernel import kernel
from .._runtime.tracing import require
from .._runtime.transforms import all_finite, nan_unless
from .parts import NO_SPLIT, split, unstable_count


def split_unstable(
    model: StateSpace, *, unstable: int | None = None, margin: float | None = None
) -> tuple[StateSpace, StateSpace]:
    """The pair (stable, unstable) whose responses add up to the model's.

    Poles on the stability boundary, or within `margin` of it, go with the unstable part.
    The stable part keeps the feedthrough and the sensor noise. Either may have no states.
    """
    check_model(model)
    check_proper(model)
    models, separated = _split_unstable(model, unstable_count(model, unstable, margin))
    require(separated, NO_SPLIT)
    return models


@kernel("unstable")
def _split_unstable(
    model: StateSpace, unstable: int
) -> tuple[tuple[StateSpace, StateSpace], Bool[Array, ""]]:
    parts = split(model, unstable)
    R = None if model.R is None else jnp.zeros_like(model.R)
    silent = derived(model, D=jnp.zeros_like(model.D), R=R, S=jnp.zeros_like(model.S))
    models = restricted(model, parts.stable), restricted(silent, parts.unstable)
    separated = all_finite(models) & is_stable(parts.stable.A, model.dt == 0, 0.0)
    return nan_unless(separated, models), separated
