"""Filtering a known log a piece at a time, so that its length never reaches the compiler."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._model.varying import Changes
from .._runtime.kernel import kernel
from .._runtime.pieces import piece_length, scan_pieces
from .._runtime.transforms import all_finite, nan_unless
from .chunks import SHORT, Advance, Carry, Chunk, Filter, FilterProblem
from .driver import LONG, Filtered, advance_through
from .periodic import has_a_period

MANY_STATES = 100  # from here on, one step of the covariance costs more than a call
_HUGE = 400  # states, whose steady filter takes 100 MB: too much to hold for a short log
_CACHED, _ROOMY = 2**22, 2**26  # bytes: what a CPU's cache holds, and what a piece may take


class _Progress(NamedTuple):
    carry: Carry
    log_likelihood: Float[Array, ""]
    fast_steps: Int[Array, ""]
    finite: Bool[Array, ""]


def filter_piecewise(
    problem: FilterProblem,
    changes: Changes,
    y: Float[Array, "T p"],
    u: Float[Array, "T m"],
    sound: Any,
) -> Filtered:
    """The pieces end where the chunks of a traced log do, so both take the same steps."""
    n = problem.model.n_states
    singly = n >= MANY_STATES and len(y) < SHORT // 2
    if n >= _HUGE:
        may_settle = Filter.of(problem, len(y), changes, differentiating=False).may_settle
    else:
        may_settle = not (changes or singly)
    may_repeat = Filter.of(problem, len(y), changes, False).may_repeat and has_a_period(y, LONG)
    progress = _start(problem, sound, may_settle)
    problem = problem._replace(start=progress.carry.belief)
    progress, (means, spreads) = scan_pieces(
        lambda progress, piece, steps: _advance(
            problem, progress, piece, steps, may_settle, may_repeat
        ),
        progress,
        (changes, y, u),
        1 if singly else _length(progress.carry, changes),
        odd_first=True,
    )
    carry, log_likelihood, fast_steps, finite = progress
    return Filtered(means, spreads, log_likelihood, carry.belief, fast_steps, finite)


def _length(carry: Carry, changes: Changes) -> int:
    """Long enough to hide the cost of a call, and short enough that a short log hardly pays."""
    row = sum(a.nbytes for a in (*carry.frozen.first_means, *carry.frozen.spreads))
    if changes:
        row += sum(series.nbytes // len(series) for series in changes.values())
        return piece_length(row, _CACHED, SHORT, LONG)
    # Each call copies the settled filter, which is as large as some thousands of rows.
    return piece_length(row, _CACHED, piece_length(row, _ROOMY, SHORT, 4 * LONG), 16 * LONG)


@kernel("may_settle", optimise=False)
def _start(problem: FilterProblem, sound: Bool[Array, ""], may_settle: bool) -> _Progress:
    problem = problem._replace(
        start=nan_unless(sound & all_finite(problem.start.cov), problem.start)
    )
    carry = Filter(problem, may_settle, differentiating=False).start()
    return _Progress(carry, jnp.zeros((), problem.floor.dtype), jnp.zeros((), int), sound)


@kernel("may_settle", "may_repeat")
def _advance(
    problem: FilterProblem,
    so_far: _Progress,
    rows: tuple[Changes, Float[Array, "T p"], Float[Array, "T m"]],
    steps: Int[Array, ""],
    may_settle: bool,
    may_repeat: bool,
) -> tuple[_Progress, tuple]:
    changes, y, u = rows
    piece = Chunk.of(~jnp.isnan(y), y, u, changes)._replace(steps=jnp.asarray(steps, int))
    filt = Filter(problem, may_settle, False, may_repeat)
    advance: Advance = partial(advance_through, filt)
    if len(y) > 2 * LONG:  # as one product, a settled piece is written once and not copied
        advance = partial(filt.fast_or_else, advance)
    carry, found = advance(so_far.carry, piece)
    progress = _Progress(
        carry,
        so_far.log_likelihood + found.log_likelihood,
        so_far.fast_steps + found.fast_steps,
        all_finite(carry.belief),
    )
    return progress, (found.means, found.spreads)
