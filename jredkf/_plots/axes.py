"""What every plot shares."""

from typing import Any

from .._model.extras import extra

Axes = Any  # matplotlib is an extra, so its types cannot be named here


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    ax.grid(True, alpha=0.25)
    return ax


def legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    """Labels may come from a user's file, so none is read as markup or hidden for its name."""
    if not entries:
        return
    artists, labels = zip(*entries, strict=True)
    for text, label in zip(
        ax.legend(artists, ["-"] * len(labels)).get_texts(), labels, strict=True
    ):
        text.set(text=label, parse_math=False, usetex=False)
