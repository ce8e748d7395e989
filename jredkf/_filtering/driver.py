"""The scan over a log that every filter shares, and its fast path.

The log is taken a chunk at a time. While the covariance still moves, a chunk is filtered step
by step. Once it stands still the filter is a constant linear system, and chunks with the same
sensors present become matrix products. Any other pattern leads back to the steps.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.covariance import Factored
from .._linalg.doubling import powers_vanish
from .._linalg.matrices import epsilon, nonzero
from .._linalg.recurrence import Blocked, System, block_length, blocked, respond
from .._linalg.transforms import all_finite, in_any_member, nan_unless, precise
from .._model.statespace import StateSpace
from .schedule import Schedule, Steps, schedule
from .step import Gains, Transition, advance_mean

_CHUNK = 256
_WATCH = 32  # steps for which the covariance must stand still


class Known(NamedTuple):
    """What a step knows once its readings are in."""

    predicted_mean: Float[Array, " n"]
    innovation: Float[Array, " p"]
    white: Float[Array, " p"]
    u: Float[Array, " m"]


class Report(Protocol):
    """A pytree that says what to keep of each step."""

    def means(self, gains: Gains, known: Known) -> tuple[Float[Array, " _"], ...]:
        """Vectors that are linear in `known`."""

    def spreads(self, step: Steps) -> tuple[Float[Array, "..."], ...]:
        """Arrays that do not depend on the values read."""


class Belief(NamedTuple):
    """The distribution of the state before its readings are seen."""

    mean: Float[Array, " n"]
    cov: Factored

    @staticmethod
    def of(mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> "Belief":
        return Belief(mean, Factored(jnp.zeros_like(cov), cov))


class Filtered(NamedTuple):
    means: tuple[Float[Array, "T _"], ...]
    spreads: tuple[Float[Array, "T ..."], ...]
    log_likelihood: Float[Array, ""]
    belief: Belief  # for the step after the last
    fast_steps: Int[Array, ""]


class Job(NamedTuple):
    """A log to filter. State variances below `floor` are of no consequence to the report."""

    model: StateSpace
    report: Report
    start: Belief
    floor: Float[Array, " n"]
    y: Float[Array, "T p"]
    u: Float[Array, "T m"]


class _Steady(NamedTuple):
    """The settled filter, from [y, u] to the white innovation and the report's means."""

    system: Blocked
    spreads: tuple[Array, ...]
    log_scale: Float[Array, ""]


class _Carry(NamedTuple):
    belief: Belief
    settled: Bool[Array, ""]
    pattern: Bool[Array, " p"]
    steady: _Steady


def run_filter(job: Job, sound: Bool[Array, ""]) -> Filtered:
    """Filter a log. All results are NaN unless the model is `sound` and the log is valid."""
    sound &= all_finite((job.u, job.start)) & ~jnp.isinf(job.y).any()
    model, start = nan_unless(sound, (job.model, job.start))
    result = _run(job._replace(model=model, start=start), ~jnp.isnan(job.y))
    return result._replace(log_likelihood=nan_unless(sound, result.log_likelihood))


@jax.custom_jvp
def _run(job: Job, seen: Bool[Array, "T p"]) -> Filtered:
    return _scan_chunks(job, seen, differentiating=False)


@_run.defjvp
@precise
def _run_jvp(primals: tuple, tangents: tuple) -> tuple[Filtered, Filtered]:
    job, seen = primals
    return jax.jvp(lambda job: _scan_chunks(job, seen, differentiating=True), (job,), tangents[:1])


def _scan_chunks(job: Job, seen: Bool[Array, "T p"], differentiating: bool) -> Filtered:
    model, total, p = job.model, len(job.y), job.model.n_outputs
    length = min(total, _CHUNK if model.n_states <= 256 or not differentiating else _WATCH)
    chunks = -(-total // length)
    transition, block = Transition.of(model), block_length(model.n_states, p + model.n_inputs)
    # The odd steps come first, where the filter has not settled anyway. The next chunk
    # overwrites what lies beyond them, so the results are never padded or copied.
    odd = total - (chunks - 1) * length

    def stepwise(carry: _Carry, first: Array, seen: Array, w: Array) -> tuple[_Carry, tuple]:
        count = jnp.where(first == 0, odd, length)
        mark = jnp.where(first == 0, odd, length - _WATCH)
        plan = schedule(transition, carry.belief.cov, seen, mark, job.floor)
        x, (white, *means) = _step_means(job, plan.steps.gains, carry.belief.mean, w)
        terms = _log_scale(plan.steps.gains) - jnp.sum(white**2, axis=1) / 2
        cov = jax.tree.map(lambda a, b: jnp.where(first == 0, a, b), plan.marked, plan.last)
        carry = carry._replace(belief=Belief(x[count - 1], cov))
        if chunks > 2:
            carry = settle(carry, plan, first, seen)
        log_likelihood = jnp.sum(jnp.where(jnp.arange(length) < count, terms, 0))
        return carry, (tuple(means), jax.vmap(job.report.spreads)(plan.steps), log_likelihood)

    def settle(carry: _Carry, plan: Schedule, first: Array, seen: Array) -> _Carry:
        last = jax.tree.map(lambda steps: steps[-1], plan.steps)
        settled = (first > 0) & (seen[-_WATCH:] == seen[-1]).all()
        settled &= _stands_still(transition, job.start.cov.cov, plan)
        if differentiating:
            settled &= _has_forgotten(model, last.gains, first + length)
        steady = jax.lax.cond(
            in_any_member(settled), lambda: _freeze(job, last, block), lambda: carry.steady
        )
        return _Carry(carry.belief, settled, seen[-1], steady)

    def blockwise(carry: _Carry, first: Array, seen: Array, w: Array) -> tuple[_Carry, tuple]:
        x, outputs = respond(carry.steady.system, carry.belief.mean, w, block)
        white, *means = jnp.split(outputs, edges, axis=1)
        spreads = tuple(jnp.broadcast_to(s, (length, *s.shape)) for s in carry.steady.spreads)
        log_likelihood = length * carry.steady.log_scale - jnp.sum(white**2) / 2
        return carry._replace(belief=carry.belief._replace(mean=x)), (
            tuple(means),
            spreads,
            log_likelihood,
        )

    @jax.checkpoint
    def filter_chunk(carry: _Carry, first: Array, seen: Array, w: Array) -> tuple:
        if chunks <= 2:
            return *stepwise(carry, first, seen, w), jnp.array(True)
        slow = in_any_member(~carry.settled | (seen != carry.pattern).any())
        return *jax.lax.cond(slow, stepwise, blockwise, carry, first, seen, w), slow

    def advance(state: tuple, first: Array) -> tuple[tuple, tuple]:
        y, u, present = (
            jax.lax.dynamic_slice_in_dim(a, first, length) for a in (job.y, job.u, seen)
        )
        w = jnp.hstack([jnp.where(present, y, 0), u])
        carry, (*results, log_likelihood), slow = filter_chunk(state[0], first, present, w)
        kept = jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, first, 0),
            state[1],
            results,
        )
        return (carry, kept), (log_likelihood, slow)

    blank = _blank_step(model)
    steady, means = _zeros_like(lambda: (_freeze(job, blank, block), _outputs(job, blank.gains)))
    widths = [len(mean) for mean in means]
    edges = [sum(widths[:i]) for i in range(1, len(widths))]
    kept = jax.tree.map(
        lambda a: jnp.zeros((total, *a.shape), a.dtype), [means[1:], steady.spreads]
    )
    carry = _Carry(job.start, jnp.array(False), jnp.ones(p, bool), steady)
    firsts = jnp.maximum(odd + length * jnp.arange(-1, chunks - 1), 0)
    (carry, (means, spreads)), (terms, slow) = jax.lax.scan(advance, (carry, kept), firsts)
    return Filtered(means, spreads, terms.sum(), carry.belief, length * jnp.sum(~slow))


def _zeros_like(function: Any) -> Any:
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function))


def _blank_step(model: StateSpace) -> Steps:
    gains = Gains(model.C @ model.C.T, model.C.T, model.C.T)
    return Steps(gains, model.x0, model.A, model.A)


def _respond_once(
    job: Job, gains: Gains, x: Float[Array, " n"], w: Float[Array, " p+m"]
) -> tuple[Float[Array, " n"], tuple[Array, ...]]:
    y, u = w[: job.model.n_outputs], w[job.model.n_outputs :]
    following, innovation, white = advance_mean(job.model, gains, x, y, u)
    return following, (white, *job.report.means(gains, Known(x, innovation, white, u)))


def _outputs(job: Job, gains: Gains) -> tuple[Array, ...]:
    return _respond_once(job, gains, job.start.mean, jnp.concatenate([job.y[0], job.u[0]]))[1]


def _step_means(
    job: Job, gains: Gains, x: Float[Array, " n"], w: Float[Array, "T p+m"]
) -> tuple[Float[Array, "T n"], tuple[Array, ...]]:
    """The mean after each step, and the outputs. Only the state's own path is sequential."""
    model, p = job.model, job.model.n_outputs
    drive, _ = jax.vmap(lambda gains, w: _respond_once(job, gains, 0 * x, w))(gains, w)
    F = jnp.vstack([model.C, model.A])

    def step(x: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = F @ x
        x = moved[p:] - jnp.sum(item[0] * moved[:p], axis=1) + item[1]
        return x, x

    _, after = jax.lax.scan(step, x, (gains.predictor @ gains.whitener, drive))
    before = jnp.vstack([x, after[:-1]])
    return after, jax.vmap(lambda *step: _respond_once(job, *step)[1])(gains, before, w)


def _log_scale(gains: Gains) -> Float[Array, "*T"]:
    """The log of the Gaussian's normalising constant, over the sensors used."""
    return jnp.sum(jnp.log(nonzero(gains.precisions / (2 * jnp.pi) ** 0.5)), axis=-1)


def _freeze(job: Job, step: Steps, block: int) -> _Steady:
    """Read the filter's matrices off its response to unit vectors."""
    n = job.model.n_states
    basis = jnp.eye(n + job.model.n_outputs + job.model.n_inputs, dtype=job.y.dtype)
    x, outputs = jax.vmap(lambda v: _respond_once(job, step.gains, v[:n], v[n:]))(basis)
    z = jnp.hstack(outputs)
    system = blocked(System(x[:n].T, x[n:].T, z[:n].T, z[n:].T), block)
    return _Steady(system, job.report.spreads(step), _log_scale(step.gains))


def _stands_still(transition: Transition, P0: Float[Array, "n n"], plan: Schedule) -> Array:
    """Whether the covariance moves by no more than the recursion's own rounding.

    One step's change proves nothing in a slow filter, so many are watched. NaN counts as
    still, so that a failed member does not hold back its batch.
    """
    P, eps, n = plan.last.cov, epsilon(P0), len(P0)
    # The last term ends the wait for a state without noise, whose variance decays for ever.
    scale = jnp.sqrt(abs(jnp.diag(P)) + jnp.diag(transition.noise)[-n:] + eps**3 * jnp.diag(P0))
    moved = abs(P - plan.marked.cov) > (2 * _WATCH + n) * eps * jnp.outer(scale, scale)
    # A vague, unobservable direction can hide the rest of P, but not from the sensors.
    then, now = (plan.steps.gains.precisions[k] for k in (-_WATCH, -1))
    return ~moved.any() & ~(abs(now - then) > eps ** (2 / 3) * now).any()


def _has_forgotten(model: StateSpace, gains: Gains, steps: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether the prior's influence has died away.

    A covariance that starts at its fixed point stands still at once. Its derivative does not.
    """
    loop = model.A - gains.predictor @ gains.whitener @ model.C
    radius = epsilon(loop) ** (0.5 / steps.astype(loop.dtype))
    return (steps >= model.n_states) & powers_vanish(loop / radius) | ~all_finite(loop)
