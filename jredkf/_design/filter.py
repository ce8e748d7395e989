"""A reduced filter: a small model, a way to read the targets off it, and its true error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._kalman.schedule import Steps
from .._kalman.step import Gains
from .._kalman.stepwise import Update
from .._linalg.matrices import applied, row_dots
from .._linalg.recurrence import System
from .._model.names import HasPorts, Labels, name_lines, named, names_of, shortened
from .._model.noise import noise_terms
from .._model.sparse import SparseStateSpace
from .._model.statespace import StateSpace, check_same_clock, derived, first_states
from .._runtime.records import member, record
from .._runtime.terminal import aligned
from .._runtime.tracing import is_concrete, on_device, on_host
from .bars import Calibration, TrueVariance
from .start_up import StartUp

PUBLISHED = ("truncation", "spa")  # methods that reduce the plant, and not its optimal filter


class Readout(NamedTuple):
    """targets = C s + D u + η, where the noise η is correlated with the sensor noise."""

    C: Float[Array, "q r"]
    D: Float[Array, "q m"]
    with_sensors: Float[Array, "q p"]
    noise_var: Float[Array, " q"]

    def mean(self, gains: Gains, update: Update) -> Float[Array, " q"]:
        noise = self.with_sensors @ applied(gains.whitener.T, update.white)
        return self.C @ update.filtered_mean(gains) + self.D @ update.u + noise

    def own_variance(self, step: Steps) -> Float[Array, " q"]:
        """The small model's opinion of its error."""
        shared = self.with_sensors @ step.gains.whitener.T
        learnt = row_dots(2 * self.C @ step.gains.filter + shared, shared)
        return row_dots(self.C @ step.cov, self.C) + self.noise_var - learnt


class SmallFilter(NamedTuple):
    """A filter's small matrices. It is also the `Recorder` that gives the estimates."""

    model: StateSpace
    readout: Readout
    steady: System  # the settled filter, from [y, u] to the targets
    variances: TrueVariance
    error_ratio: Float[Array, ""]

    def means(self, gains: Gains, update: Update) -> tuple[Float[Array, " q"]]:
        return (self.readout.mean(gains, update),)

    def spreads(self, step: Steps) -> tuple[Float[Array, " q"]]:
        own = self.readout.own_variance(step)
        return (self.variances.at(own, step.gains.precisions == 0),)

    def first_states(self, r: int) -> "SmallFilter":
        """Without the idle states that pad it."""
        (A, B, C, D), s, Q = self.steady, slice(r), noise_terms(self.model)[0]
        model = first_states(self.model, r)
        model = derived(model, G=model.G[:, s], Q=Q[s, s], S=model.S[s])
        readout = self.readout._replace(C=self.readout.C[:, s])
        return self._replace(model=model, readout=readout, steady=System(A[s, s], B[s], C[:, s], D))


class ExactStart(NamedTuple):
    """The condensed plant, whose own filter gives the estimates while the prior still matters."""

    model: StateSpace
    targets: Float[Array, "q n"]
    feedthrough: Float[Array, "q m"]  # from the inputs to the targets


@record
class ReducedFilter(HasPorts):
    """A small Kalman filter for a large plant. Made by `reduced_filter`, run by `estimate`.

    `order_sweep` makes a batch of them, padded with idle states. Its `[i]` takes one out.
    """

    _small: SmallFilter
    _start_up: StartUp
    _exact: ExactStart | None
    _order: Int[Array, ""]
    targets: Any  # the estimates are of targets @ x: a (q, n) array, or else `SparseRows`
    method: str = dataclasses.field(metadata={"static": True})
    _unstable: int = dataclasses.field(metadata={"static": True})
    _knows_input: bool = dataclasses.field(metadata={"static": True})
    _calibration: Calibration | None = None

    @property
    def order(self) -> Any:
        """The number of states in the filter; an array for a batch."""
        plain = is_concrete(self._order) and not self._order.ndim
        return int(self._order) if plain else self._order

    @property
    def error_ratio(self) -> Float[Array, ""]:
        """Its steady mean squared error on the design model, over the full filter's."""
        return self._small.error_ratio

    @property
    def dt(self) -> float:
        return self._small.model.dt

    @property
    def target_names(self) -> Labels:
        return names_of(self).states

    @property
    def widening(self) -> Float[Array, " q"] | None:
        """The factor that `calibrate` put on each settled error bar; None without that."""
        return (
            None if self._calibration is None else on_host(self._calibration.filtered.factor) ** 0.5
        )

    def summary(self) -> str:
        """The design, what it costs, and the targets' settled error bars."""
        if self._order.ndim:
            ratios = zip(*on_host((self._order, self.error_ratio)), strict=True)
            rows = {f"order {order}": f"{ratio:.4f}" for order, ratio in ratios}
            return aligned(
                {"method": self.method, "": "mean squared error / the full filter's"} | rows
            )
        model, var = self._small.model, np.asarray(self._small.variances.true)[0]
        var = var if self._calibration is None else self._calibration.filtered(var)
        labels = self.target_names or [f"target{row}" for row in range(len(var))]
        bars = [f"{label} {value**0.5:.3g}" for label, value in zip(labels, var, strict=True)]
        return aligned(
            design_rows(self)
            | {
                "reads": f"{model.n_outputs} sensors, {model.n_inputs} inputs, every {self.dt:g}",
                "deviations": shortened(bars),
                "bars": widening_words(self.widening),
            }
        )

    def __getitem__(self, index: int) -> "ReducedFilter":
        if not self._order.ndim:
            raise TypeError("This is one filter, not a batch.")
        return named(member(self, index, lambda one: trimmed(one, one.order)), names_of(self))

    def __repr__(self) -> str:
        if not isinstance(self._order, jax.Array):
            return object.__repr__(self)
        design = f"order={self.order}, method={self.method!r}"
        return f"ReducedFilter({design}, error_ratio={self.error_ratio})" + name_lines(
            self, "targets"
        )


def design_rows(filt: ReducedFilter) -> dict[str, str]:
    return {
        "order": f"{filt.order} of {filt.targets.shape[-1]} states ({filt.method})",
        "error": f"{float(filt.error_ratio):.4f} times the full filter's mean squared error",
    }


def widening_words(widening: Any) -> str:
    if widening is None:
        return "the model's own"
    if (widening == 1).all():
        return "the model's own, since the log shows no need to widen them"
    least, most = (f"{value:.2f}" for value in (widening.min(), widening.max()))
    span = least if least == most else f"{least} to {most}"
    return f"widened {span} times for the misfit in the log"


class Contents(NamedTuple):
    """A filter's fields, for the rest of the package. To users they are private."""

    small: SmallFilter
    start_up: StartUp
    exact: ExactStart | None
    order: Int[Array, ""]
    targets: Float[Array, "q n"]
    method: str
    unstable: int
    knows_input: bool
    calibration: Calibration | None


def contents(filt: ReducedFilter) -> Contents:
    return Contents(*(getattr(filt, field.name) for field in dataclasses.fields(filt)))


def with_calibration(filt: ReducedFilter, calibration: Calibration) -> ReducedFilter:
    """A reduced filter settles a little above the exact one, for which the factors were found."""
    own = np.maximum(calibration.filtered.settled_var, np.asarray(filt._small.variances.true)[0])
    calibration = calibration._replace(filtered=calibration.filtered._replace(settled_var=own))
    calibration = jax.tree.map(lambda x: x.astype(filt._small.model.A.dtype), calibration)
    return named(dataclasses.replace(filt, _calibration=on_device(calibration)), names_of(filt))


def without_exact_start(filt: ReducedFilter) -> ReducedFilter:
    return named(dataclasses.replace(filt, _exact=None), names_of(filt))


def exact_model(filt: ReducedFilter) -> ExactStart | None:
    """The condensed plant, if the filter holds it."""
    small = filt._small
    return ExactStart(small.model, *small.readout[:2]) if filt.method == "exact" else filt._exact


def is_batch(filt: Any) -> bool:
    return isinstance(filt, ReducedFilter) and filt._order.ndim > 0


def shared_targets(filt: ReducedFilter) -> Float[Array, "q n"]:
    """Those of one filter, or of every filter in a batch."""
    return jax.tree.map(lambda x: x[0], on_host(filt.targets)) if is_batch(filt) else filt.targets


def trimmed(filt: ReducedFilter, order: int) -> ReducedFilter:
    """Without the idle states that pad it."""
    if filt._small.model.n_states == order:
        return filt
    return dataclasses.replace(filt, _small=filt._small.first_states(order))


def check_filter(filt: Any) -> None:
    if not isinstance(filt, ReducedFilter):
        raise TypeError(
            f"filt must come from jredkf.reduced_filter; got {type(filt).__name__}. "
            "To filter with a model at full order, call jredkf.kalman_filter."
        )
    if filt._order.ndim > 1:
        raise ValueError("filt is a batch of batches; use jax.vmap over it.")


def check_fits(model: Any, filt: Any) -> None:
    """A plant must have the sizes and the sample time of the filter's design model."""
    if isinstance(filt, StateSpace | SparseStateSpace):
        own: Any = filt
        n = filt.n_states
    else:
        check_filter(filt)
        own, n = filt._small.model, filt.targets.shape[-1]
    found, needed = (
        (model.n_states, model.n_inputs, model.n_outputs),
        (n, own.n_inputs, own.n_outputs),
    )
    if found != needed:
        raise ValueError(
            f"model has (states, inputs, outputs) = {found} but the filter needs {needed}."
        )
    check_same_clock(model, own)


def check_single(filt: ReducedFilter) -> None:
    if filt._order.ndim:
        raise ValueError("filt is a batch of filters. Take one out with [i], or use jax.vmap.")
