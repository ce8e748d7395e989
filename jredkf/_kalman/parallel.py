"""The filter and smoother in log₂ T rounds (after Särkkä and García-Fernández, 2021).

A stretch of the log is summed up by what its readings say of its first state, and by its last
state given the first. Two stretches join into one, in any grouping. Once that has given every
predicted belief, the ordinary step is taken at all times at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.matrices import epsilon, identity_like, symmetric
from .._model.noise import noise_terms, state_noise
from .._model.statespace import StateSpace
from .._model.varying import Changes, as_matrices, each_step, is_sound_throughout
from .._runtime.kernel import kernel
from .._runtime.transforms import all_finite, nan_unless
from .backward import Adjoint, Evidence, SmootherResult, Smoothing
from .driver import guarded
from .kalman import FilterResult, States, StatesWithCov, Status, starting_point
from .schedule import schedule
from .step import Transition
from .stepwise import Belief, advance_mean, log_density
from .targets import Targets

UNSUITED = (
    "The parallel form cannot keep the digits here. It needs an invertible R, and neither a very "
    "wide prior nor a companion form. Leave out parallel=True."
)


class _Stretch(NamedTuple):
    """The last state is N(A x + b, C), and the readings' log density is η'x - x'J x / 2."""

    A: Float[Array, "n n"]
    b: Float[Array, " n"]
    C: Float[Array, "n n"]
    eta: Float[Array, " n"]
    J: Float[Array, "n n"]


def _of_step(model: StateSpace, y: Float[Array, " p"], u: Float[Array, " m"]) -> _Stretch:
    seen, n = ~jnp.isnan(y), model.n_states
    R = jnp.where(seen & seen[:, None], noise_terms(model)[1], jnp.diag(~seen))
    terms = jnp.column_stack([model.C, (model.G @ model.S).T, y - model.D @ u])
    terms = jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(R), jnp.where(seen[:, None], terms, 0), lower=True
    )
    C, S, y = terms[:, :n], terms[:, n:-1].T, terms[:, -1]
    return _Stretch(
        model.A - S @ C, model.B @ u + S @ y, state_noise(model) - S @ S.T, C.T @ y, C.T @ C
    )


def _joined(first: _Stretch, later: _Stretch) -> _Stretch:
    n, terms = len(first.b), jnp.column_stack([first.A, first.C, first.b + first.C @ later.eta])
    given = jnp.linalg.solve(identity_like(first.C) + first.C @ later.J, terms)  # the middle state
    A, C, b = given[:, :n], given[:, n:-1], given[:, -1]
    return _Stretch(
        later.A @ A,
        later.A @ b + later.b,
        symmetric(later.A @ C @ later.A.T) + later.C,
        A.T @ (later.eta - later.J @ first.b) + first.eta,
        symmetric(A.T @ later.J @ first.A) + first.J,
    )


def _all_steps(
    model: StateSpace, changes: Changes, y: Array, u: Array
) -> tuple[tuple, Smoothing, Status, Array]:
    """Each step's terms as the smoother keeps them, the likelihood, and whether to trust them."""
    (prior, floor, has_prior), sound = (
        starting_point(model, None),
        is_sound_throughout(model, changes),
    )
    (x0, (_, P0)), changes = guarded(prior, sound, y, u), as_matrices(model, changes)
    start = _Stretch(0 * P0, x0, P0, 0 * x0, 0 * P0)
    stretches = jax.tree.map(
        lambda a, rest: jnp.vstack([a[None], rest]),
        start,
        each_step(_of_step, model, changes, y, u),
    )
    predicted = jax.lax.associative_scan(jax.vmap(_joined), stretches)

    def step(now: StateSpace, x: Array, P: Array, following: Array, y: Array, u: Array) -> tuple:
        seen = ~jnp.isnan(y)
        plan = schedule(Transition.of(now), Belief.of(x, P).cov, seen[None], jnp.array(0), floor)
        steps = jax.tree.map(lambda a: a[0], plan.steps)
        _, update = advance_mean(now, steps.gains, x, jnp.concatenate([jnp.where(seen, y, 0), u]))
        sensors = steps.gains.whitener @ now.C
        kept = steps, update, sensors, now.A - steps.gains.predictor @ sensors
        # One ordinary step must lead to the next covariance, to half the digits.
        spread = jnp.sqrt(abs(jnp.diag(following)) + jnp.diag(state_noise(now)))
        agrees = abs(plan.last.cov - following) <= epsilon(P) ** 0.5 * jnp.outer(spread, spread)
        return (
            kept,
            log_density(now.C, noise_terms(now)[1], steps.gains, update, seen),
            agrees.all(),
        )

    kept, densities, agrees = each_step(
        step, model, changes, predicted.b[:-1], predicted.C[:-1], predicted.C[1:], y, u
    )
    status = Status(sound, has_prior, jnp.array(True))
    trusted = agrees.all() & (floor == 0).all() & all_finite(predicted.b)
    return (kept, densities.sum()), Smoothing(model, None, prior, floor), status, trusted


@kernel("full_cov")
def filter_in_parallel(
    model: StateSpace, changes: Changes, y: Array, u: Array, full_cov: bool, targets: Targets
) -> tuple[FilterResult, Status, Bool[Array, ""]]:
    ((steps, updates, _, _), total), _, status, trusted = _all_steps(model, changes, y, u)
    recorder = StatesWithCov(targets) if full_cov else States(targets)
    means, spreads = (
        jax.vmap(recorder.means)(steps.gains, updates),
        jax.vmap(recorder.spreads)(steps),
    )
    return nan_unless(trusted, recorder.result(means, spreads, total, y)), status, trusted


@kernel("columns")
def smooth_in_parallel(
    model: StateSpace, changes: Changes, y: Array, u: Array, columns: int, targets: Targets
) -> tuple[SmootherResult, Status, Bool[Array, ""]]:
    """The adjoint recursion is affine, so its steps join too."""
    (kept, _), problem, status, trusted = _all_steps(model, changes, y, u)
    _, updates, sensors, loops = kept

    def joined(
        later: tuple[Array, Evidence], first: tuple[Array, Evidence]
    ) -> tuple[Array, Evidence]:
        (onward, (score, information)), (loop, own) = later, first
        return onward @ loop, Evidence(
            own.score + score @ loop, own.information + loop.T @ information @ loop
        )

    own = Evidence(jnp.einsum("tpn,tp->tn", sensors, updates.white), sensors.mT @ sensors)
    _, evidence = jax.lax.associative_scan(jax.vmap(joined), (loops, own), reverse=True)
    later = jax.tree.map(lambda a: jnp.vstack([a[1:], 0 * a[:1]]), evidence)
    form = Adjoint(problem._replace(targets=targets))
    _, (result, accurate) = jax.vmap(lambda *step: form.backward(*step, columns))(later, kept)  # type: ignore[call-arg]
    trusted &= accurate.all()
    return nan_unless(trusted, result), status, trusted
