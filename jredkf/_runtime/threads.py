"""Keeping BLAS's threads, and Python's garbage collector, out of a kernel's way.

The threads gain nothing on a matrix of middling size. They then spin for a while, waiting for more
work, on cores that XLA needs for the next product.
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import scipy.linalg  # noqa: F401  # loads the LAPACK that JAX borrows

_MIDDLING = range(64, 513)  # rows; below it, LAPACK uses one thread anyway
_LIMITING = threading.Lock()
_caller = threading.local()


def run_undisturbed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a compiled function. The threads and the collector are as before when this returns.

    A function that calls many kernels decides for them all, and they need not wait for each other.
    """
    if getattr(_caller, "has_decided", False):
        return function(*args, **kwargs)
    shapes = (getattr(leaf, "shape", ()) for leaf in jax.tree.leaves((args, kwargs)))
    size = max((min(shape[-2:]) for shape in shapes if len(shape) > 1), default=0)
    _caller.has_decided, collecting = True, gc.isenabled()
    # Tracing makes many lasting objects. Searching them for cycles took a tenth of a first call.
    gc.disable()
    try:
        if size not in _MIDDLING or jax.default_backend() != "cpu":
            return function(*args, **kwargs)
        with one_thread():
            return jax.block_until_ready(function(*args, **kwargs))
    finally:
        _caller.has_decided = False
        if collecting:
            gc.enable()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread. Two callers would restore each other's limit, so one only does."""
    if not _LIMITING.acquire(False):
        yield
        return
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _LIMITING.release()


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
