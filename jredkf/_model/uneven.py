"""A continuous model over uneven times.

Only the intervals are kept. Each chunk of a log is sampled as it is filtered, so memory does not
grow as T n².
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._jax.host import namespace
from .._jax.records import own_copy
from .._jax.tracing import is_concrete
from .arguments import as_array, check_finite, check_shape
from .checks import check_model
from .discretize import over_steps
from .noise import noise_terms
from .sparse import SparseStateSpace
from .statespace import StateSpace
from .varying import INTERVAL, Changes, TimeVarying, with_changes


def sample_at(model: StateSpace | SparseStateSpace, times: Any) -> TimeVarying:
    """A continuous model that is read at `times`, for the filter, smoother and likelihood.

    `times` has an entry for each row of the log: numbers in the model's unit, or dates or
    durations, which count in seconds. The prior belongs to the first. As in `discretize`, an input
    is held until the next row, `Q` is a spectral density and `R` the variance of one reading.
    """
    if not isinstance(model, SparseStateSpace):
        check_model(model)
        if is_concrete(model.S) and np.asarray(model.S).any():
            raise ValueError("S ties a reading to one sample time, so it cannot be used here.")
    if model.dt:
        raise ValueError(f"The model is already discrete, with dt={model.dt:g}; give it with dt=0.")
    times = _as_numbers(times)
    xp = namespace(times)
    intervals = xp.diff(times, append=times[-1:])
    if xp is np and (intervals < 0).any():
        k = int(np.argmax(intervals < 0)) + 1
        raise ValueError(f"times goes backwards at times[{k}]. Sort the rows by time.")
    dtype = np.float64 if isinstance(model, SparseStateSpace) else model.A.dtype
    return at_intervals(model, xp.where(intervals < 0, np.nan, intervals).astype(dtype))


def at_intervals(model: Any, intervals: Float[Array, " T"]) -> TimeVarying:
    return with_changes(model, {INTERVAL: own_copy(intervals)})


def _as_numbers(times: Any) -> Any:
    """Known times are subtracted in float64, where a large origin costs least."""
    if is_concrete(times):
        if getattr(getattr(times, "dtype", None), "kind", "") in ("M", "m"):
            times = _in_seconds(times).tolist()
        times = as_array(
            "times", times.tolist() if hasattr(times, "tolist") else times, np.dtype(float)
        )
    else:
        times = as_array("times", times, getattr(times, "dtype", np.dtype(float)))
    check_shape("times", times, ("T",))
    check_finite("times", times)
    if not len(times):
        raise ValueError("times is empty.")
    return times


def _in_seconds(times: Any) -> Float[np.ndarray, " T"]:
    """From the first stamp. Nanoseconds overflow after 292 years, so whole seconds count apart."""
    kind = times.dtype.kind
    stamps = np.ravel(np.asarray(times, f"{kind}8[{getattr(times.dtype, 'unit', 'generic')}]"))
    whole = stamps.astype(f"{kind}8[s]")
    part = (stamps.astype(np.result_type(stamps, whole)) - whole) / np.timedelta64(1, "s")
    return (whole - whole[:1]) / np.timedelta64(1, "s") + (part - part[:1])


def as_matrices(model: StateSpace, changes: Changes) -> Changes:
    """The matrices of each step, where `changes` gives only its length. The model has G = I."""
    if INTERVAL not in changes:
        return changes
    A, B, Q = over_steps(model.A, model.B, noise_terms(model)[0], changes[INTERVAL])
    assert Q is not None
    return {"A": A, "B": B, "Q": Q}
