"""What the user is told: summaries, progress, warnings and missing libraries."""

import importlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from types import ModuleType
from typing import Any

Progress = Callable[[str], Any]


def aligned(rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join(
        f"{printable(label):<{width}}  {printable(text)}" for label, text in rows.items()
    )


def printable(text: str) -> str:
    """One line, in which text from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


@contextmanager
def status_line() -> Iterator[Progress]:
    """On standard error, if that is a terminal. The line is wiped at the end."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda text: None
        return
    from tqdm import tqdm

    with tqdm(bar_format="[{elapsed}] {desc}", leave=False) as line:
        yield line.set_description_str


@contextmanager
def reporting(progress: Progress | None) -> Iterator[Progress]:
    """The caller's own `progress`, or else a status line."""
    with status_line() if progress is None else nullcontext(progress) as report:
        yield report


def notice(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jredkf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def extra(module: str, name: str | None = None) -> ModuleType:
    """Import an optional library, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        where = f", which is jredkf's {name!r} extra" if name else ""
        raise ImportError(f"This needs {package}{where}: pip install {package}") from error
