"""Reduced-order Kalman filtering in JAX, with true error bars.

The names listed in `__init__.pyi` are the public interface. They load on first use, so that
the command line can answer --help without importing JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
