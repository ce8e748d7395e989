"""Octave's text format, in which `save` writes by default."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .names import Unread

_NAME = re.compile(r"^[#%] name: *(.*)\n(?=[#%] type:)", re.MULTILINE)
_KEYWORD = re.compile(r"^[#%] *([a-z]+): *(.*)$", re.MULTILINE)


def is_octave_text(start: bytes) -> bool:
    return start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith((b"# ", b"% "))


def octave_variables(text: str, admit: Any) -> dict[str, Any]:
    """A struct or an object becomes a dictionary, and a cell array a list."""
    parts = _NAME.split(text)[1:]
    if not parts:
        raise ValueError("it starts with a comment, but has none of Octave's '# name:' lines.")
    blocks = zip(map(str.strip, parts[::2]), parts[1::2], strict=True)
    return {name: _value(name, block, blocks, admit) for name, block in blocks}


def _value(name: str, block: str, later: Iterator[tuple[str, str]], admit: Any) -> Any:
    keys = {key: value.strip() for key, value in _KEYWORD.findall(block)}
    kind = keys["type"].removeprefix("global ")
    if kind.endswith("string"):
        rows = re.findall(r"^[#%] length: *\d+\n(.*)", block, re.MULTILINE)
        return np.array(rows, str)
    words = re.sub(r"(?m)^[#%].*", "", block).split()
    rank = int(keys.get("ndims", 0))
    shape = tuple(map(int, words[:rank] or (keys.get("rows", 1), keys.get("columns", 1))))

    def members(count: int) -> Iterator[tuple[str, Any]]:
        for _ in range(count):
            key, text = next(later, (None, ""))
            if key is None:
                raise ValueError(f"it ends in the middle of {name}.")
            yield key, _value(name if kind == "cell" else key, text, later, admit)

    if kind == "cell":
        return [value for _, value in members(math.prod(shape))]
    if "length" in keys:
        fields = dict(members(int(keys["length"])))
        if kind in ("struct", "class"):  # each field may be a cell, with an entry for each struct
            wrapped = all(isinstance(v, list) and len(v) == 1 for v in fields.values())
            return {k: v[0] for k, v in fields.items()} if wrapped else fields
        return fields if kind == "scalar struct" else Unread(kind)
    numeric = kind.endswith(("scalar", "matrix", "bool", "range")) and "permutation" not in kind
    if not numeric or not admit(name, shape, "sparse" in kind):
        return Unread(kind)
    try:
        return _array(kind, shape, words[rank:], keys)
    except ValueError as error:
        raise ValueError(f"the numbers of {name} do not make its {kind} ({error}).") from None


def _array(kind: str, shape: tuple[int, ...], words: list[str], keys: dict[str, str]) -> Any:
    if "complex" in kind:
        numbers = np.array([complex(*map(float, word.strip("()").split(","))) for word in words])
    else:
        numbers = np.array(["nan" if word == "NA" else word for word in words], float)
    if kind.endswith("range"):
        start, stop, step = numbers[:3]
        return np.zeros((1, 0)) if not step else _range(start, stop, step)
    if "sparse" in kind:
        row, column, data = numbers.reshape(int(keys["nnz"]), 3).T
        places = (row.real.astype(int) - 1, column.real.astype(int) - 1)
        return sp.coo_array((data, places), shape).tocsc()
    if "diagonal" in kind:
        return sp.diags_array(numbers.reshape(min(shape)), shape=shape).toarray()
    return numbers.reshape(shape, order="F" if "ndims" in keys else "C")


def _range(start: float, stop: float, step: float) -> np.ndarray:
    count = math.floor((stop - start) / step + 1e-9) + 1  # the end may be off by round-off
    return (start + step * np.arange(max(count, 0)))[None]
