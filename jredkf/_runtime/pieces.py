"""Running over a known log in pieces of one length, so that another length compiles nothing.

A series is a pytree whose first axis is time. Pieces are cut and results are joined in NumPy,
since JAX would compile each slice. Under a transform the caller compiles for each shape anyway,
so the whole series is one piece.
"""

import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from .kernel import Function, kernel, run_undisturbed
from .tracing import is_concrete, is_outermost, on_device, on_host

Carry = TypeVar("Carry")
_ALIGNMENT = 64  # bytes; XLA takes over an array that starts on such a boundary without a copy


def over_log(*static: str) -> Callable[[Function], Function]:
    """A `kernel` over the inputs `u` of a log, which on known values is run as Python instead.

    The function must then keep the log's length from JAX, through the tools of this module.
    A single step is compiled whole, since live use cannot afford more than one call.
    """

    def decorate(function: Function) -> Function:
        whole = kernel(*static)(function)
        place = list(inspect.signature(function).parameters).index("u")

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            u = args[place] if place < len(args) else kwargs["u"]
            if len(u) == 1 or not is_outermost((args, kwargs)):
                return whole(*args, **kwargs)
            return on_device(run_undisturbed(function, *args, **kwargs))

        return cast(Function, call)

    return decorate


def with_nan(missing: Any, rows: Any) -> Any:
    """NaN where `missing`. The rows that `scan_pieces` has joined are changed in place."""
    if not isinstance(rows, np.ndarray):
        return jnp.where(missing, jnp.nan, rows)
    if missing.any():
        np.copyto(rows, np.nan, where=missing)
    return rows


def piece_length(per_step: int, budget: int, least: int, most: int) -> int:
    """The power of two of steps, from `least` to `most`, whose cost is within the budget."""
    return min(max(2 ** (max(budget // max(per_step, 1), 1).bit_length() - 1), least), most)


def fold_pieces(
    add: Callable[[Carry, Any, Any], Carry], carry: Carry, series: Any, length: int
) -> Carry:
    """Pass `add(carry, piece, steps)` along `series`.

    Only the first `steps` rows of a piece count, and the others are zero.
    """
    total = _steps(series)
    if not is_concrete((carry, series)):
        return add(carry, series, total)
    series = on_host(series)
    for span in _spans(total, length):
        if not is_concrete(carry):  # `add` has closed over a traced value
            rest = jax.tree.map(lambda a, first=span.start: a[first:], series)
            return add(carry, rest, total - span.start)
        carry = add(carry, _cut(series, span, length, repeat=False), len(span))
    return carry


def scan_pieces(
    advance: Callable[[Carry, Any, Any], tuple[Carry, Any]],
    carry: Carry,
    series: Any,
    length: int,
    odd_first: bool = False,
) -> tuple[Carry, Any]:
    """`fold_pieces` for an `advance` that also gives rows of results, which are joined.

    The rows that do not count are valid data: those that follow, or the last one repeated.
    The piece that is not full comes last, unless `odd_first`.
    """
    total = _steps(series)
    if not is_outermost((carry, series)):
        return advance(carry, series, total)
    series, results = on_host(series), _Rows(total)
    for span in _spans(total, length, odd_first):
        carry, rows = advance(carry, _cut(series, span, length), len(span))
        results.add(span, rows)
    return carry, results.joined()


def map_pieces(function: Callable[[Any], Any], series: Any, length: int) -> Any:
    """`function(series)`, for a function that treats each row by itself."""
    return scan_pieces(lambda _, piece, steps: (None, function(piece)), None, series, length)[1]


def map_members(function: Callable[[Any], Any], batch: Any) -> Any:
    """`vmap`, but a member at a time on known values, so that each may be run in pieces."""
    if not is_outermost(batch):
        return jax.vmap(function)(batch)
    batch = on_host(batch)
    found = [function(jax.tree.map(lambda a, i=i: a[i], batch)) for i in range(_steps(batch))]
    return jax.tree.map(lambda *members: np.stack(members), *found)


class Shortcut(Protocol):
    """Takes over pieces that need no sweep, once one has led from `before` to `after`."""

    def forward(self, piece: int, before: Any, after: Any) -> list[Any]:
        """The starts of as many pieces, beyond the next, as it can give."""

    def backward(
        self, piece: int, before: Any, after: Any, rows: Any
    ) -> tuple[int, Any, Any] | None:
        """An earlier piece, the carry before that, and the rows between. One row stands for all."""


def sweep_pieces(
    sweep: Callable[[Any, Any, Any, int], tuple[Any, Any, Any]],
    start: Any,
    end: Any,
    series: Any,
    length: int,
    shortcut: Shortcut | None = None,
) -> Any:
    """Go forward over a known series from `start`, then back from `end`, and join the rows.

    `sweep(earlier, later, piece, steps)` goes forward over a piece, and then back over `steps`
    of its rows. It gives both carries and the rows. Only a carry for each piece is kept.
    """
    series, total = on_host(series), _steps(series)
    spans, starts, results = list(_spans(total, length)), [start], _Rows(total)
    while (piece := len(starts) - 1) < len(spans) - 1:
        starts.append(sweep(starts[-1], end, _cut(series, spans[piece], length), 0)[0])
        starts += shortcut.forward(piece, *starts[-2:]) if shortcut else []
    piece = len(spans)
    while (piece := piece - 1) >= 0:
        span, later = spans[piece], end
        _, end, rows = sweep(starts[piece], later, _cut(series, span, length), len(span))
        results.add(span, rows)
        if shortcut and (skipped := shortcut.backward(piece, later, end, rows)):
            piece, end, rows = skipped
            results.add(range(spans[piece].start, span.start), rows)
    return results.joined()


def _steps(series: Any) -> int:
    return len(jax.tree.leaves(series)[0])


def _spans(total: int, length: int, odd_first: bool = False) -> Iterator[range]:
    for first in range(-(-total % length) if odd_first else 0, total, length):
        yield range(max(first, 0), min(first + length, total))


def _cut(series: Any, span: range, length: int, repeat: bool = True) -> Any:
    def piece_of(rows: np.ndarray) -> np.ndarray:
        rows = rows[span.start : span.start + length if repeat else span.stop]
        if len(rows) == length:
            return rows
        filling = rows[-1:] if repeat else np.zeros_like(rows[-1:])
        return np.concatenate([rows, filling.repeat(length - len(rows), axis=0)])

    return jax.tree.map(piece_of, series)


class _Rows:
    """Joins the pieces' results. Each is copied while JAX is at work on the next."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.whole: Any = None
        self.waiting: tuple[range, Any] | None = None

    def add(self, span: range, rows: Any) -> None:
        if self.waiting is None:
            self.whole = jax.tree.map(lambda a: _empty((self.total, *a.shape[1:]), a.dtype), rows)
        self.joined()
        self.waiting = span, rows

    def joined(self) -> Any:
        if self.waiting is not None:
            span, rows = self.waiting
            for whole, part in zip(*map(jax.tree.leaves, (self.whole, rows)), strict=True):
                whole[span.start : span.stop] = np.asarray(part)[: len(span)]
        return self.whole


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)
