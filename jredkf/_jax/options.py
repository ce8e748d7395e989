"""Options for XLA's CPU compiler. They are private to XLA, so any that it refuses is dropped."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")
Options = tuple[tuple[str, Any], ...]

_options: Options = (("xla_cpu_prefer_vector_width", 512),)
if jax.__version_info__ < (0, 11):
    _options += (("xla_cpu_use_fusion_emitters", False),)  # which halves the time to compile


_UNOPTIMISED: Options = (
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),
)
_refused: set[str] = set()


def with_options(attempt: Callable[[Options], Result], optimise: bool = True) -> Result:
    """Call `attempt(options)`. Only a failure pays for finding out which options XLA knows."""
    if jax.default_backend() != "cpu":  # the level of optimisation would hold for a GPU's code too
        return attempt(())
    wanted = _options if optimise else _options + _UNOPTIMISED
    tried = tuple(option for option in wanted if option[0] not in _refused)
    try:
        return attempt(tried)
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        accepted = tuple(option for option in tried if _is_accepted(*option))
        if accepted == tried:
            raise
        _refused.update(name for name, _ in set(tried) - set(accepted))
    return attempt(accepted)


def _is_accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        return False
    return True
