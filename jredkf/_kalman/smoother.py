"""The fixed-interval smoother.

The forward pass keeps one belief for each chunk of the log, and the backward pass filters that
chunk again. The recursions themselves are in `backward.py`.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model.statespace import StateSpace
from .._model.varying import Changes, is_sound_throughout
from .._runtime.kernel import kernel
from .._runtime.pieces import over_log, piece_length, sweep_pieces
from .._runtime.tracing import namespace
from .._runtime.transforms import all_finite, differentiated_as, nan_unless, redone, scan_back
from .backward import Adjoint, Form, Readings, SmootherResult, Smoothing, SquareRoots
from .driver import guarded
from .kalman import Status, starting_point, without_lost_derivatives
from .piecewise import MANY_STATES
from .stretches import Stretches
from .targets import Targets

_ROOM = 2**28  # bytes; if the beliefs kept would take more, the pieces grow towards √T steps


@over_log("columns")
def smooth_states(
    model: StateSpace,
    changes: Changes,
    y: Float[Array, "T p"],
    u: Float[Array, "T m"],
    columns: int,
    targets: Targets = None,
) -> tuple[SmootherResult, Status]:
    """The adjoint form, and then square roots if that has lost a third of its digits."""
    model, changes = without_lost_derivatives(model, changes)
    prior, floor, has_prior = starting_point(model, None)
    sound, xp = is_sound_throughout(model, changes), namespace(model, changes, y, u, targets)
    seen = ~xp.isnan(y)
    log = Readings(seen, xp.hstack([xp.where(seen, y, 0), u]), changes)
    if xp is np:
        problem = Smoothing(model, targets, prior, floor)
        result, accurate = _piecewise(Adjoint(problem), log, columns)
        if sound and has_prior and not accurate.all():
            result, _ = _piecewise(SquareRoots.of(problem), log, columns)
    else:
        problem = Smoothing(model, targets, guarded(prior, sound, y, u), floor)
        result = nan_unless(all_finite(problem.prior), _traced(problem, log, columns))
    finite = xp.isfinite(result.var).all() & xp.isfinite(result.mean).all()
    return result, Status(sound, has_prior, finite)


def _traced(problem: Smoothing, log: Readings, columns: int) -> SmootherResult:
    @differentiated_as(lambda problem, log: _in_chunks(Adjoint(problem), log, columns)[0])
    def smoothed(problem: Smoothing, log: Readings) -> SmootherResult:
        quick, accurate = _in_chunks(Adjoint(problem), log, columns)
        return redone(
            ~accurate.all() & all_finite(problem.prior),
            lambda: _in_chunks(SquareRoots.of(problem), log, columns)[0],
            quick,
        )

    return smoothed(problem, log)


def _in_chunks(form: Form, log: Readings, columns: int) -> tuple[SmootherResult, Bool[Array, " T"]]:
    """Forward over the chunks of a traced log, then back over their steps."""
    total = len(log.seen)
    length = math.isqrt(total - 1) + 1  # the least memory

    def in_chunks(series: Array) -> Array:
        # Steps without readings, added after the end, tell nothing about those before.
        padded = jnp.pad(series, [(0, -total % length)] + [(0, 0)] * (series.ndim - 1))
        return padded.reshape(len(padded) // length, length, *series.shape[1:])

    chunks, backward = jax.tree.map(in_chunks, log), partial(form.backward, columns=columns)
    there = jax.checkpoint(lambda state, chunk: (form.forward(state, chunk)[0], state))
    back = jax.checkpoint(
        lambda later, at: jax.lax.scan(backward, later, form.forward(*at)[1], reverse=True)
    )
    _, starts = jax.lax.scan(there, form.start(), chunks)
    _, results = jax.lax.scan(back, form.end(), (starts, chunks), reverse=True)
    return jax.tree.map(lambda a: a.reshape(len(a) * length, *a.shape[2:])[:total], results)


def _piecewise(form: Form, log: Readings, columns: int) -> tuple[SmootherResult, Bool[Array, " T"]]:
    """The same over a known log, in pieces whose length hardly depends on the log's."""
    total, A = len(log.seen), form.problem.model.A
    # Some milliseconds' work, and no more than fits: a step keeps about four matrices.
    length = min(piece_length(A.size, 2**19, 64, 512), piece_length(4 * A.nbytes, _ROOM, 8, 512))
    if len(A) >= MANY_STATES and total < length:
        length = 8
    while 2 * A.nbytes * total > _ROOM * length and 4 * length**2 < total:
        length *= 4
    settles = isinstance(form, Adjoint) and Stretches.may_pay(log, length)
    shortcut = Stretches(form.problem, log, length) if settles else None
    sweep = partial(_sweep, form, columns=columns)
    return sweep_pieces(sweep, form.start(), form.end(), log, length, shortcut)


@kernel("columns")
def _sweep(
    form: Form, state: Any, later: Any, piece: Readings, steps: Int[Array, ""], columns: int
) -> tuple[Any, Any, Any]:
    """Forward over a piece, and back over its first `steps` steps."""
    state, kept = form.forward(state, piece)

    def back(later: Any, k: Array) -> tuple[Any, Any]:
        return form.backward(later, jax.tree.map(lambda a: a[k], kept), columns)

    return state, *scan_back(back, later, steps, len(piece.seen))
