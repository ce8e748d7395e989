"""Running over a known log in chunks of one length, so that another length compiles nothing.

Rows are a pytree whose first axis is time. They are cut and joined in NumPy, since JAX would
compile each slice. Under a transform the caller compiles for each shape anyway, so all the rows
are one chunk.
"""

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import jax
import numpy as np

from .kernel import Function, kernel
from .threads import run_undisturbed
from .tracing import is_outermost, on_host

State = TypeVar("State")

_ALIGNMENT = 64  # bytes; XLA takes over an array that starts on such a boundary without a copy


def stream(
    advance: Callable[[State, Any, Any], tuple[State, Any]],
    state: State,
    rows: Any,
    length: int,
    *,
    odd_first: bool = False,
    reverse: bool = False,
) -> tuple[State, Any]:
    """Pass `advance(state, chunk, count) -> state, rows` along the rows, and join its results.

    Only the first `count` rows of a chunk count. The others are valid data: those that follow, or
    the last one repeated. The chunk that is not full comes last, unless `odd_first`.
    """
    total = _length(rows)
    if not is_outermost((state, rows)):
        return advance(state, rows, total)
    rows, results = on_host(rows), _Results(total)
    firsts = range(-(-total % length) if odd_first else 0, total, length)
    for first in firsts[:: -1 if reverse else 1]:
        places = range(max(first, 0), min(first + length, total))
        chunk = jax.tree.map(partial(_cut, first=places.start, length=length), rows)
        state, found = advance(state, chunk, len(places))
        results.add(places, found)
    return state, results.joined()


def chunks_of(rows: Any, length: int) -> list[tuple[Any, int]]:
    """Each chunk and its count, as `stream` gives them, for code that passes along them itself."""
    total = _length(rows)
    if not is_outermost(rows):
        return [(rows, total)]
    rows, firsts = on_host(rows), range(0, total, length)
    return [(_cut(rows, first, length), min(length, total - first)) for first in firsts]


def map_rows(function: Callable[[Any], Any], rows: Any, length: int) -> Any:
    """`function(rows)`, for a function that treats each row by itself."""
    return stream(lambda _, chunk, count: (None, function(chunk)), None, rows, length)[1]


def map_members(function: Callable[[Any], Any], batch: Any) -> Any:
    """`vmap`, but a member at a time on known values, so that each may be streamed."""
    if not is_outermost(batch):
        return jax.vmap(function)(batch)
    batch = on_host(batch)
    found = [function(jax.tree.map(lambda a, i=i: a[i], batch)) for i in range(_length(batch))]
    return jax.tree.map(lambda *members: np.stack(members), *found)


def streaming(*static: str) -> Callable[[Function], Function]:
    """A `kernel` whose second argument is rows. On known values it runs as Python, and streams.

    A single row is compiled whole, since live use cannot afford more than one call.
    """

    def decorate(function: Function) -> Function:
        whole = kernel(*static)(function)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if _length(args[1]) == 1 or not is_outermost((args, kwargs)):
                return whole(*args, **kwargs)
            return run_undisturbed(function, *args, **kwargs)

        return cast(Function, call)

    return decorate


def chunk_length(per_row: int, budget: int, least: int, most: int) -> int:
    """The power of two of rows, from `least` to `most`, whose cost is within the budget."""
    return min(max(2 ** (max(budget // max(per_row, 1), 1).bit_length() - 1), least), most)


def _length(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _cut(rows: np.ndarray, first: int, length: int) -> np.ndarray:
    rows = rows[first : first + length]
    if len(rows) == length:
        return rows
    return np.concatenate([rows, rows[-1:].repeat(length - len(rows), axis=0)])


class _Results:
    """Joins the chunks' results. Each is copied while JAX is at work on the next."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.whole: Any = None
        self.waiting: tuple[range, Any] | None = None

    def add(self, places: range, rows: Any) -> None:
        if self.waiting is None:
            self.whole = jax.tree.map(lambda a: _empty((self.total, *a.shape[1:]), a.dtype), rows)
        self.joined()
        self.waiting = places, rows

    def joined(self) -> Any:
        if self.waiting is not None:
            places, rows = self.waiting
            for whole, part in zip(*map(jax.tree.leaves, (self.whole, rows)), strict=True):
                whole[places.start : places.stop] = np.asarray(part)[: len(places)]
        return self.whole


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)
