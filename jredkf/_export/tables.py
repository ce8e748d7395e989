"""A filter's numbers, laid out as the C reads them, and what a step of that C costs."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._jax.host import on_host
from .._jax.kernel import kernel
from .._model.noise import prior_covariance
from .._model.statespace import StateSpace
from .._reduced_filter.filter import Readout, ReducedFilter, contents

Matrix = Float[np.ndarray, "_ _"]
_prior_covariance = kernel(optimise=False)(prior_covariance)


class Rows(NamedTuple):
    """A Kalman filter. Each row makes one variable from [state, inputs, unit noises]."""

    sensors: Matrix
    targets: Matrix
    states: Matrix
    rest_var: Float[np.ndarray, " q"]  # of the targets, from noise that no sensor shares
    x0: Float[np.ndarray, " n"]
    root: Matrix  # of P0, lower triangular
    noises: int

    @property
    def n(self) -> int:
        return len(self.x0)

    @property
    def remembered(self) -> int:
        return self.n + self.n * (self.n + 1) // 2

    @property
    def scratch(self) -> int:
        return (len(self.sensors) + self.n + 1) * (self.n + self.noises + 1)

    @property
    def multiplications(self) -> int:
        """Of a step with every sensor present, divisions included."""
        (p, width), q, n = self.sensors.shape, len(self.targets), self.n
        spread, m = n + self.noises, width - n - self.noises
        forming = (p + q + n) * (n + m + n * (n + 1) // 2)
        conditioning = (p * (p - 1) // 2 + (q + n) * p) * (2 * spread + 1) + p * (3 * spread + 3)
        return forming + conditioning + q * spread + n * (n - 1) * spread + n * (2 * spread + 1)


def as_rows(model: StateSpace, readout: Readout) -> Rows:
    P0: Any = _prior_covariance(model) if model.P0 is None else model.P0
    given = (model.A, model.B, model.C, model.D, model.G, model.Q, model.R, model.S, model.x0, P0)
    A, B, C, D, G, Q, R, S, x0, P0, L, M, shared, var = (
        np.asarray(X, float) for X in (*given, *readout)
    )
    n = 1 + np.flatnonzero(np.vstack([A, C, L]).any(axis=0)).max(initial=0)  # the rest are idle
    G, S = G[:n], G[:n] @ S
    into_sensors, into_states = np.split(_root(np.block([[R, S.T], [S, G @ Q @ G.T]])), [len(R)])
    sizes = np.linalg.norm(into_sensors, axis=1)
    sizes = np.where(sizes > 0, sizes, 1)
    into_targets = shared / sizes @ np.linalg.pinv(into_sensors / sizes[:, None]).T
    root = _root(P0[:n, :n])
    return Rows(
        np.hstack([C[:, :n], D, into_sensors]),
        np.hstack([L[:, :n], M, into_targets]),
        np.hstack([A[:n, :n], B[:n], into_states]),
        var - np.sum(into_targets**2, axis=1),
        x0[:n],
        np.transpose(np.linalg.qr(np.pad(root, ((0, 0), (0, int(n)))).T, mode="r")),
        into_states.shape[1],
    )


def _root(M: Matrix) -> Matrix:
    """With as few columns as its rank, since each costs the C time."""
    scale = np.sqrt(np.where(np.diag(M) > 0, np.diag(M), 1))
    values, vectors = np.linalg.eigh(M / np.outer(scale, scale))
    kept = values > 16 * len(M) * np.finfo(float).eps
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def filters_of(filt: ReducedFilter) -> dict[str, Rows]:
    """The small filter and, if there is one, the exact one of the start."""
    small, _, exact, *_ = contents(filt)
    found = {"small": as_rows(small.model, small.readout)}
    if exact is not None:
        nothing = (0 * np.asarray(M) for M in small.readout[2:])
        found["exact"] = as_rows(
            exact.model, Readout._make((exact.targets, exact.feedthrough, *nothing))
        )
    return found


def settled_var(filt: ReducedFilter) -> Float[np.ndarray, " q"]:
    parts = contents(filt)
    var = on_host(parts.small.variances.true)[0]
    return np.asarray(var if parts.calibration is None else parts.calibration.filtered(var), float)
