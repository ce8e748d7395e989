"""Each sensor, estimated from the others."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._jax.records import record
from .._model.names import Names, named, names_of
from .._model.statespace import diffuse_states
from .._model.text import aligned
from .._model.varying import constant_part
from .residuals import Passes

_UNBOUNDED = 1e3  # times the usual variance: a stand-in for an infinite prior is still at work


@record
class CrossValidation:
    """For each sensor, over its readings. NaN for one that was never read."""

    miss: Float[np.ndarray, " p"]  # root mean square
    stated: Float[np.ndarray, " p"]  # the deviation that the model expects, sensor noise included
    coverage: Float[np.ndarray, " p"]  # of its 95 % intervals
    count: Int[np.ndarray, " p"]

    def summary(self) -> str:
        """A line for each sensor."""
        return aligned(cross_validation_rows(self))


def cross_validation_rows(found: CrossValidation) -> dict[str, str]:
    labels = names_of(found).sensors or [f"sensor {j}" for j in range(len(found.miss))]
    rows = dict.fromkeys((f"{label} left out" for label in labels), "never read")
    for j in np.flatnonzero(found.count):
        rows[f"{labels[j]} left out"] = (
            f"missed by {found.miss[j]:.3g}, where the model states {found.stated[j]:.3g} "
            f"({found.coverage[j]:.0%} inside its 95% bars)"
        )
    return rows


def cross_validate(model: Any, y: Any, u: Any = None) -> CrossValidation:
    """Filter the log without each sensor in turn, and set its real miss beside the stated one.

    A model's only sensor is estimated from the inputs alone. The miss is infinite if the other
    sensors leave a growing mode unseen until it overflows.
    """
    passes, constant = Passes.of_sensors(model, y, u), constant_part(model)
    if np.isnan(passes.y).all():
        raise ValueError("Every reading is missing, so there is nothing to compare with.")
    found = left_out_in_turn(passes, np.False_, diffuse=bool(diffuse_states(constant)))
    return named(found, Names(sensors=names_of(constant).sensors))


@np.errstate(all="ignore")  # a sensor that was never read has no figures
def left_out_in_turn(
    passes: Passes,
    hidden: Any,
    steps: int | None = None,
    diffuse: bool = False,
    first: int | None = None,
) -> CrossValidation:
    """Of the `first` so many sensors, or of all."""
    y, figures = np.where(hidden, np.nan, passes.y)[:steps], []
    for sensor, is_sensor in enumerate(np.eye(y.shape[1], dtype=bool)[:first]):
        found, read = (
            passes.without(hidden | is_sensor, steps, strict=False),
            ~np.isnan(y[:, sensor]),
        )
        miss, var = (y - found.estimated)[read, sensor], found.estimated_var[read, sensor]
        if diffuse and len(var):
            bounded = ~(var > _UNBOUNDED * np.median(var))
            miss, var = miss[bounded], var[bounded]
        squares = np.nan_to_num([miss**2, var], nan=np.inf, posinf=np.inf)
        inside = np.sum(squares[0] <= 1.96**2 * squares[1])
        figures.append(
            (*np.sqrt(squares.sum(axis=1) / len(var)), inside / np.float64(len(var)), len(var))
        )
    return CrossValidation(*map(np.array, zip(*figures, strict=True)))
