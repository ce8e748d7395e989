"""Libraries that only some features need."""

import importlib
from types import ModuleType


def extra(module: str, name: str | None = None) -> ModuleType:
    """Import an optional library, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        where = f", which is jredkf's {name!r} extra" if name else ""
        raise ImportError(f"This needs {package}{where}: pip install {package}") from error
