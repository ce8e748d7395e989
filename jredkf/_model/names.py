"""Optional names for states, inputs and sensors.

They lie beside a pytree and not in it. So they never cause a recompile, and JAX can never hand
back one model's names on another. A function that knows they still apply puts them on its result.
"""

import copy
from collections import Counter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .text import printable

Thing = TypeVar("Thing")
Labels = tuple[str, ...] | None


class Names(NamedTuple):
    states: Labels = None  # of a filter, its targets
    inputs: Labels = None
    sensors: Labels = None

    @staticmethod
    def checked(given: tuple[Any, ...], sizes: tuple[int | None, ...] = (None,) * 3) -> "Names":
        return Names(*map(_as_labels, ARGUMENTS, given, sizes))

    @property
    def ports(self) -> "Names":
        """Those that outlast a change of states."""
        return self._replace(states=None)

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(zip(ARGUMENTS, self, strict=True))


ARGUMENTS = ("state_names", "input_names", "sensor_names")


class HasPorts:
    @property
    def input_names(self) -> Labels:
        return names_of(self).inputs

    @property
    def sensor_names(self) -> Labels:
        return names_of(self).sensors


class HasStates(HasPorts):
    @property
    def state_names(self) -> Labels:
        return names_of(self).states


def names_of(thing: Any) -> Names:
    return getattr(thing, "_names", Names())


def named(thing: Thing, names: Names) -> Thing:
    """The same model or filter under these names."""
    if names == names_of(thing):
        return thing
    thing = copy.copy(thing)
    vars(thing)["_names"] = names
    return thing


def _as_labels(argument: str, value: Any, size: int | None) -> Labels:
    if value is None:
        return None
    labels = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
    if isinstance(value, set | frozenset) or not all(isinstance(s, str) and s for s in labels):
        raise ValueError(f"{argument} must be a list of texts, none of them empty.")
    if size is not None and len(labels) != size:
        raise ValueError(f"{argument} has {len(labels)} names, but the model needs {size}.")
    if twice := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"{argument} has {twice[0]!r} twice.")
    return tuple(map(str, labels)) if labels or size is None else None


def numbered(argument: str, keys: Any, labels: Labels) -> Any:
    """`keys`, with each name replaced by its place among the `labels`."""
    listed = [keys] if isinstance(keys, str) else keys
    if getattr(keys, "ndim", 1) > 1:  # a frame of weights would list its columns' labels
        return keys
    kind = getattr(getattr(keys, "dtype", None), "kind", "O")
    if kind not in "OUT" or not np.iterable(listed) or not any(isinstance(k, str) for k in listed):
        return keys
    places = {label: place for place, label in enumerate(labels or ())}
    for key in listed:
        if isinstance(key, str) and key not in places:
            known = f"The names are {shortened(labels)}." if labels else "The model names none."
            raise ValueError(f"{argument} holds the unknown name {str(key)!r}. {known}")
    return [places[key] if isinstance(key, str) else key for key in listed]


def target_names(model: Any, targets: Any) -> Labels:
    """Of valid `targets`, if they are named states."""
    labels = names_of(model).states
    targets = numbered("targets", targets, labels)
    if labels is None or targets is None:
        return labels
    if not isinstance(targets, list | tuple | range | int | np.ndarray) or np.ndim(targets) > 1:
        return None
    return tuple(labels[index] for index in np.ravel(targets))


def shortened(labels: Any, most: int = 8) -> str:
    return ", ".join([*labels[:most], *["..."] * (len(labels) > most)])


def name_lines(thing: Any, states: str = "states") -> str:
    """For the end of a `repr`."""
    rows = zip((states, "inputs", "sensors"), names_of(thing), strict=True)
    return "".join(f"\n  {kind}: {printable(shortened(labels))}" for kind, labels in rows if labels)
