"""method="optimal": the best filter that a descent on the exact error finds, order by order.

The error has many local minima. So each order is started from the default design, and from the
two orders below with states added for what they miss. Of all these, the exact score picks one.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._linalg.covariance import thin_factor
from .._linalg.doubling import squarings, sum_with
from .._model.plant import Readout
from .._model.statespace import derived
from .._runtime.kernel import kernel
from .._runtime.terminal import Progress
from .._runtime.threads import one_thread
from .descent import Analysis, Observer, Source, descend_observer
from .method import Explicit, Problem, Selection, best_of, best_variants

_AS_GOOD_AS_OPTIMAL = 1 + 1e-6  # the tolerance of condensing
_MOST_DESCENTS = 4  # from one start
_WORTH_ANOTHER = 0.99  # of the excess, if a descent leaves no more
Polished = tuple[Observer, Analysis]
_NEGLIGIBLE = 1e-3  # a Hankel value, in deviations of the optimal error; its square counts
_MOST_STATES = 128  # of the plant, or twice the filter's: what is beyond is left to the exact score
_LAGS = 8  # of the model of an input record, which resolve four frequencies
Matrix = Float[np.ndarray | Array, "_ _"]


def polished(
    problem: Problem, top: int, orders: list[int], tol: float, progress: Progress
) -> Selection:
    """At each of `orders` or, if there are none, at the least one up to `top` within `tol`."""
    chosen = {}
    with one_thread():
        for order, best in _upwards(problem, top, progress):
            chosen[order] = best
            if not orders and best.ratios[0] <= 1 + tol:
                break
    picked = [chosen[each] for each in orders or [order]]
    return jax.tree.map(lambda *members: np.concatenate(members), *picked)


class Frame:
    """The optimal filter's model in balanced states, with whitened readings."""

    def __init__(self, problem: Problem) -> None:
        optimal, ranks = jax.device_get((problem.optimal, problem.balancings.open_loop))
        self.optimal, self.k = optimal, optimal.plant.unstable
        model, L, s = optimal.plant.model, optimal.plant.targets, slice(self.k, None)
        wanted = max(int(np.sum(ranks.values > _NEGLIGIBLE)), problem.size + 8)
        n = min(-(-wanted // 16) * 16, max(_MOST_STATES, 2 * problem.size), len(ranks.values))
        scale = (ranks.significant / np.sqrt(np.where(ranks.significant, ranks.values, 1)))[:n]
        T, self.W = ranks.right[:, :n] * scale, scale[:, None] * ranks.left[:n]
        self.whitener = np.linalg.inv(optimal.sensor_gain)
        self.dc_gain = np.linalg.solve(np.eye(len(T)) - model.A[s, s], model.B[s])

        # The input's changes are an autoregression, whose states follow the plant's.
        (p, _), m = model.C.shape, model.n_inputs
        lags, pushes = _autoregression(problem.record and problem.record.u, self.dc_gain)
        a, equilibrium = lags.shape[1], self.W @ self.dc_gain
        change = np.hstack([np.zeros((m, n)), lags, np.zeros((m, p)), pushes])

        def on_plant(of_state: Matrix, of_innovation: Matrix) -> Matrix:
            rows = len(of_state)
            return np.hstack([of_state, np.zeros((rows, a)), of_innovation, np.zeros((rows, m))])

        plant = (
            on_plant(self.W @ model.A[s, s] @ T, self.W @ optimal.state_gain[s])
            - equilibrium @ change
        )
        history = np.vstack([change, np.eye(a, change.shape[1], n)])[:a]
        A, B = np.split(np.vstack([plant, history]), [n + a], axis=1)
        loop = model.A - optimal.state_gain @ self.whitener @ model.C
        # The sums must outlast the plant and its filter. Counts go in fours, to compile few shapes.
        slowest = max(abs(np.linalg.eigvals(M)).max(initial=0) for M in (A, loop))
        doublings = 4 * int(np.log2(100 / max(1 - slowest, 1e-12)) / 4 + 1)
        powers, cov = _stationary(A, B @ B.T, doublings)

        # Of many targets, only the directions that they span matter.
        targets = np.hstack([L[:, : self.k], on_plant(L[:, s] @ T, optimal.target_gain)])
        self.expand, targets = np.linalg.qr(targets / np.sqrt(optimal.total_error))
        self.expand *= np.sqrt(optimal.total_error)
        k, C = self.k, self.whitener @ model.C
        parts: Any = (
            *(A, B, powers, cov),
            *(on_plant(C[:, s] @ T, np.eye(p)), targets[:, k:], change),
            *(model.A[:k, :k], on_plant(np.zeros((k, n)), optimal.state_gain[:k])),
            targets[:, :k],
        )
        self.host = Source._make(np.asarray(M, model.A.dtype) for M in parts)
        self.source = jax.device_put(self.host)

    def observer(self, small: Explicit, gain: Any) -> Observer:
        """Of a candidate, whose steady predictor gain is given."""
        model, place = small.model, np.arange(small.model.n_states)
        free = (place >= self.k) & (place < small.order) & small.project.any(axis=1)
        equilibrium = small.project[:, self.k :] @ self.dc_gain
        parts: Any = (
            model.A,
            self.whitener @ model.C,
            gain @ self.optimal.sensor_gain,
            equilibrium,
            free,
        )
        return Observer(*parts)

    def explicit(self, observer: Any, found: Any, order: int, like: Explicit) -> Explicit:
        """The small model whose Kalman filter is the observer, with its best readout."""
        optimal, k, r = self.optimal, self.k, len(observer.A)
        plant, L, V = optimal.plant.model, optimal.plant.targets, optimal.sensor_gain
        factor = np.linalg.cholesky(found.moment(found.innovation, found.innovation))
        C, noise, sensor_noise = V @ observer.C, observer.gain @ factor, V @ factor
        of_states, direct = np.split(self.expand @ found.readout, [r], axis=1)
        of_states[:, :k], direct = L[:, :k], direct @ factor

        project, equilibrium = self._projection(observer, found)
        B = equilibrium - observer.A @ equilibrium
        B[:k] = plant.B[:k]
        D = plant.D + plant.C[:, k:] @ self.dc_gain - C @ equilibrium
        noises = {
            "Q": noise @ noise.T,
            "R": sensor_noise @ sensor_noise.T,
            "S": noise @ sensor_noise.T,
        }
        model = derived(like.model, A=observer.A, B=B, C=C, D=D, **noises)
        own: Any = direct @ sensor_noise.T, np.sum(direct**2, axis=1) + optimal.error_var
        readout = Readout(of_states, L[:, k:] @ self.dc_gain - of_states @ equilibrium, *own)  # type: ignore[arg-type]
        return like._replace(order=np.asarray(order), model=model, readout=readout, project=project)  # type: ignore[arg-type]

    def _projection(self, observer: Any, found: Analysis) -> tuple[Any, Any]:
        """Its state from the optimal filter's, by regression but exact at DC, and its DC gain."""
        k, n, first = self.k, len(self.W), len(self.host.A)
        cov = found.cov[:n, :n]
        cov = cov + np.finfo(cov.dtype).eps ** 0.5 * np.trace(cov) / max(n, 1) * np.eye(n)
        stable = (
            found.cov[first : first + len(observer.A), :n]
            @ np.linalg.pinv(cov)
            * observer.free[:, None]
        )
        if self.host.change.any():
            equilibrium = self.W @ self.dc_gain
            sizes = np.linalg.norm(equilibrium, axis=0)
            sizes = np.where(sizes > 0, sizes, 1)
            stable += (
                (observer.equilibrium - stable @ equilibrium)
                / sizes
                @ np.linalg.pinv(equilibrium / sizes, 1e-8)
            )
        stable = stable @ self.W
        unstable = np.eye(len(stable), k, dtype=stable.dtype)
        return np.hstack([unstable, stable]), stable @ self.dc_gain


def _upwards(problem: Problem, top: int, progress: Progress) -> Iterator[tuple[int, Selection]]:
    frame, best = Frame(problem), None
    below: dict[int, Polished] = {}
    for order in range(max(frame.k, 1), top + 1):
        progress(f"polishing order {order} of {top}")
        default = best_variants(problem, [order])
        found = jax.tree.map(lambda x: x[0], default.candidates)
        like = Explicit(np.asarray(order), default.choices.seen[0], *found[1:4])  # type: ignore[arg-type]
        rivals = [like]
        if best is not None:  # with an idle state more, so that the error cannot rise
            rivals.append(jax.tree.map(lambda x: x[0], best.choices)._replace(order=like.order))
        if best is None or best.ratios[0] > _AS_GOOD_AS_OPTIMAL:
            starts = [frame.observer(like, found.own.predictor_gain)]
            starts += [
                _grown(frame, *below[order - more], more)
                for more in (1, 2)
                if order - more in below
            ]
            ends = [end for start in starts if (end := _descended(frame, start, like)) is not None]
            if ends:
                below[order] = min(ends, key=lambda end: _excess(end[1]))
                rivals += [frame.explicit(*end, order, like) for end in ends]
        rivals = jax.tree.map(
            lambda first, *others: np.stack([first, *others]).astype(first.dtype), *rivals
        )
        yield order, (best := best_of(problem, rivals, 1))


def _excess(found: Analysis) -> float:
    return float(np.sum(found.miss @ found.cov * found.miss))


def _descended(frame: Frame, start: Any, like: Explicit) -> Polished | None:
    """None if the start is not a stable filter."""
    best: Polished | None = None
    start = Observer(*(M.astype(like.project.dtype) for M in start[:4]), start.free)  # type: ignore[call-arg]
    for _ in range(_MOST_DESCENTS):
        end = jax.device_get(descend_observer(frame.source, start))
        excess, before = _excess(end[1]), np.inf if best is None else _excess(best[1])
        best, start = end if excess < before else best, end[0]
        if not 0 < excess < _WORTH_ANOTHER * before:
            break
    return best


def _grown(frame: Frame, observer: Any, found: Any, more: int) -> Observer:
    """With the leading balanced states of what the observer misses, driven by its innovation."""
    source, r = frame.host, len(observer.A)
    n = len(source.A)
    step = np.vstack([np.hstack([source.A, np.zeros((n, r)), source.B]), found.following])
    A, seen = step[:, : n + r], found.miss[:, : n + r]
    seen = _stationary(A.T, seen.T @ seen, len(source.powers))[1]
    factor = thin_factor(found.cov[: n + r, : n + r])
    factor = np.pad(factor, ((0, 0), (0, more)))
    squares, directions = np.linalg.eigh(factor.T @ seen @ factor)
    T = factor @ directions[:, -more:]
    W = T.T @ seen / np.maximum(squares[-more:, None], np.finfo(float).tiny)

    own = W @ A @ T
    pushes = W @ step - own @ np.pad(W, ((0, 0), (0, source.B.shape[1])))
    gain = found.moment(pushes, found.innovation) @ np.linalg.inv(
        found.moment(found.innovation, found.innovation)
    )
    A, C, gains, equilibrium, free = (np.array(M) for M in observer)
    new = (frame.k + np.flatnonzero(~free[frame.k :]))[:more]
    A[np.ix_(new, new)], gains[new], free[new] = own, gain, True
    equilibrium[new] = (
        W[:, : len(frame.W)] @ frame.W @ frame.dc_gain + W[:, n:] @ observer.equilibrium
    )
    return Observer(A, C, gains, equilibrium, free)  # type: ignore[arg-type]


def _autoregression(u: Any, dc_gain: Matrix) -> tuple[Matrix, Matrix]:
    """The Yule-Walker model of the record's changes: weights on earlier ones, and its noise."""
    m = dc_gain.shape[1]
    changes = np.zeros(m) if u is None else np.diff(np.asarray(u, float), axis=0)
    if not (changes := changes * dc_gain.any(axis=0)).any():
        return np.zeros((m, 0)), np.zeros((m, m))
    sizes = np.sqrt(np.sum(changes**2, axis=0) / len(u))
    changes = np.pad(changes / np.where(sizes > 0, sizes, 1), ((0, _LAGS), (0, 0)))
    lagged = [np.roll(changes, -lag, axis=0).T @ changes / len(u) for lag in range(_LAGS + 1)]
    lags = range(_LAGS + 1)
    joint = np.block([[lagged[j - i] if j >= i else lagged[i - j].T for j in lags] for i in lags])
    joint += 1e-8 * np.eye(len(joint))  # inputs may be constant, or copies of each other
    weights = np.linalg.solve(joint[m:, m:], joint[m:, :m]).T
    factor = np.linalg.cholesky(joint[:m, :m] - weights @ joint[m:, :m])
    inverse = np.tile((sizes > 0) / np.where(sizes > 0, sizes, 1), _LAGS)
    return sizes[:, None] * weights * inverse, sizes[:, None] * factor


@kernel("doublings", optimise=False, to_host=True)
def _stationary(A: Any, Q: Any, doublings: int) -> tuple[Any, Any]:
    """The `squarings` of A, and the covariance that noise of covariance Q builds up under it."""
    powers = squarings(A, doublings)
    return powers, sum_with(powers, Q, powers)
