"""The exact diffuse prior, by way of a proper one (after de Jong, 1991).

Write the unknown part of the start as `units` times δ, give δ the prior N(0, I), and carry it as
constant states. The ordinary filter or smoother then gives the joint posterior of x and δ, from
which δ's prior is divided out again. That is exact for any units: they only set the round-off.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.matrices import epsilon, identity_like, nonzero, row_dots, symmetric
from .._linalg.units import completed
from .._model.noise import noise_terms, state_noise
from .._model.statespace import StateSpace, derived, diffuse_states
from .._model.varying import INTERVAL, Changes, as_matrices, noise_on_states
from .._runtime.kernel import kernel
from .._runtime.pieces import map_pieces
from .._runtime.tracing import is_outermost, on_device, on_host
from .backward import SmootherResult
from .driver import Filtered
from .kalman import FilterResult, Nothing, Status, filter_log, filter_states, starting_point
from .schedule import Steps
from .smoother import smooth_states
from .step import Gains
from .stepwise import Belief, Update
from .targets import Targets, target_covariance, target_variances

_PIECE = 256  # steps between looks at whether the start is known, and can be left behind
_SHORT_WAIT = 64  # rows without a reading, which are not worth a pass to check
Units = Float[Array, " d"]


def augmented(
    model: StateSpace, changes: Changes, units: Units | None = None
) -> tuple[StateSpace, Changes, Units]:
    """The model of [x; δ]. A live filter keeps its `units`, even if the model changes."""
    d, changes = len(diffuse_states(model)), on_host(changes)
    typical = {name: abs(series).mean(axis=0) for name, series in changes.items()}
    larger, units = _augmented(model, typical, units)
    padding = {"A": (d, d), "B": (d, 0), "G": (d, 0), "C": (0, d)}
    if INTERVAL in changes:  # for the sake of `as_matrices`
        larger = noise_on_states(larger)

    def padded(name: str, series: Any) -> Any:
        if name not in padding:
            return series
        xp = np if isinstance(series, np.ndarray) else jnp
        series = xp.pad(series, [(0, 0), *((0, more) for more in padding[name])])
        return (
            series + np.diag(np.arange(larger.n_states) >= model.n_states)
            if name == "A"
            else series
        )

    return larger, {name: padded(name, series) for name, series in changes.items()}, units


@kernel(optimise=False)
def _augmented(
    model: StateSpace, typical: Changes, units: Units | None
) -> tuple[StateSpace, Units]:
    N = identity_like(model.A)[:, np.array(diffuse_states(model))]
    d = N.shape[1]
    units = _units(*jax.lax.stop_gradient((model, typical))) @ N if units is None else units
    spread = jnp.vstack([N * units, identity_like(N.T)])
    assert model.P0 is not None
    larger = derived(
        model,
        A=jax.scipy.linalg.block_diag(model.A, identity_like(N.T) * (model.dt > 0)),
        B=jnp.pad(model.B, ((0, d), (0, 0))),
        C=jnp.pad(model.C, ((0, 0), (0, d))),
        G=jnp.pad(model.G, ((0, d), (0, 0))),
        x0=jnp.pad(model.x0, (0, d)),
        P0=jnp.pad(jnp.where(jnp.isinf(model.P0), 0, model.P0), (0, d)) + spread @ spread.T,
    )
    return larger, units


def _units(model: StateSpace, typical: Changes) -> Float[Array, " n"]:
    """A quarter of the digits wider, in variance, than what the clearest reading would leave."""
    if INTERVAL in typical:
        step = as_matrices(model, {INTERVAL: typical[INTERVAL][None]})
        typical = {name: matrices[0] for name, matrices in step.items()}
    model = derived(model, **typical)
    C, R = model.C, noise_terms(model)[1]
    noise = jnp.sqrt(nonzero(jnp.diag(R) + abs(row_dots(C @ state_noise(model), C))))
    # Growth says nothing of the first readings. This measure of it holds in any units.
    power = jnp.linalg.matrix_power(model.A, 8)
    A = model.A / jnp.maximum(jnp.sum(abs(power * power.T)) / len(power), 1) ** (1 / 16)

    def later(C: Array, _: None) -> tuple[Array, Array]:
        return C @ A, abs(C).max(axis=0, initial=0)

    clearest = jax.lax.scan(later, C / noise[:, None], length=len(A))[1].max(axis=0)
    # A state that is never seen must still start far wider than its noise, to count as unbounded.
    assert model.P0 is not None
    own = jnp.diag(state_noise(model) + jnp.where(jnp.isinf(model.P0), 0, model.P0))
    sizes = jnp.where(clearest > 0, 1 / nonzero(clearest), jnp.sqrt(abs(own)))
    return epsilon(A) ** -0.125 * nonzero(completed(sizes, A))


class _Correction(NamedTuple):
    """What dividing out δ's prior does to any z, in terms of cov(z, δ)."""

    shift: Float[Array, " d"]
    spread: Float[Array, "d d"]
    unbounded: Float[Array, "d d"]  # projects onto the directions of which nothing has been read
    log_likelihood: Float[Array, ""]

    @staticmethod
    def of(mean: Float[Array, " d"], cov: Float[Array, "d d"], units: Units) -> "_Correction":
        same, eps = identity_like(cov), epsilon(cov)
        learnt, directions = jnp.linalg.eigh(jax.lax.stop_gradient(same - cov))
        # Below this, dividing by what was learnt would leave under a third of the digits.
        unbounded = directions * (learnt < eps**0.7) @ directions.T
        bounded, definite = same - unbounded, same - cov + unbounded
        spread = symmetric(bounded @ jnp.linalg.solve(definite, bounded))
        shift = spread @ mean
        # What is unbounded stays nearest to x0, in the states' own units.
        weights = unbounded * (units / units.max()) ** 2
        idle = jnp.linalg.solve(weights @ unbounded + bounded + eps * same, weights @ shift)
        volume = jnp.where(
            unbounded.any(),
            jnp.linalg.slogdet(bounded * (units.min() / units) ** 2 @ bounded + unbounded)[1]
            - 2 * jnp.trace(bounded) * jnp.log(units.min()),
            -2 * jnp.log(units).sum(),
        )
        gained = mean @ shift - jnp.linalg.slogdet(definite)[1] - volume
        return _Correction(shift - unbounded @ idle, spread, unbounded, gained / 2)

    def moments(
        self, mean: Array, var: Array, cov: Array | None, cross: Float[Array, "q d"]
    ) -> tuple[Array, Array, Array | None]:
        loose, size = cross @ self.unbounded, epsilon(var) ** 0.25 * jnp.sqrt(abs(var))
        if cov is not None:
            shared = loose @ loose.T
            infinite = abs(shared) > jnp.outer(size, size)
            cov = jnp.where(
                infinite, jnp.copysign(jnp.inf, shared), cov + cross @ self.spread @ cross.T
            )
        var = var + row_dots(cross @ self.spread, cross)
        return (
            mean + cross @ self.shift,
            jnp.where(row_dots(loose, loose) > size**2, jnp.inf, var),
            cov,
        )


@kernel(optimise=False)
def _divided_out(belief: Belief, units: Units) -> tuple[Belief, _Correction]:
    """The belief about x alone, which is valid if nothing is left unbounded."""
    (mean, (_, P)), n = belief, len(belief.mean) - len(units)
    correction, cross = _Correction.of(mean[n:], P[n:, n:], units), P[:n, n:]
    cov = symmetric(P[:n, :n] + cross @ correction.spread @ cross.T)
    return Belief.of(mean[:n] + cross @ correction.shift, cov), correction


class _Joint(NamedTuple):
    """The `Recorder` of the augmented means, and of every covariance with δ."""

    targets: Float[Array, "q n+d"]
    with_cov: tuple  # empty, or else (None,): a flag that is static
    units: Units

    def means(self, gains: Gains, update: Update) -> tuple[Array, ...]:
        return update.filtered_mean(gains), update.predicted_mean, update.innovation

    def spreads(self, step: Steps) -> tuple[Array, ...]:
        L, d = self.targets, len(self.units)
        cov = [target_covariance(L, step.cov) for _ in self.with_cov]
        return step.cov[:, -d:], step.predicted_cov[:, -d:], target_variances(L, step), *cov


@kernel()
def _filtered_rows(model: StateSpace, recorder: _Joint, rows: tuple) -> tuple:
    L, _, units = recorder
    d = len(units)

    def corrected(row: tuple) -> tuple:
        (x, predicted, innovation), (cross, earlier, var, *full), changes, y = row
        mean, var, cov = _Correction.of(x[-d:], cross[-d:], units).moments(
            L @ x, var, full[0] if full else None, L @ cross
        )
        moved = earlier @ _Correction.of(predicted[-d:], earlier[-d:], units).shift
        innovation = jnp.where(jnp.isnan(y), y, innovation - changes.get("C", model.C) @ moved)
        return mean, var, L @ (predicted + moved), innovation, cov

    return jax.lax.map(corrected, rows)  # not vmap: see `Deadlocks` in docs/architecture.md


def _padded_targets(model: StateSpace, targets: Targets) -> Float[Array, "q n+d"]:
    L = on_host(np.eye(model.n_states, dtype=model.A.dtype) if targets is None else targets)
    return (np if isinstance(L, np.ndarray) else jnp).pad(
        L, ((0, 0), (0, len(diffuse_states(model))))
    )


def continue_diffuse(
    model: StateSpace,
    changes: Changes,
    y: Any,
    u: Any,
    start: Belief | None,
    units: Units | None,
    full_cov: bool,
    targets: Targets = None,
) -> tuple[FilterResult, Belief, Status]:
    """`filter_states`, with beliefs about [x; δ]."""
    return _continued(
        *augmented(model, changes, units), y, u, start, full_cov, _padded_targets(model, targets)
    )


def _continued(
    larger: StateSpace,
    changes: Changes,
    units: Units,
    y: Any,
    u: Any,
    start: Belief | None,
    full_cov: bool,
    L: Array,
) -> tuple[FilterResult, Belief, Status]:
    recorder = _Joint(L, (None,) * full_cov, units)
    found, status = filter_log(larger, changes, y, u, start, recorder)
    rows = found.means, found.spreads, changes, y
    *means, cov = map_pieces(lambda piece: _filtered_rows(larger, recorder, piece), rows, _PIECE)
    total, belief = _log_likelihood(larger, changes, units, y, u, start, found)
    mean, var, predicted, innovation = means
    return on_device(FilterResult(mean, var, predicted, innovation, total, cov)), belief, status


def _log_likelihood(
    larger: StateSpace,
    changes: Changes,
    units: Units,
    y: Any,
    u: Any,
    start: Belief | None,
    found: Filtered,
) -> tuple[Float[Array, ""], Belief]:
    """Of the rows that the filter has taken in since `start`, and the belief to go on with.

    If δ proves to lie far out in its prior, as under a large offset, the sum holds a huge square
    that dividing out the prior must cancel. So the rows are filtered again, with the prior centred
    on δ's estimate. A transform cannot see whether that is needed, and always does it.
    """
    correction = _divided_out(found.belief, units)[1]
    centre = on_host(correction.shift)
    if not is_outermost(found) or epsilon(centre) ** (2 / 3) * np.sum(centre**2) > 1:
        start = _centred(starting_point(larger, start).belief, correction.shift)
        found = filter_log(larger, changes, y, u, start, Nothing())[0]
        correction = _divided_out(found.belief, units)[1]
    before = 0 if start is None else _divided_out(start, units)[1].log_likelihood
    return found.log_likelihood + correction.log_likelihood - before, found.belief


@kernel(optimise=False)
def _centred(belief: Belief, centre: Float[Array, " d"]) -> Belief:
    """The belief, had δ's prior mean been `centre`. δ then counts from there."""
    d, centre = len(centre), jax.lax.stop_gradient(centre)
    return belief._replace(
        mean=(belief.mean + belief.cov.cov[:, -d:] @ centre).at[-d:].add(-centre)
    )


def _from_the_start(model: StateSpace, changes: Changes, y: Any, u: Any) -> tuple:
    """`augmented`, for a whole log. Refuses a wait in which noise would drown the unknown start."""
    larger, changes, units = augmented(model, changes)
    known = is_outermost((larger, changes, y, u))
    if known and (wait := int(np.isnan(y).all(axis=1).argmin())) > _SHORT_WAIT:
        certain = derived(larger, P0=np.zeros_like(larger.A))
        rows: tuple[Changes, Any, Any] = jax.tree.map(lambda a: a[:wait], (changes, y, u))
        noise = np.diag(filter_log(certain, *rows, None, Nothing())[0].belief.cov.cov)
        # Beyond this, a state that is still unbounded would pass for bounded: see `moments`.
        limit = epsilon(units) ** -0.4 * np.asarray(units) ** 2
        if (noise[list(diffuse_states(model))] > limit).any():
            raise ValueError(
                f"The first {wait:,} rows have no reading, and the noise that builds up in them is "
                "too large for an unknown start to be worked out. Leave those rows out."
            )
    return larger, changes, units


def filter_diffuse(
    model: StateSpace, changes: Changes, y: Any, u: Any, full_cov: bool, targets: Targets
) -> tuple[FilterResult, Status]:
    """On known values, the plain filter takes over once every direction is bounded."""
    if not is_outermost((model, changes, y, u, targets)):
        return continue_diffuse(model, changes, y, u, None, None, full_cov, targets)[::2]
    larger, wider, units = _from_the_start(model, changes, y, u)
    L = _padded_targets(model, targets)
    parts, belief = [], None
    for first in range(0, len(y), _PIECE):
        now, y_now, u_now = jax.tree.map(lambda a, k=first: a[k : k + _PIECE], (wider, y, u))
        part, belief, status = _continued(larger, now, units, y_now, u_now, belief, full_cov, L)
        parts.append(on_host(part))
        start, correction = _divided_out(belief, units)
        if first + _PIECE < len(y) and not np.asarray(correction.unbounded).any():
            rest: tuple[Changes, Any, Any] = jax.tree.map(
                lambda a, k=first: a[k + _PIECE :], (on_host(changes), y, u)
            )
            part, _, status = filter_states(
                derived(model, P0=None), *rest, start, full_cov, targets
            )
            parts.append(on_host(part))
            break
    joined = jax.tree.map(lambda *a: np.concatenate(a) if a[0].ndim else np.sum(a), *parts)
    return on_device(joined), status


def diffuse_likelihood(
    model: StateSpace, changes: Changes, y: Any, u: Any
) -> tuple[Float[Array, ""], Status]:
    """The limit of the log-likelihood plus half the log of each prior variance that is bounded."""
    larger, changes, units = _from_the_start(model, changes, y, u)
    run = larger, changes, y, u
    # Under a transform this pass only finds the centre, which needs no derivative.
    run = run if is_outermost(run) else jax.lax.stop_gradient(run)
    found, status = filter_log(*run, None, Nothing())
    return _log_likelihood(larger, changes, units, y, u, None, found)[0], status


def smooth_diffuse(
    model: StateSpace, changes: Changes, y: Any, u: Any, full_cov: bool, targets: Targets
) -> tuple[SmootherResult, Status]:
    larger, changes, units = _from_the_start(model, changes, y, u)
    L = _padded_targets(model, targets)
    d, xp = len(units), np if isinstance(L, np.ndarray) else jnp
    both = xp.vstack([L, np.eye(d, larger.n_states, model.n_states, dtype=L.dtype)])
    found, status = smooth_states(larger, changes, y, u, len(both) if full_cov else d, both)
    # Every row holds δ, but the last has it from the filter alone, with less round-off.
    last = jax.tree.map(lambda a: a[-1], on_host(found))
    rows = map_pieces(
        lambda piece: _smoothed_rows(piece, last, units, full_cov), found, 16 * _PIECE
    )
    return on_device(rows), status


@kernel("full_cov")
def _smoothed_rows(
    found: SmootherResult, last: SmootherResult, units: Units, full_cov: bool
) -> SmootherResult:
    assert found.cov is not None and last.cov is not None
    d = len(units)
    correction = _Correction.of(last.mean[-d:], last.cov[-d:, -d:], units)
    cov, cross = found.cov[:, :-d, :-d] if full_cov else None, found.cov[:, :-d, -d:]
    moments = jax.vmap(correction.moments)(found.mean[:, :-d], found.var[:, :-d], cov, cross)
    return SmootherResult(*moments)


def with_finite_prior(model: StateSpace, changes: Changes, y: Any, u: Any) -> StateSpace:
    """A stand-in for work that needs one: very wide, about the start that the log gives."""
    if not diffuse_states(model):
        return model
    larger, changes, units = augmented(model, changes)
    found, status = filter_log(larger, changes, y, u, None, Nothing())
    status.check()
    return _widely_started(model, found.belief, units)


@kernel(optimise=False)
def _widely_started(model: StateSpace, last: Belief, units: Units) -> StateSpace:
    unknown, shift = np.array(diffuse_states(model)), _divided_out(last, units)[1].shift
    assert model.P0 is not None
    P0 = model.P0.at[unknown, unknown].set(units**2 * epsilon(units) ** -0.25)
    return derived(model, x0=model.x0.at[unknown].add(units * shift), P0=P0)
