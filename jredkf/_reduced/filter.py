"""A reduced filter: a small model, a way to read the targets off it, and its true error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._filtering.driver import Known
from .._filtering.schedule import Steps
from .._filtering.step import Gains
from .._linalg.matrices import row_dots
from .._linalg.recurrence import System
from .._linalg.transforms import record
from .._model.statespace import StateSpace, derived
from .variance import Calibration, StartUp


class Readout(NamedTuple):
    """targets = C s + D u + η, where the noise η is correlated with the sensor noise."""

    C: Float[Array, "q r"]
    D: Float[Array, "q m"]
    with_sensors: Float[Array, "q p"]
    noise_var: Float[Array, " q"]

    def mean(self, gains: Gains, known: Known) -> Float[Array, " q"]:
        state = known.predicted_mean + row_dots(gains.filter, known.white)
        noise = self.with_sensors @ row_dots(gains.whitener.T, known.white)
        return self.C @ state + self.D @ known.u + noise

    def own_variance(self, step: Steps) -> Float[Array, " q"]:
        """The small model's opinion of its error."""
        shared = self.with_sensors @ step.gains.whitener.T
        learnt = row_dots(2 * self.C @ step.gains.filter + shared, shared)
        return row_dots(self.C @ step.cov, self.C) + self.noise_var - learnt


class Core(NamedTuple):
    """A filter's small matrices. It is also the `Report` that gives the estimates."""

    model: StateSpace
    readout: Readout
    steady: System  # the settled filter, from [y, u] to the targets
    calibration: Calibration
    error_ratio: Float[Array, ""]

    def means(self, gains: Gains, known: Known) -> tuple[Float[Array, " q"]]:
        return (self.readout.mean(gains, known),)

    def spreads(self, step: Steps) -> tuple[Float[Array, " q"]]:
        own = self.readout.own_variance(step)
        return (self.calibration.true_variance(own, step.gains.precisions == 0),)

    def first_states(self, r: int) -> "Core":
        """Without the idle states that pad it."""
        m, (A, B, C, D), s = self.model, self.steady, slice(r)
        assert m.Q is not None and m.P0 is not None
        model = derived(
            m, A=m.A[s, s], B=m.B[s], C=m.C[:, s], G=m.G[s, s], Q=m.Q[s, s], S=m.S[s],
            x0=m.x0[s], P0=m.P0[s, s],
        )  # fmt: skip
        readout = self.readout._replace(C=self.readout.C[:, s])
        return self._replace(model=model, readout=readout, steady=System(A[s, s], B[s], C[:, s], D))


@record
class ReducedFilter:
    """A small Kalman filter for a large plant. Made by `reduced_filter`, run by `estimate`."""

    _core: Core
    _start_up: StartUp
    targets: Float[Array, "q n"]  # the estimates are of targets @ x
    method: str = dataclasses.field(metadata={"static": True})
    _unstable: int = dataclasses.field(metadata={"static": True})
    _knows_input: bool = dataclasses.field(metadata={"static": True})

    @property
    def order(self) -> int:
        """The number of states in the filter."""
        return self._core.model.n_states

    @property
    def error_ratio(self) -> Float[Array, ""]:
        """Its steady mean squared error on the design model, over the full filter's."""
        return self._core.error_ratio

    @property
    def dt(self) -> float:
        return self._core.model.dt

    def __repr__(self) -> str:
        ratio = self.error_ratio
        known = isinstance(ratio, jax.Array) and not isinstance(ratio, jax.core.Tracer)
        shown = f"{ratio:.6g}" if known and not jnp.ndim(ratio) else ratio
        return f"ReducedFilter(order={self.order}, method={self.method!r}, error_ratio={shown})"


def check_filter(filt: Any) -> None:
    if not isinstance(filt, ReducedFilter):
        raise TypeError(
            f"filt must come from jredkf.reduced_filter; got {type(filt).__name__}. "
            "To filter with a model at full order, call jredkf.kalman_filter."
        )
    if filt.targets.ndim != 2:
        raise ValueError("filt is a batch of filters; use jax.vmap over it.")
