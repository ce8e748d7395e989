"""Running a reduced filter over a log."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._design.exact_start import (
    LONGEST,
    exact_problem,
    exact_readings,
    readings_taken,
    with_exact_start,
)
from .._design.filter import ReducedFilter, check_filter, check_single, exact_model, is_batch
from .._design.start_up import StartUp, at_steps
from .._kalman.chunks import FilterProblem
from .._kalman.kalman import OVERFLOW, prior_belief, run_filter
from .._kalman.smoother import smooth_states
from .._kalman.stepwise import Belief
from .._linalg.matrices import row_dots
from .._model.checks import as_inputs, as_readings, promoted
from .._model.names import log_by_name
from .._model.noise import noise_terms
from .._model.varying import checked_run
from .._runtime.kernel import kernel, precise
from .._runtime.pieces import map_members, map_pieces, over_log
from .._runtime.records import record
from .._runtime.tracing import is_concrete, namespace, on_device, on_host, require
from .._runtime.transforms import all_finite, choose

_PIECE = 4096  # steps whose start-up is added at once; enough to hide the cost of a call


@record
class Estimate:
    """The targets at each step, given the readings up to and including that step."""

    mean: Float[Array, "T q"]
    var: Float[Array, "T q"]  # the mean squared error on the full plant


def estimate(filt: ReducedFilter, y: Any, u: Any = None, *, smooth: bool = False) -> Estimate:
    """Estimate a filter's targets from the readings `y` (T, p) and the inputs `u` (T, m).

    NaN in `y` is a missing reading. `.var` is the error on the full plant: exact once
    the filter has settled and, within the limits in docs/filters.md, while it starts. It is
    interpolated around later gaps. `smooth=True` uses later readings too, by the exact smoother
    of the condensed plant that the filter holds.
    """
    check_filter(filt)
    y, u = log_by_name(filt, y, u)
    filt = promoted(filt, y, u)
    return _smoothed(filt, y, u) if smooth else run_reduced(filt, y, u)[0]


def _smoothed(filt: ReducedFilter, y: Any, u: Any) -> Estimate:
    check_single(filt)
    if (exact := exact_model(filt)) is None:
        raise ValueError(
            "This filter holds no exact model to smooth with. Use jredkf.kalman_smoother, or "
            "jredkf.calibrate without an order."
        )
    model, changes, y, u = checked_run(exact.model, u, y=y)
    found, status = smooth_states(model, changes, y, u, 0, exact.targets)
    status.check()
    var = found.var if filt._calibration is None else filt._calibration.smoothed(found.var)
    mean, u, D = on_host((found.mean, u, exact.feedthrough))
    return on_device(Estimate(mean + precise(namespace(u, D).matmul)(u, D.T), var))


class Memory(NamedTuple):
    """What a reduced filter needs to go on from where it stopped."""

    belief: Belief
    exact_belief: Belief | None
    readings_taken: Float[Array, ""]
    first_input: Float[Array, " m"]


@kernel(optimise=False)
def fresh_memory(filt: ReducedFilter) -> Memory:
    model, exact = (
        filt._small.model,
        None if filt._exact is None else exact_problem(filt._exact, None).start,
    )
    return Memory(
        prior_belief(model),
        exact,
        jnp.zeros((), model.A.dtype),
        jnp.zeros(model.n_inputs, model.A.dtype),
    )


def run_reduced(
    filt: ReducedFilter, y: Any, u: Any, memory: Memory | None = None, steps_done: Any = 0
) -> tuple[Estimate, Memory]:
    """A whole log, or its continuation."""
    y = as_readings(filt._small.model, y)
    u = as_inputs(filt._small.model, u, len(y))
    result, memory, finite = _estimate(filt, y, u, memory, steps_done)
    require(finite, OVERFLOW)
    _warn_of_unseen_input(filt, u, memory.first_input)
    return result, memory


def expected_readings(
    filt: ReducedFilter, memory: Memory, steps_done: Int[Array, ""], u: Float[Array, " m"]
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """The mean and variance of the next readings, by whichever filter gives the next estimate."""

    def by(model: Any, belief: Belief) -> tuple[Array, Array]:
        var = row_dots(model.C @ belief.cov.cov, model.C) + jnp.diag(model.R)
        return model.C @ belief.mean + model.D @ u, var

    small = by(filt._small.model, memory.belief)
    if filt._exact is None or memory.exact_belief is None:
        return small
    until = exact_readings(filt, jnp.where(steps_done == 0, u, memory.first_input))
    starting = (steps_done < LONGEST) & (memory.readings_taken < until)
    return choose(starting, by(filt._exact.model, memory.exact_belief), small)


def _warn_of_unseen_input(filt: ReducedFilter, u: Any, first: Any) -> None:
    if filt._knows_input or not is_concrete((u, first, filt._order)):
        return
    if np.min(np.asarray(filt._order)) == filt.targets.shape[-1]:
        return
    if np.any(u != (0 if filt.method == "truncation" else np.asarray(first)[..., None, :])):
        warnings.warn(
            "This filter was designed without an input record, so its error bars leave out any "
            "bias from this input. Pass a typical one, as in reduced_filter(model, u=u).",
            stacklevel=4,
        )


@over_log()
def _estimate(
    filters: ReducedFilter,
    y: Float[Array, "T p"],
    u: Float[Array, "T m"],
    memory: Memory | None,
    steps_done: Int[Array, ""] | int,
) -> tuple[Estimate, Memory, Bool[Array, ""]]:
    xp = namespace(filters, y, u, memory, steps_done)
    done, y, u = xp.asarray(steps_done), xp.asarray(y), xp.asarray(u)
    before = xp.zeros((), y.dtype) if memory is None else xp.asarray(memory.readings_taken)
    read = readings_taken(~xp.isnan(y[:LONGEST]), before)
    is_early = done + xp.arange(len(read) - 1) < LONGEST
    first = xp.array(u[0] if memory is None else xp.where(done == 0, u[0], memory.first_input))

    def run(filt: ReducedFilter) -> tuple[Estimate, Memory, Bool[Array, ""]]:
        small, exact, exact_until, sound = _problems(filt, memory, first)
        found = run_filter(small, {}, y, u, sound)
        var = map_pieces(
            lambda piece: _with_start_up(filt._start_up, first, *piece),
            (found.spreads[0], done + xp.arange(len(y))),
            _PIECE,
        )
        rows, exact_belief = (found.means[0], var), None
        if exact is not None:
            wanted = is_early & (read[:-1] < on_host(exact_until))
            rows, exact_belief = with_exact_start(exact, rows, y, u, wanted)
        if filt._calibration is not None:
            rows = rows[0], filt._calibration.filtered(rows[1])
        return Estimate(*rows), Memory(found.belief, exact_belief, read[-1], first), found.finite

    result, later, finite = map_members(run, filters) if is_batch(filters) else run(filters)
    return result, later, xp.asarray(finite).all()


@kernel(optimise=False)
def _problems(
    filt: ReducedFilter, memory: Memory | None, first_input: Float[Array, " m"]
) -> tuple[FilterProblem, FilterProblem | None, Int[Array, ""], Bool[Array, ""]]:
    """The small filter, the exact one, the readings that it takes, and whether all is sound."""
    small = small_problem(filt, None if memory is None else memory.belief)
    belief = None if memory is None else memory.exact_belief
    exact = None if filt._exact is None else exact_problem(filt._exact, belief)
    return small, exact, exact_readings(filt, first_input), all_finite(small.model)


@kernel()
def _with_start_up(
    start_up: StartUp, first_input: Array, var: Float[Array, "T q"], steps: Int[Array, " T"]
) -> Float[Array, "T q"]:
    return var + at_steps(start_up.table(first_input), steps)


def small_problem(filt: ReducedFilter, start: Belief | None) -> FilterProblem:
    model = filt._small.model
    # An innovations model's state becomes known exactly, so its variance ends as round-off.
    floor = jnp.diag(noise_terms(model)[0]) * (filt.method in ("innovations", "optimal"))
    return FilterProblem(model, filt._small, start or prior_belief(model), floor)


def start_up_variance(
    filt: ReducedFilter, first_input: Float[Array, " m"], steps: Int[Array, " T"]
) -> Float[Array, "T q"]:
    """What the small filter's start adds to its variance."""
    return at_steps(filt._start_up.table(first_input), steps)
