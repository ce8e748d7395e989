"""Frames and series, put into the order of a model's names."""

import warnings
from typing import Any

from .arguments import is_frame
from .names import Labels, Names, names_of, shortened

# What lies along the rows and the columns of each: states x, inputs u, sensors y, or none of those.
_AXES = {"A": "xx", "B": "xu", "C": "yx", "D": "yu", "E": "xx", "G": "x-", "R": "yy", "S": "-y"}
_AXES |= {"x0": "xx", "P0": "xx"}


def by_name(argument: str, value: Any, axes: str, names: Names) -> Any:
    """`value` in the order of `names`, if it has labels. `axes` is as in `_AXES`."""
    labels = dict(zip("xuy", names, strict=True))
    if is_frame(value):
        if (places := column_places(argument, value, labels.get(axes[1]))) is not None:
            value = value[[value.columns[place] for place in places]]
        axes = axes[0]
    for axis in axes if hasattr(value, "iloc") else "":
        if (places := _places(argument, list(value.index), labels.get(axis))) is not None:
            return value.iloc[places]
    return value


def matrices_by_name(names: Names, **matrices: Any) -> list[Any]:
    return [by_name(letter, M, _AXES[letter], names) for letter, M in matrices.items()]


def log_by_name(model: Any, y: Any, u: Any) -> tuple[Any, Any]:
    """For a model or a filter. Call it first, since a model that is derived loses the names."""
    return by_name("y", y, "-y", names_of(model)), inputs_by_name(model, u)


def inputs_by_name(model: Any, u: Any) -> Any:
    return by_name("u", u, "-u", names_of(model))


def column_places(argument: str, value: Any, labels: Labels) -> list[int] | None:
    """Of the columns with those names. None if the columns go by position."""
    return _places(argument, list(value.columns), labels) if is_frame(value) else None


def _places(argument: str, given: list[Any], labels: Labels) -> list[int] | None:
    if not labels or not any(isinstance(label, str) for label in given):
        return None
    found = [_matches(label, given, labels) for label in labels]
    for label, places in zip(labels, found, strict=True):
        if len(places) > 1:
            raise ValueError(f"{argument} has the label {label!r} twice.")
    missing = [label for label, places in zip(labels, found, strict=True) if not places]
    if not missing:
        return [places[0] for places in found]
    fault = f"{argument} has the labels {shortened([*map(str, given)])}, and lacks {missing[0]!r}"
    # Labels that contradict no name may just be another tool's words for the same things.
    in_place = all(places in ([], [place]) for place, places in enumerate(found))
    if not in_place or any(found) and len(given) != len(labels):
        raise ValueError(f"{fault}. The model's names are {shortened(labels)}.")
    if len(given) == len(labels) > 1:
        warnings.warn(
            f"{fault}, so it is read by position, as {shortened(labels)}. Rename its labels, or "
            "pass an array.",
            stacklevel=2,
        )
    return None


def _matches(label: str, given: list[Any], labels: tuple[str, ...]) -> list[int]:
    """The same text or, failing that, the same but for its letter case and outer spaces."""
    exact = [place for place, own in enumerate(given) if own == label]
    return exact or [
        place
        for place, own in enumerate(given)
        if str(own).strip().casefold() == label.strip().casefold() and own not in labels
    ]


def check_same_order(first: Any, second: Any) -> None:
    """Two models, or a model and a filter, are joined by position."""
    for kind in ("inputs", "sensors"):
        one, other = (getattr(names_of(thing), kind) for thing in (first, second))
        if one and other and one != other and set(one) == set(other):
            raise ValueError(
                f"The {kind} come in two orders: {shortened(one)} in one, and {shortened(other)} "
                "in the other. Build both with the same order."
            )
