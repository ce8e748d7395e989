"""Compiled kernels, kept between runs.

JAX's own cache is keyed on the lowered code, so a hit still pays for tracing and lowering. This one
is keyed on all that decides the code, and is looked up first. It is only ever a short cut: after
any failure the kernel is compiled as usual.
"""

import contextlib
import copyreg
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from . import store

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")  # whose code or constants are traced
_ONLY_REPORTS = re.compile("_log_|logging|explain|traceback")  # options that change no code
_MOST_LOADED = 256  # each takes memory mappings, of which a process has few

_folder: Path | None = None
_loaded: dict[tuple, Callable[..., Any]] = {}


def cache_compiled_code(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, so that later runs of a program skip tracing and compiling.

    `folder` defaults to `jredkf` in the user's cache folder. Loading an entry runs its code, so the
    folder must be the user's own, and closed to others' writing. Returns the folder, or None if it
    cannot be used or JAX's own persistent cache is on; nothing is then kept here.
    """
    global _folder
    _folder = None
    _loaded.clear()
    with contextlib.suppress(OSError, RuntimeError):
        if folder is None:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jredkf"
        path = Path(folder).expanduser().resolve()
        if not jax.config.values.get("jax_compilation_cache_dir"):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            _folder = path if store.is_private(path.stat()) else None
    return _folder


def run(name: str, jitted: Any, settings: tuple, arrays: Any) -> Any:
    """`jitted(settings, arrays)`, outside any transform. `settings` is static."""
    folder, key = _folder, None
    call: tuple = ()
    compiled: Any = None
    if folder is not None:
        with contextlib.suppress(Exception):
            call = (name, settings, *_fingerprint(arrays))
            if (compiled := _loaded.get(call)) is None:
                signature = _spelled((name, settings, *_signature(arrays)))
                key = hashlib.sha256(f"{_environment()}{signature}".encode()).hexdigest()
    if compiled is not None:
        return compiled(arrays)
    if folder is None or key is None:
        return jitted(settings, arrays)
    try:
        compiled = _load(folder, key, arrays)
        result = jax.block_until_ready(compiled(arrays))  # a bad entry may fail only now
    except Exception:
        compiled = None
    if compiled is None:
        compiled = jitted.lower(settings, arrays).compile()
        with contextlib.suppress(Exception):
            _save(folder, key, compiled)
        result = compiled(arrays)
    if len(_loaded) >= _MOST_LOADED:
        _loaded.clear()
    _loaded[call] = compiled
    return result


def _fingerprint(arrays: Any) -> tuple:
    """All that `_signature` depends on, in a form that is quick but holds in this process only."""
    leaves, structure = jax.tree.flatten(arrays)
    kinds = tuple(
        (leaf.shape, leaf.dtype, leaf.weak_type, leaf.sharding)
        if isinstance(leaf, jax.Array)
        else jax.typeof(leaf)
        for leaf in leaves
    )
    options = tuple(jax.config.values.values())
    return structure, kinds, options, jax.sharding.get_abstract_mesh()


def _signature(arrays: Any) -> tuple:
    """What may change from call to call. Raises for a call that only plain `jit` can serve."""
    leaves, structure = jax.tree.flatten(arrays)
    config, device = jax.config.values, jax.local_devices()[0]
    special = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_compilation_cache_dir")
    if any(config.get(name) for name in (*special, "jax_default_device")):
        raise LookupError("JAX is set to run or keep code in its own way.")
    kinds = [jax.typeof(leaf) for leaf in leaves]
    meshes = (jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in kinds))
    elsewhere = any(isinstance(leaf, jax.Array) and leaf.devices() != {device} for leaf in leaves)
    if elsewhere or not all(mesh.empty for mesh in meshes):
        raise LookupError("The arrays are not on the default device.")
    types = tuple((kind.shape, str(kind.dtype), kind.weak_type) for kind in kinds)
    return structure, types, repr([(name, config[name]) for name in _options_that_matter()])


@functools.cache
def _options_that_matter() -> list[str]:
    return sorted(name for name in jax.config.values if not _ONLY_REPORTS.search(name))


def _spelled(value: Any) -> str:
    """Text that means the same in every process. A user's function or class has none."""
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"({','.join(map(_spelled, value))})"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spelled((value.node_data(), value.children()))
    if isinstance(value, type) and value.__module__.split(".")[0] in (
        "builtins",
        _PACKAGE.name,
        *_LIBRARIES,
    ):
        return f"{value.__module__}.{value.__qualname__}"
    raise LookupError(f"A {type(value).__name__} cannot be named across processes.")


@functools.cache
def _environment() -> str:
    """What decides the code and stays fixed while a process runs."""
    source = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    if not Path(__file__).with_suffix(".py").exists():
        raise LookupError("The package has no source by which to tell its versions apart.")
    versions = [sys.version, *map(importlib.metadata.version, _LIBRARIES)]
    devices = [(d.platform, d.device_kind, d.client.platform_version) for d in jax.devices()]
    return repr((source.hexdigest(), versions, devices, _processor(), os.environ.get("XLA_FLAGS")))


def _processor() -> list[Any]:
    """Code for one CPU may crash another, and a home folder may be shared among machines."""
    features = []
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
        features = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.MULTILINE)
    return [platform.machine(), os.cpu_count(), features or platform.node()]


def _save(folder: Path, key: str, compiled: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    # JAX 0.12.1 unpickles its default layout as a new object, equal to no other. A loop would then
    # reject the results of loaded code. So that layout is stored as a call that looks it up.
    kind = type(_default_layout())
    copyreg.pickle(kind, lambda _: (_default_layout, ()))  # no effect in an older JAX
    try:
        code, _, results = serialize(compiled)
    finally:
        del copyreg.dispatch_table[kind]
    store.write(folder, key, pickle.dumps((code, results)))


def _default_layout() -> Any:
    return getattr(jax.typeof(0), "layout", None)


def _load(folder: Path, key: str, arrays: Any) -> Callable[..., Any]:
    from jax.experimental.serialize_executable import deserialize_and_load

    if (entry := store.read(folder, key)) is None:
        raise LookupError("There is no sound entry.")
    _start_lapack()
    code, results = pickle.loads(entry)
    arguments = jax.tree.structure(((arrays,), {}))
    return deserialize_and_load(code, arguments, results, execution_devices=jax.local_devices()[:1])


@functools.cache
def _start_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it. Loaded code would crash without."""
    jax.jit(jax.lax.linalg.eig).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
