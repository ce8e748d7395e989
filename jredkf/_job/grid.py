"""Placing the rows of a log on steps, which are even if they can be."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from .._files.times import JITTER, intervals
from .._model.limits import check_limit

_CLOCK_ERROR = 0.01  # of a step: what a discrete model's dt may be off by, too
_SUSPECT_GAP = 10  # times the rest of the log


class Grid(NamedTuple):
    dt: float  # in seconds, if the stamps are dates; of uneven steps, a typical one
    time: Shaped[np.ndarray, " steps"]
    steps: Int[np.ndarray, " T"]  # the step of each row
    even: bool = True


def time_grid(
    time: Shaped[np.ndarray, " T"], dt: float, place: Callable[[int], str], may_be_uneven: bool
) -> Grid:
    """For stamps that never fall, at the step `dt` or, if that is zero, at their usual one.

    `place` names a row in a message.
    """
    if len(time) < 2:
        if not dt:
            raise ValueError(
                "The log has one row, so it gives no time step for a continuous model."
            )
        return Grid(dt, time, np.zeros(1, int))
    gaps = intervals(time)

    def refuse(faulty: np.ndarray, problem: str) -> None:
        if faulty.any():
            row = int(np.argmax(faulty))
            raise ValueError(f"{place(row + 1)}: the time moves by {gaps[row]:g}, {problem}")

    middle, long = np.quantile(gaps[gaps > 0], [0.5, 0.95], method="lower")
    single = abs(gaps / middle - 1) <= 2 * JITTER
    usual = gaps[single].mean()
    counts = np.rint(gaps / usual)
    off_grid = (counts < 1) | (abs(gaps / usual - counts) > JITTER + 1e-9)
    if may_be_uneven and off_grid.any():
        _note_suspect_gap(gaps, place)
        typical = np.minimum(gaps, long).mean()
        return Grid(float(typical), time, np.arange(len(time)), even=False)
    cure = "Uneven times need a continuous model, and no reduced filter."
    if off_grid.any():
        strays = abs(gaps / middle - np.maximum(np.rint(gaps / middle), 1)) > JITTER
        refuse(
            strays if strays.any() else off_grid,
            f"which is no multiple of the step {middle:g}. {cure}",
        )
    # The jitter of the first and last stamps remains in the mean step of a short log.
    slack = _CLOCK_ERROR * dt + np.ptp(gaps[single]) / single.sum()
    if dt and abs(usual - dt) > slack:
        refuse(single, f"but the model's dt is {dt:g}. The log's step must be the model's.")
    check_limit(
        "STEPS", counts.sum() + 1, f"{place(int(gaps.argmax()) + 1)}: with its gaps filled, the log"
    )
    _note_suspect_gap(gaps, place)
    steps = np.concatenate([[0], np.cumsum(counts)]).astype(int)
    # Stamps that were logged stay as they are. Those of skipped rows are spread between.
    before = np.searchsorted(steps, np.arange(steps[-1] + 1), side="right") - 1
    each = np.append(np.diff(time) / counts, np.diff(time[:2]) * 0)
    filled = time[before] + each[before] * (np.arange(steps[-1] + 1) - steps[before])
    step = float(gaps.sum() / steps[-1])
    even = _is_even(gaps, counts, step)
    if not (even or may_be_uneven):
        lengths = gaps / counts
        warnings.warn(
            f"The log's step varies from {lengths.min():g} to {lengths.max():g}, but is taken as "
            f"{dt or step:g} throughout. {cure}",
            stacklevel=1,
        )
    return Grid(dt or step, filled, steps, even or not may_be_uneven)


def _is_even(gaps: Float[np.ndarray, " T"], counts: Float[np.ndarray, " T"], step: float) -> bool:
    """But for the rounding of the stamps, or an error in each step that is too small to matter."""
    errors = gaps - counts * step
    if (abs(errors) <= _CLOCK_ERROR * step * counts).all():
        return True
    digits = 10 ** (np.floor(np.log10(step / 4)) - np.arange(3))
    last = next((d for d in digits if np.allclose(gaps / d, np.rint(gaps / d), 0, 1e-3)), 0)
    return bool(np.ptp(np.append(np.cumsum(errors), 0)) <= 2.001 * last)


def _note_suspect_gap(gaps: Float[np.ndarray, " T"], place: Callable[[int], str]) -> None:
    longest = int(gaps.argmax())
    rest = gaps.sum() - gaps[longest]
    if np.count_nonzero(gaps) > 2 and gaps[longest] > _SUSPECT_GAP * rest:
        warnings.warn(
            f"{place(longest + 1)}: the time jumps by {gaps[longest] / rest:,.0f} times the rest "
            "of the log. Check that stamp.",
            stacklevel=1,
        )
