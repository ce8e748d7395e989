"""Wild readings: a short run that leaves the filter's prediction, and then comes back to it.

A spike misleads the filter about the readings after it. So suspects are hidden, the log is
filtered again, and each is judged by a prediction that it had no part in.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._model.arguments import as_count, as_level
from .._model.labelled import column_places
from .._model.names import names_of
from .._model.varying import constant_part
from .._online.gate import LONGEST
from .residuals import Passes

THRESHOLD = 6.0  # deviations: by chance, twice in a billion readings
_MOST_PASSES = 12  # three are usual; a spike can hide a smaller one for a pass or two
_MEDIAN_OF_ABS = 0.6745  # of a standard normal
_LOCAL_SLACK = 1.5  # what chance does to a local median, at three of its standard errors
_VAGUE = 10  # times its usual deviation, a prediction is of no use for judging

Series = Float[np.ndarray, " k"]
Marks = Bool[np.ndarray, " k"]


def find_outliers(
    model: Any, y: Any, u: Any = None, *, threshold: float = THRESHOLD, longest: int = LONGEST
) -> Bool[np.ndarray, "T p"]:
    """True at each wild reading, in the shape of `y`. To set them aside, make them NaN.

    Args:
        threshold: How far a wild reading lies from its prediction: in the model's deviations or,
            where the model fits worse than it says, in those of the readings around.
        longest: The most wild readings in a row. What lasts longer is taken to be real.
    """
    threshold, longest = as_level("threshold", threshold), as_count("longest", longest, 1)
    if not threshold:
        raise ValueError("threshold must be greater than zero.")
    found = wild_readings(Passes.of_sensors(model, y, u), threshold, longest)
    places = column_places("y", y, names_of(constant_part(model)).sensors)
    if places is None:
        return found[:, 0] if np.ndim(y) == 1 else found
    wild = np.zeros(y.shape, bool)
    wild[:, places] = found
    return wild


def wild_readings(
    passes: Passes, threshold: float = THRESHOLD, longest: int = LONGEST
) -> Bool[np.ndarray, "T p"]:
    y = passes.y
    hidden, wild, real = np.zeros((3, *y.shape), bool)
    for count in range(_MOST_PASSES):
        found, suspects = passes.without(hidden), hidden.copy()
        for sensor in range(y.shape[1]):
            at = np.flatnonzero(~np.isnan(y[:, sensor])), sensor
            if len(at[0]):
                series = y[at], y[at] - found.predicted[at], np.sqrt(abs(found.predicted_var[at]))
                far = _far(*series, threshold, longest, locally=count > 0)
                suspects[at], wild[at], real[at] = _judged(
                    *series[:2], far, hidden[at], real[at], longest
                )
        if np.array_equal(suspects, hidden):
            break
        hidden = suspects
    return wild


def _far(
    y: Series, miss: Series, deviation: Series, threshold: float, longest: int, locally: bool
) -> Marks:
    """At first the local misfit is not known, since spikes have spoilt it."""
    usual = np.median(deviation) or np.finfo(y.dtype).eps ** 0.5 * abs(y).max() or 1
    size = abs(miss) / np.where(deviation > 0, deviation, usual)
    scale: Any = max(np.median(size) / _MEDIAN_OF_ABS, 1)
    if locally and len(y) >= (width := 3 * longest):  # so a run cannot carry the median
        starts = np.arange(0, len(y), longest)
        windows = np.lib.stride_tricks.sliding_window_view(size, width)
        medians = np.median(windows[np.minimum(starts, len(windows) - 1)], axis=1)
        medians = np.maximum(medians, medians[np.maximum(np.arange(len(starts)) - 2, 0)])
        scale = np.maximum(scale, medians.repeat(longest)[: len(y)] / _MEDIAN_OF_ABS / _LOCAL_SLACK)
    far = size > threshold * scale
    # At the start, or after a long gap, only the readings that follow can tell.
    for k in np.flatnonzero(deviation > _VAGUE * usual)[: 100 * longest]:
        if len(later := y[k : k + 2 * longest + 1]) > 4:
            middle = np.median(later)
            spread = np.median(abs(later - middle)) / _MEDIAN_OF_ABS
            far[k] |= abs(y[k] - middle) > threshold * max(spread, usual * np.min(scale))
    return far


def _judged(
    y: Series, miss: Series, far: Marks, hidden: Marks, real: Marks, longest: int
) -> tuple[Marks, Marks, Marks]:
    """The readings to hide next, those known to be wild, and those known to be real."""
    suspects, wild, real = np.zeros_like(far), np.zeros_like(far), real.copy()
    for first, end in np.flatnonzero(np.diff(far, prepend=False, append=False)).reshape(-1, 2):
        back = _jump_back(y, miss, first, end, longest)
        if back and hidden[first:back].all() and not real[max(first - 1, 0) : back].any():
            suspects[first:back] = wild[first:back] = True
        first += np.append(wild[first:end], False).argmin()
        if first == end:
            continue
        run = slice(first, min(end, first + longest + 1))
        if real[max(first - 1, 0) : run.stop].any():  # the filter is still following a jump
            real[first:end] = True
        elif not hidden[run].all():
            # If it is shown the first of a run, a quick filter finds the rest plausible.
            away = (
                abs(miss[first] + y[first : first + longest + 1] - y[first]) > abs(miss[first]) / 2
            )
            suspects[first : max(run.stop, first + np.append(away, False).argmin())] = True
        elif end - first > longest or not _comes_back(y, miss, end):
            real[first:end] = True
        else:
            suspects[run] = wild[run] = True
    return suspects & ~real, wild, real


def _jump_back(y: Series, miss: Series, first: int, end: int, longest: int) -> int | None:
    """Where readings that left at `first` return at a stroke, if they soon do.

    That need not be the `end` of the far ones. While readings are hidden, the prediction grows
    vague or drifts off, so that the last wild ones look near, or the next good ones far.
    """
    near = abs(miss[first : first + 2 * longest]) <= abs(miss[first]) / 2
    back = first + int(np.append(near, True).argmax())
    stays = near[back - first : end - first].all()
    return back if back - first <= longest and stays and _comes_back(y, miss, back) else None


def _comes_back(y: Series, miss: Series, end: int) -> bool:
    """While readings are hidden the prediction grows vague, and so may take in a real jump."""
    if end == len(y):
        return True
    return bool(abs(y[end] - y[end - 1]) > abs(miss[end - 1]) / 2)
