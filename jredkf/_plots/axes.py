"""What every plot shares."""

from typing import Any

import numpy as np

from .._model.extras import extra

Axes = Any  # matplotlib is an extra, so its types cannot be named here


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    ax.grid(True, alpha=0.25)
    return ax


def labels_for(names: Any, kind: str, numbers: Any) -> list[str]:
    """The caller's names, which may be one string, or else `kind` and each number."""
    if names is None or not len(names):
        return [f"{kind} {number}" for number in numbers]
    labels = [names] if isinstance(names, str) else list(map(str, names))
    if len(labels) != len(numbers):
        raise ValueError(f"{len(labels)} names were given for {len(numbers)} {kind}s.")
    return labels


def time_axis(ax: Axes, time: Any, steps: int) -> np.ndarray:
    """What to draw against, with the axis labelled to suit."""
    values = np.arange(steps) if time is None else np.asarray(time)
    if values.dtype.kind == "M":
        dates = extra("matplotlib.dates", "plot")
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set_xlabel("step" if time is None else "time")
    return values


def legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    """Labels may come from a user's file, so none is read as markup or hidden for its name."""
    if not entries:
        return
    artists, labels = zip(*entries, strict=True)
    for text, label in zip(
        ax.legend(artists, ["-"] * len(labels)).get_texts(), labels, strict=True
    ):
        text.set(text=label, parse_math=False, usetex=False)
