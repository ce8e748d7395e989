"""Estimates as blocks of rows, so that a whole field over a long log is never held at once."""

import tempfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._design.bars import Widening
from .._kalman.kalman import filter_states
from .._kalman.smoother import smooth_states
from .._model.statespace import StateSpace
from .._model.varying import Changes, checked_run, with_changes

if TYPE_CHECKING:
    from .._design.filter import ReducedFilter

ROOM = 2**24  # numbers in one array: 128 MB
_BLOCK = 2**20  # numbers that are expanded and written at a time
_WIDEST = 1000  # targets in a compiled filter, which holds q × r numbers for each step of a piece
_REDUCED_ROWS = 4096  # as many as a reduced filter works on at once in any case


class Block(NamedTuple):
    mean: Float[np.ndarray, "rows q"]
    var: Float[np.ndarray, "rows q"]

    def blocks(self) -> Iterator["Block"]:
        yield self

    def of(self, targets: list[int]) -> "Block":
        return Block(self.mean[:, targets], self.var[:, targets])


def joined(blocks: Iterator[Block]) -> Block:
    return Block(*map(np.concatenate, zip(*blocks, strict=True)))


def is_wide(steps: int, targets: int, states: int) -> bool:
    """Whether the small model's moments are much less to hold than the targets' are."""
    return targets > states and (targets > _WIDEST or steps * targets > ROOM)


class Field(NamedTuple):
    """The exact estimates of many targets, worked out again each time that they are read."""

    model: StateSpace
    targets: Float[np.ndarray, "q r"]
    feedthrough: Float[np.ndarray, "q m"]
    y: Float[np.ndarray, "T p"]
    u: Float[np.ndarray, "T m"]
    smooth: bool
    changes: Changes

    def blocks(self) -> Iterator[Block]:
        done = 0
        for mean, var in self._smoothed() if self.smooth else self._filtered():
            yield Block(mean + self.u[done : done + len(mean)] @ self.feedthrough.T, var)
            done += len(mean)

    def of(self, targets: list[int]) -> Block:
        few = self._replace(targets=self.targets[targets], feedthrough=self.feedthrough[targets])
        return joined(few.blocks())

    def _run(self, rows: slice) -> tuple[StateSpace, Changes, Any, Any]:
        changes = {name: series[rows] for name, series in self.changes.items()}
        return checked_run(with_changes(self.model, changes), self.u[rows], y=self.y[rows])

    def _filtered(self) -> Iterator[Block]:
        belief = None
        for rows in _slices(len(self.y), ROOM // self.model.A.size):
            with jax.enable_x64(True):
                run = self._run(rows)
                found, belief, status = filter_states(*run, belief, True)
                status.check()
            yield from self._expanded(np.asarray(found.mean), np.asarray(found.cov))

    def _smoothed(self) -> Iterator[Block]:
        """A smoother gives its last row first. So on a long log it takes a group of targets at a
        time, and the groups wait on disk.
        """
        steps, q = len(self.y), len(self.targets)
        if steps * self.model.A.size <= ROOM:
            found = self._smoother(None)
            yield from self._expanded(np.asarray(found.mean), np.asarray(found.cov))
            return
        groups = [self.targets[s] for s in _slices(q, min(ROOM // steps, _WIDEST))]
        with tempfile.TemporaryFile() as file:
            starts = []
            for L in groups:
                found = self._smoother(L)
                starts.append(file.tell())
                file.write(np.stack([np.asarray(found.mean), np.asarray(found.var)], 1).data)

            def read(start: int, width: int, rows: slice) -> np.ndarray:
                row_bytes = 2 * width * 8
                file.seek(start + rows.start * row_bytes)
                stored = file.read((rows.stop - rows.start) * row_bytes)
                return np.frombuffer(stored).reshape(-1, 2, width)

            for rows in _slices(steps, _BLOCK // q):
                parts = [read(at, len(L), rows) for at, L in zip(starts, groups, strict=True)]
                yield Block(*np.concatenate(parts, axis=2).swapaxes(0, 1))

    def _smoother(self, L: Any) -> Any:
        with jax.enable_x64(True):
            found, status = smooth_states(
                *self._run(slice(None)), self.model.n_states * (L is None), L
            )
            status.check()
        return found

    def _expanded(
        self, mean: Float[np.ndarray, "T r"], cov: Float[np.ndarray, "T r r"]
    ) -> Iterator[Block]:
        """A step's variances cost q r², so they serve again while the covariance stands still."""
        L = self.targets
        for rows in _slices(len(mean), _BLOCK // len(L)):
            variances = []
            for k in range(rows.start, rows.stop):
                if not k or not np.array_equal(cov[k], cov[k - 1]):
                    var = np.maximum(np.einsum("qr,qr->q", L @ cov[k], L), 0)
                variances.append(var)
            yield Block(mean[rows] @ L.T, np.array(variances))


class ReducedField(NamedTuple):
    """The same from a reduced filter."""

    filt: "ReducedFilter"
    y: Float[np.ndarray, "T p"]
    u: Float[np.ndarray, "T m"]

    def blocks(self) -> Iterator[Block]:
        from .._api.live import filter_chunk, initial_state

        state = None
        for rows in _slices(len(self.y), _REDUCED_ROWS):
            with jax.enable_x64(True):
                state = state or initial_state(self.filt)
                state, found = filter_chunk(self.filt, state, self.y[rows], self.u[rows])
            yield Block(np.asarray(found.mean), np.asarray(found.var))

    def of(self, targets: list[int]) -> Block:
        return joined(block.of(targets) for block in self.blocks())


class Widened(NamedTuple):
    """Any of the above, with calibrated error bars."""

    plain: Block | Field
    widening: Widening

    def blocks(self) -> Iterator[Block]:
        return (Block(mean, np.asarray(self.widening(var))) for mean, var in self.plain.blocks())  # type: ignore[arg-type]

    def of(self, targets: list[int]) -> Block:
        few = Widening(*(np.asarray(factors)[targets] for factors in self.widening))  # type: ignore[arg-type]
        return next(Widened(self.plain.of(targets), few).blocks())


def _slices(total: int, length: int) -> list[slice]:
    length = max(length, 1)
    return [slice(start, min(start + length, total)) for start in range(0, total, length)]
