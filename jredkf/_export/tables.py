"""A filter's numbers, laid out as the C reads them, and what a step of that C costs."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._api.reduced import ReducedFilter, design_of, settled_var
from .._linalg.covariance import thin_factor
from .._model.noise import prior_covariance
from .._model.plant import Readout
from .._model.statespace import StateSpace
from .._runtime.kernel import kernel

Matrix = Float[np.ndarray, "_ _"]
_prior_covariance = kernel(optimise=False)(prior_covariance)
_ROUNDING = 2.0**-24
_HARMLESS = 0.1  # of a deviation, which adds 1 % to the mean squared error
_RANGE = 1e15  # the C squares its numbers, and a float ends near 1e38


class Tables(NamedTuple):
    """A Kalman filter. Each row makes one variable from [state, inputs, unit noises]."""

    sensors: Matrix
    targets: Matrix
    states: Matrix
    rest_var: Float[np.ndarray, " q"]  # of the targets, from noise that no sensor shares
    x0: Float[np.ndarray, " n"]
    factor: Matrix  # of P0, lower triangular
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
        columns, m = n + self.noises, width - n - self.noises
        forming = (p + q + n) * (n + m + n * (n + 1) // 2)
        conditioning = (p * (p - 1) // 2 + (q + n) * p) * (2 * columns + 1) + p * (3 * columns + 3)
        return forming + conditioning + q * columns + n * (n - 1) * columns + n * (2 * columns + 1)


def as_rows(model: StateSpace, readout: Readout) -> Tables:
    P0: Any = _prior_covariance(model) if model.P0 is None else model.P0
    given = (model.A, model.B, model.C, model.D, model.G, model.Q, model.R, model.S, model.x0, P0)
    A, B, C, D, G, Q, R, S, x0, P0, L, M, shared, var = (
        np.asarray(X, float) for X in (*given, *readout)
    )
    n = 1 + np.flatnonzero(np.vstack([A, C, L]).any(axis=0)).max(initial=0)  # the rest are idle
    G, S = G[:n], G[:n] @ S
    into_sensors, into_states = np.split(
        thin_factor(np.block([[R, S.T], [S, G @ Q @ G.T]])), [len(R)]
    )
    sizes = np.linalg.norm(into_sensors, axis=1)
    sizes = np.where(sizes > 0, sizes, 1)
    into_targets = shared / sizes @ np.linalg.pinv(into_sensors / sizes[:, None]).T
    factor = thin_factor(P0[:n, :n])
    return Tables(
        np.hstack([C[:, :n], D, into_sensors]),
        np.hstack([L[:, :n], M, into_targets]),
        np.hstack([A[:n, :n], B[:n], into_states]),
        var - np.sum(into_targets**2, axis=1),
        x0[:n],
        np.transpose(np.linalg.qr(np.pad(factor, ((0, 0), (0, int(n)))).T, mode="r")),
        into_states.shape[1],
    )


def filters_of(filt: ReducedFilter) -> dict[str, Tables]:
    """The small filter and, if there is one, the exact one of the start."""
    small, exact = design_of(filt).small, design_of(filt).exact
    found = {"small": as_rows(small.model, small.readout)}
    if exact is not None:
        nothing = (0 * np.asarray(M) for M in small.readout[2:])
        found["exact"] = as_rows(exact.model, Readout._make((*exact.targets[:2], *nothing)))
    return found


class Precision(NamedTuple):
    round_off: float  # in the worst target, as a share of its settled deviation
    most_input: float  # up to which that stays harmless

    @property
    def is_enough(self) -> bool:
        return self.round_off <= _HARMLESS

    def __str__(self) -> str:
        if not self.is_enough:
            amount = (
                f"may reach {self.round_off:.2g} times" if self.round_off < np.inf else "swamps"
            )
            return (
                f"single precision (float32) is not enough for this filter: round-off {amount} an "
                "estimate's deviation. Use double, or measure from the working point"
            )
        inputs = f", for inputs of up to {self.most_input:.2g}" * bool(self.most_input < np.inf)
        return f"single precision is enough: round-off stays below a tenth of a deviation{inputs}"


def single_precision(filt: ReducedFilter, small: Tables) -> Precision:
    """Each sum of a step errs by the rounding of its terms, and the settled filter carries that on.

    The states are as large as their prior allows, and as their rest under the inputs.
    """
    F, gain, C, direct = (np.asarray(M, float) for M in design_of(filt).small.steady)
    n, p = small.n, len(small.sensors)
    m = gain.shape[1] - p
    F, gain, C, direct = F[:n, :n], gain[:n, :p], C[:, :n], direct[:, :p]
    rows, deviation = np.vstack(small[:3]), np.sqrt(settled_var(filt))
    deviations = np.linalg.norm(np.hstack([rows[:, :n] @ small.factor, rows[:, n + m :]]), axis=1)
    deviations = np.append(deviations[deviations > 0], abs(rows).max())
    if not (deviations.min() > 1 / _RANGE and deviations.max() < _RANGE):
        return Precision(np.inf, 0)

    # A rounded coefficient errs alike at every step, so it acts at rest and at each resonance.
    points = np.exp(1j * np.append(np.angle(np.linalg.eigvals(F)), 0))
    carried = np.max([abs(np.linalg.solve((z * np.eye(n) - F).T, C.T).T) for z in points], axis=0)
    reach = np.hstack([abs(direct) + carried @ abs(gain), np.eye(len(C)), carried])
    reach = _ROUNDING * reach / np.where(deviation > 0, deviation, np.inf)[:, None]

    A, B = small.states[:, :n], small.states[:, n : n + m]
    size = abs(small.x0) + 2 * np.linalg.norm(small.factor, axis=1)
    if abs(np.linalg.eigvals(A)).max() < 1 - 1e-9:
        noise = small.states[:, n + m :]
        stationary = scipy.linalg.solve_discrete_lyapunov(A, noise @ noise.T, method="bilinear")
        size = np.maximum(size, 2 * np.sqrt(abs(np.diag(stationary))))
    at_rest = abs(np.linalg.lstsq(np.eye(n) - A, B)[0]).sum(axis=1)
    own, per_input = (
        reach @ abs(rows[:, : n + m]) @ np.append(x, np.full(m, u))
        for x, u in [(size, 0), (at_rest, 1)]
    )
    with np.errstate(divide="ignore"):
        return Precision(float(own.max()), float(((_HARMLESS - own) / per_input).min()))
