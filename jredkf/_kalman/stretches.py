"""Smoothing the stretches of a known log in which both passes have settled.

There the filter is a constant linear system, and so is the adjoint recursion that runs back.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.covariance import Factored
from .._linalg.recurrence import (
    Blocked,
    System,
    block_length,
    block_starts,
    blocked,
    blocked_again,
    may_be_blocked,
)
from .._model.noise import state_noise
from .._runtime.kernel import kernel
from .._runtime.pieces import piece_length, scan_pieces
from .._runtime.tracing import on_host
from .backward import Evidence, Readings, Smoothing
from .schedule import Steps, schedule
from .settled import WATCH, has_moved, one_step
from .step import Gains, Transition
from .stepwise import Belief, Update
from .targets import Targets, of_targets

_LEAST = 4096  # steps in a stretch; a shorter one would not repay the compiling


class _Filtered(NamedTuple):
    """The `Recorder` of the filtered means."""

    targets: Targets

    def means(self, gains: Gains, update: Update) -> tuple[Array, ...]:
        return (of_targets(self.targets, update.filtered_mean(gains)),)

    def spreads(self, step: Steps) -> tuple[Array, ...]:
        return ()


class _Stretch(NamedTuple):
    first: int  # of its pieces
    backward: Blocked
    white: Float[np.ndarray, "T p"]
    filtered: Float[np.ndarray, "T q"]


class Stretches:
    """The `Shortcut` of `sweep_pieces` for the adjoint form, in pieces of `length` steps."""

    def __init__(self, problem: Smoothing, log: Readings, length: int) -> None:
        self.problem, self.log, self.length = problem, on_host(log), length
        changes = np.flatnonzero((self.log.seen[1:] != self.log.seen[:-1]).ravel()) // max(
            log.seen.shape[1], 1
        )
        self.ends = np.append(changes + 1, len(log.seen))  # of each run of one pattern
        self.found: dict[int, _Stretch] = {}

    @staticmethod
    def may_pay(log: Readings, length: int) -> bool:
        return (
            not log.changes
            and length >= WATCH
            and len(log.seen) > 2 * _LEAST
            and bool(log.seen.size)
        )

    def forward(self, piece: int, before: Belief, after: Belief) -> list[Belief]:
        """The starts of the pieces that follow the next one, as far as it has settled."""
        length, first = self.length, (piece + 1) * self.length
        count = (self.ends[np.searchsorted(self.ends, piece * length, "right")] - first) // length
        if count * length < _LEAST:
            return []
        there, back, usable = _systems(
            self.problem, before.cov.cov, after.cov, self.log.seen[first]
        )
        if not usable:
            return []
        x, states, (white, mean) = _responses(
            there, after.mean, self.log.signals[first : first + count * length], length
        )
        self.found.update(
            dict.fromkeys(
                range(piece + 1, piece + 1 + count), _Stretch(piece + 1, back, white, mean)
            )
        )
        return [after._replace(mean=x) for x in (*states[1:], x)]

    def backward(
        self, piece: int, before: Evidence, after: Evidence, rows: Any
    ) -> tuple[int, Evidence, Any] | None:
        """The stretch's first piece, the evidence there, and the rows from there to `piece`."""
        stretch = self.found.get(piece)
        if stretch is None or stretch.first == piece:
            return None
        N = np.asarray(after.information)
        if has_moved(np.asarray(before.information), N, 0, 0 * N):
            return None
        steps = (piece - stretch.first) * self.length
        score, _, (learnt,) = _responses(
            stretch.backward, after.score, stretch.white[:steps][::-1], self.length
        )
        result, accurate = on_host(rows)
        same = {
            name: None if (a := getattr(result, name)) is None else a[:1] for name in ("var", "cov")
        }
        result = type(result)(stretch.filtered[:steps] + learnt[::-1], **same)
        return stretch.first, after._replace(score=score), (result, accurate[:1])


@kernel(optimise=False)
def _systems(
    problem: Smoothing, earlier: Float[Array, "n n"], P: Factored, seen: Bool[Array, " p"]
) -> tuple[Blocked, Blocked, Bool[Array, ""]]:
    """From [y, u] to the white innovation and the filtered targets; from that innovation,
    backwards, to what the targets gain; and whether they may be used.
    """
    model, L, p = problem.model, problem.targets, len(seen)
    plan = schedule(Transition.of(model), P, seen[None], jnp.array(0), problem.floor)
    gains = Gains(*(M[0] for M in plan.steps.gains))
    there, outputs = one_step(model, _Filtered(L), gains)
    with_next = of_targets(L, P.cov) @ there.A.T
    back = System(there.A.T, (gains.whitener @ model.C).T, with_next, 0 * with_next @ model.C.T)
    length = block_length(*there.B.shape)
    systems = (
        blocked(there, length, [len(out) for out in outputs]),
        blocked(back, block_length(len(P.cov), p)),
    )
    moved = has_moved(earlier, P.cov, jnp.diag(state_noise(model)), problem.prior.cov.cov)
    return blocked_again(systems[0]), blocked_again(systems[1]), ~moved & may_be_blocked(there.A)


def _responses(
    system: Blocked, x: Any, w: Float[np.ndarray | Array, "T _"], length: int
) -> tuple[Any, Any, Any]:
    """The last state, that before each `length` steps, and the groups of outputs."""
    row = sum(M.shape[1] for M in system.readouts) * w.shape[1] // len(system.gather) * w.itemsize
    states = []

    def advance(x: Any, piece: Any, steps: int) -> tuple[Any, Any]:
        starts, outputs = _response(system, x, piece, length)
        states.append(np.asarray(starts)[: steps // length])
        return np.asarray(starts)[steps // length], outputs

    x, outputs = scan_pieces(
        advance, np.asarray(x), w, piece_length(row, 2**20, length, 32 * length)
    )
    return x, np.concatenate(states), outputs


@kernel("length")
def _response(
    system: Blocked, x: Float[Array, " n"], w: Float[Array, "T _"], length: int
) -> tuple[Array, list[Array]]:
    blocks = w.reshape(-1, len(system.gather))
    x, starts = block_starts(system, x, blocks)
    outputs = [(jnp.hstack([starts, blocks]) @ M).reshape(len(w), -1) for M in system.readouts]
    return jnp.vstack([starts[:: length * len(blocks) // len(w)], x]), outputs
