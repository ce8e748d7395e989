"""The file behind --plot."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._files.atomic import check_destination, replacing
from .._model.extras import extra
from .._plots.axes import Axes


def check_plot(path: Path | None, *sources: Path) -> None:
    if path is None:
        return
    check_destination(path, *sources)
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"{path}: a plot's name must end in .png, .svg or .pdf.")
    extra("matplotlib.figure", "plot")


@contextmanager
def drawing(path: Path | None, panels: int) -> Iterator[list[Axes]]:
    """Axes, one above the other, that are saved afterwards. Without a path there are none."""
    if path is None:
        yield []
        return
    figure = extra("matplotlib.figure").Figure(figsize=(9, 1 + 2.8 * panels), layout="constrained")
    yield list(figure.subplots(panels, squeeze=False)[:, 0])
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
