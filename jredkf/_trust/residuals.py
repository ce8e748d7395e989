"""What the exact filter expects of each reading, whether or not it is shown that reading."""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._api.filters import smallest
from .._condense.stand_in import sensors_only
from .._design.filter import Readout
from .._kalman.diffuse import with_finite_prior
from .._kalman.kalman import filter_log
from .._kalman.schedule import Steps
from .._kalman.step import Gains
from .._kalman.stepwise import Update
from .._kalman.targets import target_variances
from .._linalg.matrices import row_dots
from .._model.names import Names, log_by_name, named, names_of
from .._model.noise import noise_terms
from .._model.statespace import StateSpace, diffuse_states
from .._model.varying import Changes, checked_run, constant_part
from .._runtime.records import record
from .._runtime.terminal import aligned
from .._runtime.tracing import is_outermost, on_host

Rows = Float[np.ndarray, "T p"]
_UNBOUNDED = 1e3  # times the usual variance: a stand-in for an infinite prior is still at work


class Residuals(NamedTuple):
    predicted: Rows  # from earlier steps
    estimated: Rows  # from this step's readings too
    white: Rows  # the whitened innovation; zero for a reading that is not used
    mean: Float[np.ndarray, "T q"]
    predicted_var: Rows
    estimated_var: Rows
    var: Float[np.ndarray, "T q"]
    last_cov: Float[np.ndarray, "n n"]


class _Readings(NamedTuple):
    """The `Recorder` of `Residuals`. One kernel serves every pass over a log."""

    sensors: Readout
    targets: Float[Array, "q n"]

    def means(self, gains: Gains, update: Update) -> tuple[Array, ...]:
        predicted, estimated = update.y - update.innovation, self.sensors.mean(gains, update)
        return predicted, estimated, update.white, self.targets @ update.filtered_mean(gains)

    def spreads(self, step: Steps) -> tuple[Array, ...]:
        C = self.sensors.C
        predicted = row_dots(C @ step.predicted_cov, C) + self.sensors.noise_var
        estimated = jnp.maximum(self.sensors.own_variance(step), 0)
        return predicted, estimated, target_variances(self.targets, step)


class Passes:
    """Passes of a model's filter over one log, with various readings hidden from it."""

    def __init__(self, model: StateSpace, changes: Changes, y: Rows, u: Any, targets: Any) -> None:
        if not is_outermost((model, changes, y, u)):
            raise ValueError("This works on known values only: call it outside jit, vmap and grad.")
        if varying := sorted(changes.keys() & {"C", "D", "R"}):
            raise ValueError(f"This needs sensors that stay the same, but {varying[0]} varies.")
        self.model, self.changes = with_finite_prior(model, changes, y, u), on_host(changes)
        self.y, self.u = y, u
        R: Any = on_host(noise_terms(model)[1])
        self._recorder = _Readings(Readout(model.C, model.D, R, R.diagonal().copy()), targets)
        self._last: tuple[Any, Residuals] | None = None

    @staticmethod
    def of_sensors(model: Any, y: Any, u: Any) -> "Passes":
        """From a user's arguments."""
        y, u = log_by_name(constant_part(model), y, u)
        model, changes, y, u = checked_run(sensors_only(model), u, y=y)
        model, no_targets = smallest(model, changes, on_host(model.C)[:0])
        return Passes(model, changes, y, u, no_targets)

    def afresh(self) -> "Passes":
        """A copy to keep: without the last pass, and in NumPy, whose float64 survives pickling."""
        other = copy.copy(self)
        vars(other).update(on_host(vars(self) | {"_last": None}))
        return other

    def without(self, hidden: Any, steps: int | None = None, strict: bool = True) -> Residuals:
        """Over the first `steps`. Unless `strict`, an overflow only gives NaN."""
        y: Any = np.where(hidden, np.nan, self.y)[:steps]
        if self._last is not None and np.array_equal(self._last[0], y, equal_nan=True):
            return self._last[1]
        changes = {name: series[:steps] for name, series in self.changes.items()}
        found, status = filter_log(self.model, changes, y, self.u[:steps], None, self._recorder)
        (status if strict else status._replace(finite=status.sound)).check()
        self._last = (
            y,
            on_host(Residuals._make((*found.means, *found.spreads, found.belief.cov.cov))),
        )
        return self._last[1]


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
