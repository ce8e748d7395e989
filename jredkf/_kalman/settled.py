"""Telling when the filter has become a constant linear system, and writing that system down."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.doubling import powers_vanish
from .._linalg.matrices import epsilon
from .._linalg.recurrence import Blocked, System, block_length, blocked, blocked_again, respond
from .._model.statespace import StateSpace
from .._runtime.tracing import namespace
from .._runtime.transforms import all_finite
from .schedule import Schedule, Steps
from .step import Gains, Transition
from .stepwise import Update, advance_mean, log_scale

WATCH = 32  # steps for which the covariance must stand still: half a short chunk


class Recorder(Protocol):
    """A pytree that says what to keep of each step."""

    def means(self, gains: Gains, update: Update) -> tuple[Float[Array, " _"], ...]:
        """Vectors that are linear in `update`."""

    def spreads(self, step: Steps) -> tuple[Float[Array, "..."], ...]:
        """Arrays that do not depend on the values read."""


class SteadyFilter(NamedTuple):
    """The settled filter, from [y, u] to the white innovation and the recorder's means."""

    system: Blocked | None  # None for a filter that never settles
    first_means: tuple[Array, ...]  # kept for their widths
    spreads: tuple[Array, ...]
    log_scale: Float[Array, ""]

    def run(self, x: Float[Array, " n"], w: Float[Array, "T p+m"]) -> tuple[Array, tuple]:
        """The next mean, and the means, spreads and log-likelihood of the steps."""
        assert self.system is not None
        x, (white, *means) = respond(self.system, x, w, block_length(len(x), w.shape[1]))
        spreads = tuple(jnp.broadcast_to(s, (len(w), *s.shape)) for s in self.spreads)
        return x, (tuple(means), spreads, len(w) * self.log_scale - jnp.sum(white**2) / 2)


def one_step(
    model: StateSpace, recorder: Recorder, gains: Gains
) -> tuple[System, tuple[Array, ...]]:
    """The filter's matrices, read off its response to unit vectors; and one of each output."""
    n, width = model.n_states, model.n_outputs + model.n_inputs

    def respond_to(unit: Array) -> tuple[Array, tuple[Array, ...]]:
        x, update = advance_mean(model, gains, unit[:n], unit[n:])
        return x, (update.white, *recorder.means(gains, update))

    x, outputs = jax.vmap(respond_to)(jnp.eye(n + width, dtype=model.A.dtype))
    z = jnp.hstack(outputs)
    return System(x[:n].T, x[n:].T, z[:n].T, z[n:].T), tuple(out[0] for out in outputs)


def freeze(model: StateSpace, recorder: Recorder, step: Steps) -> SteadyFilter:
    system, outputs = one_step(model, recorder, step.gains)
    return SteadyFilter(
        blocked_again(
            blocked(system, block_length(*system.B.shape), [len(out) for out in outputs])
        ),
        outputs,
        recorder.spreads(step),
        log_scale(step.gains),
    )


def blank(model: StateSpace, recorder: Recorder) -> SteadyFilter:
    """Zeros in the shape of a frozen filter."""
    step = Steps(Gains(model.C @ model.C.T, model.C.T, model.C.T), model.x0, model.A, model.A)
    shapes = jax.eval_shape(freeze, model, recorder, step)
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)


def stands_still(
    transition: Transition, P0: Float[Array, "n n"], plan: Schedule
) -> Bool[Array, ""]:
    """Whether the covariance moves by no more than the recursion's own rounding.

    One step's change proves nothing in a slow filter, so many are watched. NaN counts as
    still, so that a failed member does not hold back its batch.
    """
    moved = has_moved(plan.marked.cov, plan.last.cov, jnp.diag(transition.noise)[-len(P0) :], P0)
    # A vague, unobservable direction can hide the rest of P, but not from the sensors.
    # Their precisions keep two thirds of the digits, as `schedule` ensures.
    then, now = (plan.steps.gains.precisions[k] for k in (-WATCH, -1))
    return ~moved & ~(abs(now - then) > epsilon(P0) ** (2 / 3) * now).any()


def has_moved(before: Any, P: Any, noise_var: Any, P0: Any) -> Any:
    """By more than the round-off of `WATCH` steps."""
    xp, eps = namespace(before, P, noise_var, P0), epsilon(P)
    # The last term ends the wait for a state without noise, whose variance decays for ever.
    scale = xp.sqrt(abs(xp.diag(P)) + noise_var + eps**3 * xp.diag(P0))
    # Each step may round by 2 eps, and a sum of n terms by n eps.
    return (abs(P - before) > (2 * WATCH + len(P)) * eps * xp.outer(scale, scale)).any()


def closed_loop(model: StateSpace, gains: Gains) -> Float[Array, "n n"]:
    return model.A - gains.predictor @ gains.whitener @ model.C


def has_forgotten(model: StateSpace, gains: Gains, steps: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether the prior's influence has died away.

    A covariance that starts at its fixed point stands still at once. Its derivative does not.
    """
    loop = closed_loop(model, gains)
    radius = epsilon(loop) ** (0.5 / steps.astype(loop.dtype))
    return (steps >= model.n_states) & powers_vanish(loop / radius) | ~all_finite(loop)
