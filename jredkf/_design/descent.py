"""The exact error of a small filter as a function of its matrices, and L-BFGS on that.

Everything is measured from its equilibrium under the current input. So it is stationary, and
no filter that is found can have a bias under a constant input. docs/design.md has the equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from .._linalg.covariance import covariance_factor
from .._linalg.doubling import squarings, sum_with
from .._linalg.matrices import diag, epsilon, identity_like, largest, nonzero, symmetric
from .._runtime.kernel import kernel

_MOST_STEPS = 300  # of one descent; by then its scaling is out of date
_STALL = 1e-5  # a relative gain in the excess error that is not worth a step
_SENSOR_WEIGHT = 0.01  # keeps the filter a fair model of its sensors, as gaps require
_LBFGS = optax.lbfgs(
    memory_size=30, linesearch=optax.scale_by_zoom_linesearch(30, initial_guess_strategy="one")
)


class Source(NamedTuple):
    """x⁺ = A x + B w under unit white noise w. The other rows act on [x; w]."""

    A: Float[Array, "n n"]
    B: Float[Array, "n d"]
    powers: Float[Array, "doublings n n"]  # A, A², A⁴, ...
    cov: Float[Array, "n n"]
    readings: Float[Array, "p n+d"]  # whitened, as the optimal filter's innovation is
    targets: Float[Array, "q n+d"]  # their optimal estimates, in units of the optimal error
    change: Float[Array, "m n+d"]  # of the input, to the next step
    unstable: Float[Array, "k k"]  # the modes that are kept whole: their A,
    unstable_gain: Float[Array, "k n+d"]  # what moves their optimal estimates,
    unstable_targets: Float[Array, "q k"]  # and how the targets show them


class Observer(NamedTuple):
    """s⁺ = A s + gain (y - C s), about the state `equilibrium @ u`."""

    A: Float[Array, "r r"]
    C: Float[Array, "p r"]
    gain: Float[Array, "r p"]
    equilibrium: Float[Array, "r m"]
    free: Bool[Array, " r"]  # the stable states in use: after the unstable, before the idle ones


class Analysis(NamedTuple):
    """Rows act on [x; δ; w], where δ is the observer's state less the unstable modes' estimate."""

    cov: Float[Array, "n+r+d n+r+d"]
    following: Float[Array, "r n+r+d"]  # the next δ
    innovation: Float[Array, "p n+r+d"]
    miss: Float[Array, "q n+r+d"]  # from the optimal estimate
    readout: Float[Array, "q r+p"]  # the best, from the free states and the innovation

    def moment(self, a: Array, b: Array) -> Array:
        return a @ self.cov @ b.T

    @property
    def excess(self) -> Float[Array, ""]:
        return jnp.sum(self.miss @ self.cov * self.miss)


def analyse(source: Source, observer: Observer) -> Analysis:
    """NaN unless the observer is stable."""
    (n, d), r, k = source.B.shape, len(observer.A), len(source.unstable)
    F = observer.A - observer.gain @ observer.C
    drive = observer.gain @ source.readings - observer.equilibrium @ source.change
    drive = drive.at[:k].add(-source.unstable_gain)
    E, G = drive[:, :n], drive[:, n:]

    powers = squarings(F, len(source.powers))
    cross = sum_with(powers, E @ source.cov @ source.A.T + G @ source.B.T, source.powers)
    own = sum_with(powers, symmetric((E @ source.cov + 2 * F @ cross) @ E.T) + G @ G.T, powers)
    own = jnp.where(largest(powers[-1] @ powers[-1]) < epsilon(F) ** 0.5, own, jnp.nan)
    joint = jnp.block([[source.cov, cross.T], [cross, own]])
    cov = jax.scipy.linalg.block_diag(joint, jnp.eye(d, dtype=F.dtype))

    def spliced(rows: Array, of_state: Array) -> Array:
        return jnp.hstack([rows[:, :n], of_state, rows[:, n:]])

    innovation = spliced(source.readings, -observer.C)
    wanted = spliced(source.targets, -jnp.pad(source.unstable_targets, ((0, 0), (0, r - k))))
    known = jnp.vstack([spliced(0 * drive, diag(observer.free).astype(F.dtype)), innovation])
    with_known = known @ cov
    readout = jnp.linalg.solve(_definite(with_known @ known.T), with_known @ wanted.T).T
    return Analysis(cov, spliced(drive, F), innovation, wanted - readout @ known, readout)


def _definite(M: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """With 1 for an idle state, and a trace for one that repeats the others."""
    return M + diag(jnp.where(diag(M) == 0, 1, epsilon(M) ** 0.75 * diag(M)))


def _cost(source: Source, observer: Observer) -> Float[Array, ""]:
    found = analyse(source, observer)
    misfit = jnp.linalg.slogdet(found.moment(found.innovation, found.innovation))[1]
    cost = jnp.log(abs(found.excess) + epsilon(misfit) ** 0.5) + _SENSOR_WEIGHT * misfit
    # Through a long gap, the stable states must come to equilibrium.
    alone = jax.lax.stop_gradient(observer.A * jnp.outer(observer.free, observer.free))
    return jnp.where(largest(squarings(alone, len(source.powers) + 1)[-1]) < 1, cost, jnp.nan)


def _refitted(source: Source, observer: Observer) -> Observer:
    """The same filter, with the C that best predicts the readings. That makes its A stable.

    With unstable modes, C is part of the filter and cannot be changed.
    """
    if len(source.unstable):
        return observer
    found, n = analyse(source, observer), len(source.A)
    states = slice(n, n + len(observer.A))
    more = jnp.linalg.solve(
        _definite(found.cov[states, states]), found.cov[states] @ found.innovation.T
    ).T
    return observer._replace(A=observer.A + observer.gain @ more, C=observer.C + more)


def _coordinates(source: Source, start: Observer) -> Callable[[Array], Observer]:
    """The observer at a step from `start`, in units that make the cost about equally steep.

    A change in the dynamics counts by the size of what drives it, and by how much of it is seen.
    """
    found, n, (p, r), k = analyse(source, start), len(source.A), start.C.shape, len(source.unstable)
    free, used, own = start.free, start.free | (jnp.arange(r) < k), slice(n, n + r)
    miss, powers = found.miss[:, own], squarings(found.following[:, own].T, len(source.powers))
    seen = miss.T @ miss / (abs(found.excess) + epsilon(miss) ** 0.5)
    seen = sum_with(powers, seen + _SENSOR_WEIGHT * start.C.T @ start.C, powers)
    own_cov = _definite(found.cov[own, own])
    # A new state shows little as yet, and must not get an endless step for that.
    seen += 1e-4 * jnp.sum(seen * own_cov * used) * jnp.linalg.inv(own_cov) / r

    source_cov = jax.scipy.linalg.block_diag(source.cov, identity_like(source.B.T))
    change_cov = source.change @ source_cov @ source.change.T
    of_change = covariance_factor(symmetric(jnp.linalg.pinv(change_cov, hermitian=True))).T
    into, of_state, of_innovation = (
        jnp.linalg.inv(jnp.linalg.cholesky(symmetric(M)))
        for M in (seen, own_cov, found.moment(found.innovation, found.innovation))
    )
    through_gain = nonzero(jnp.linalg.norm(start.gain.T @ seen @ start.gain) ** 0.5)

    def moved(step: Float[Array, "r+p r+p+m"]) -> Observer:
        to_state = into.T @ step[:r]
        return Observer(
            start.A + to_state[:, :r] @ of_state * jnp.outer(free, free),
            start.C + step[r:, :r] @ of_state * free / through_gain,
            start.gain + to_state[:, r : r + p] @ of_innovation * used[:, None],
            start.equilibrium + to_state[:, r + p :] @ of_change * free[:, None],
            free,
        )

    return moved


@kernel()
def descend_observer(source: Source, start: Observer) -> tuple[Observer, Analysis]:
    """L-BFGS on the cost, until five steps in a row have gained next to nothing."""
    (p, r), moved = start.C.shape, _coordinates(source, _refitted(source, start))

    def cost(step: Array) -> Array:
        return _cost(source, moved(step))

    def advance(carry: tuple) -> tuple:
        step, memory, _, stalls = carry
        value, slope = optax.value_and_grad_from_state(cost)(step, state=memory)
        update, memory = _LBFGS.update(slope, memory, step, value=value, grad=slope, value_fn=cost)
        gain = value - optax.tree.get(memory, "value")
        step = jnp.where(gain > 0, step + update, step)
        return step, memory, gain > 0, jnp.where(gain > _STALL, 0, stalls + 1)

    def going(carry: tuple) -> Array:
        return carry[2] & (carry[3] < 5) & (optax.tree.get(carry[1], "count") < _MOST_STEPS)

    step = jnp.zeros((r + p, r + p + len(source.change)), start.A.dtype)
    step = jax.lax.while_loop(
        going, advance, (step, _LBFGS.init(step), jnp.array(True), jnp.zeros((), int))
    )[0]
    end = _refitted(source, moved(step))
    return end, analyse(source, end)
