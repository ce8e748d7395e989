"""What the exact filter expects of each reading, whether or not it is shown that reading."""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._condense.filters import smallest
from .._condense.stand_in import sensors_only
from .._filtering.diffuse import with_finite_prior
from .._filtering.kalman import filter_log
from .._filtering.schedule import Steps
from .._filtering.step import Gains
from .._filtering.stepwise import Update
from .._filtering.targets import target_variances
from .._jax.host import on_host
from .._jax.tracing import is_outermost
from .._linalg.matrices import row_dots
from .._model.labelled import log_by_name
from .._model.noise import noise_terms
from .._model.statespace import StateSpace
from .._model.varying import Changes, checked_run, constant_part
from .._reduced_filter.filter import Readout

Rows = Float[np.ndarray, "T p"]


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
