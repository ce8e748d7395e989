"""The `ss` objects of MATLAB and Octave, as structs of plain variables."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from ..._model.arguments import as_matrix, as_square, check_limit
from ..._model.statespace import as_covariance, initial_mean, or_zero
from ..._runtime.terminal import extra, notice
from .names import Unread

_DAY = 86_400
_SECONDS = {"nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3, "seconds": 1}
_SECONDS |= {"minutes": 60, "hours": 3600, "days": _DAY, "weeks": 7 * _DAY}
_SECONDS |= {"months": 365.25 / 12 * _DAY, "years": 365.25 * _DAY}
_OTHER_FORMS = ("tf", "zpk", "frd", "pid", "idss", "idtf", "idpoly", "genss", "uss", "sparss")


class Opaque(Unread):
    """An object that is not decoded. Its text is its class."""


class System(dict):
    """The variables of one object. `properties` has what a struct could not say."""

    properties: dict[str, Any]


def classes_in(variables: dict[str, Any]) -> dict[str, str]:
    """Of the objects that may be models, by their dotted names."""
    found = {}
    for name, value in variables.items():
        if isinstance(value, Opaque) and value in ("ss", *_OTHER_FORMS):
            found[name] = str(value)
        elif isinstance(value, dict):
            found |= {f"{name}.{key}": kind for key, kind in classes_in(value).items()}
    return found


def decoded_objects(path: Path) -> dict[str, Any]:
    """Every variable of the file, with each `ss` object as a `System`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the classes that it has no Python type for
        try:
            matio = extra("matio")
        except ImportError as error:
            raise ImportError(
                f"{path} holds MATLAB objects. They need mat-io, which is jredkf's 'matlab' "
                "extra: pip install mat-io"
            ) from error
        try:
            loaded = matio.load_from_mat(str(path))
        except MemoryError:
            raise
        except Exception as error:  # the format is not published, and has many variants
            raise ValueError(
                f"{path}: its objects cannot be read ({error}). "
                "Save [A, B, C, D, Ts] = ssdata(sys) instead."
            ) from error
    return {name: _plain(value) for name, value in loaded.items() if not name.startswith("__")}


def _plain(value: Any) -> Any:
    if hasattr(value, "classname"):
        properties = getattr(value, "properties", None)
        if value.classname == "ss" and isinstance(properties, dict):
            return _from_matlab(properties)
        return Opaque(value.classname)
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: _plain(value.flat[0][name]) for name in value.dtype.names}
    if isinstance(value, np.ndarray) and value.dtype.kind == "T":  # MATLAB's strings
        return value.ravel().tolist()
    return value


def _from_matlab(properties: dict[str, Any]) -> System:
    data = properties.get("Data_")
    data = data.flat[0] if isinstance(data, np.ndarray) and data.size == 1 else data
    data = getattr(data, "properties", None)
    if not isinstance(data, dict):
        system = System(A=None, C=None)
        system.properties = {"array": True}
        return system
    system = System({name.upper(): data.get(name) for name in "abcde"}, Ts=data.get("Ts"))
    system["StateName"] = _plain(data.get("StateName"))
    for name in ("InputName", "OutputName"):
        system[name] = _plain(properties.get(f"{name}_", properties.get(name)))
    unit = properties.get("TimeUnit_", properties.get("TimeUnit"))
    system.properties = {
        "unit": "".join(map(str, np.ravel([] if unit is None else unit))),
        "delay": _plain(data.get("Delay")),
        "offsets": _plain(data.get("Offsets")),
    }
    return system


def with_octave_systems(variables: dict[str, Any]) -> dict[str, Any]:
    """Octave keeps the sample time and the ports' names in the object's parent, `lti`."""
    parent = variables.get("lti")
    if not (isinstance(parent, dict) and "tsam" in parent and {"a", "c"} <= variables.keys()):
        return {
            name: with_octave_systems(value) if isinstance(value, dict) else value
            for name, value in variables.items()
        }
    system = System({name.upper(): variables.get(name) for name in "abcde"}, Ts=parent["tsam"])
    system.update(StateName=variables.get("stname"), InputName=parent.get("inname"))
    system["OutputName"], system.properties = parent.get("outname"), {}
    return system


def check_system(title: str, system: System) -> None:
    if system.properties.get("array"):
        raise ValueError(f"{title} is an array of models. Save one of them, as {title}(:, :, 1).")
    offsets = system.properties.get("offsets")
    if isinstance(offsets, dict) and any(np.any(value) for value in offsets.values()):
        raise ValueError(f"{title} has offsets, which a linear model cannot hold. Remove them.")
    inputs, outputs, internal = _delays(system)
    if internal.size:
        raise ValueError(
            f"{title} has internal delays, which are not read. Save absorbDelay({title}) if it is "
            f"discrete, or else pade({title}, order)."
        )
    delays = np.concatenate([inputs, outputs])
    if delays.any() and (not np.any(system["Ts"]) or (delays % 1).any() or delays.min() < 0):
        raise ValueError(
            f"{title} has a delay of {delays.max():g}, which no finite set of states can represent "
            f"in continuous time. Save c2d({title}, Ts) or pade({title}, order)."
        )


def _delays(system: System) -> list[np.ndarray]:
    delay = system.properties.get("delay")
    delay = delay if isinstance(delay, dict) else getattr(delay, "properties", {})
    return [np.ravel(delay.get(k, [])).astype(float) for k in ("Input", "Output", "Internal")]


def in_seconds(fields: dict[str, Any], system: System, own_step: bool) -> dict[str, Any]:
    """Dates in a log give seconds. `own_step` says that the sample time came from the file."""
    unit = system.properties.get("unit") or "seconds"
    if unit not in _SECONDS:
        raise ValueError(f"The time unit {unit!r} is not known.")
    if (size := _SECONDS[unit]) == 1:
        return fields
    notice(f"The model's time unit is {unit}. It is converted to seconds; give times in those.")
    if fields["dt"]:
        return fields | {"dt": fields["dt"] * (size if own_step else 1)}
    # Q says how fast covariance grows. R and S belong to one reading, whatever the unit.
    return fields | {k: fields[k] / size for k in ("A", "B", "Q") if k in fields}


def with_delays(fields: dict[str, Any], system: System) -> dict[str, Any]:
    """Each step of a discrete delay becomes a state, after the model's own, that starts at 0."""
    inputs, outputs, _ = _delays(system)
    if not (added := int(inputs.sum() + outputs.sum())):
        return fields
    dtype = np.dtype(float)
    A = as_square("A", fields["A"], dtype)
    n = len(A)
    check_limit("STATES", n + added, "The model with its delays")
    B = as_matrix("B", fields.get("B", np.zeros((n, 0))), (n, "m"), dtype)
    C = as_matrix("C", fields["C"], ("p", n), dtype)
    D = or_zero("D", fields.get("D"), (len(C), B.shape[1]), dtype)
    G = as_matrix("G", fields.get("G", np.eye(n)), (n, "g"), dtype)
    size, below = n + added, ((0, added), (0, 0))
    # In [[A, B], [C, D]], a delay moves an input's column, or an output's row, to a new state.
    whole = np.zeros((size + len(C), size + B.shape[1]))
    whole[:n, :n], whole[:n, size:], whole[size:, :n], whole[size:, size:] = A, B, C, D
    state = n
    labels: list[str] = []
    for view, delays, letter in ((whole.T, inputs, "u"), (whole, outputs, "y")):
        for port in np.flatnonzero(delays):
            for step in range(int(delays[port])):
                view[state], view[size + port] = view[size + port], 0
                view[size + port, state] = 1
                lag = step + 1 if letter == "y" else int(delays[port]) - step
                state, labels = state + 1, [*labels, f"{letter}{port}_delay{lag}"]
    new = {"A": whole[:size, :size], "B": whole[:size, size:], "C": whole[size:, :size]}
    new |= {"D": whole[size:, size:], "G": np.pad(G, below)}
    if "E" in fields:
        new["E"] = scipy.linalg.block_diag(as_square("E", fields["E"], dtype), np.eye(added))
    if "x0" in fields:
        new["x0"] = np.pad(initial_mean(fields["x0"], n, dtype), (0, added))
    if "P0" in fields:
        new["P0"] = np.pad(as_covariance("P0", fields["P0"], n, dtype), (0, added))
    if "state_names" in fields:
        new["state_names"] = fields["state_names"] + labels
    notice(f"The model's delays become {added} more states, after its own {n}.")
    return fields | new
