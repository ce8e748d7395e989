"""From the columns of a log to readings and inputs at even steps."""

import csv
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from .._files.logs import Log
from .._files.times import Grid, time_grid
from .._model.statespace import StateSpace

_MOST_STEPS = 10_000_000  # a mistyped year must not fill the memory with missing rows


class Records(NamedTuple):
    time: Shaped[np.ndarray, " T"]
    dt: float
    y: Float[np.ndarray, "T p"]
    u: Float[np.ndarray, "T m"]


def records_for(model: StateSpace, log: Log, outputs: str, inputs: str) -> Records:
    """A skipped row has its readings missing and its inputs interpolated linearly."""
    sensors = _columns(log, "--outputs", outputs, model.n_outputs)
    drives = _columns(log, "--inputs", inputs, model.n_inputs)
    if twice := {log.names[c] for c in sensors if sensors.count(c) > 1}:
        raise ValueError(
            f"--outputs names {', '.join(twice)} twice; one reading cannot count as two."
        )
    grid = _grid(log, model.dt)
    y = np.full((len(grid.time), len(sensors)), np.nan)
    y[grid.steps] = log.values[:, sensors]
    u = np.empty((len(y), len(drives)))
    for index, column in enumerate(drives):
        u[:, index] = np.interp(np.arange(len(y)), grid.steps, _complete(log, column))
    if skipped := len(y) - len(grid.steps):
        warnings.warn(
            f"The log skips {skipped:,} of {len(y):,} steps. Their readings count as missing"
            + (", and their inputs are interpolated linearly." if drives else "."),
            stacklevel=1,
        )
    return Records(grid.time, grid.dt, y, u)


def _columns(log: Log, option: str, listed: str, needed: int) -> list[int]:
    wanted = [name.strip() for name in next(csv.reader([listed], skipinitialspace=True), [])]
    found = [_column(log, option, name) for name in wanted]
    if len(found) != needed:
        raise ValueError(
            f"{option} names {len(found)} columns, but the model needs {needed}. "
            f"The log has: {', '.join(log.names)}."
        )
    return found


def _column(log: Log, option: str, name: str) -> int:
    if name in log.names:
        return log.names.index(name)
    alike = [i for i, known in enumerate(log.names) if known.casefold() == name.casefold()]
    if len(alike) != 1:
        raise ValueError(
            f"{option}: the log has no column {name!r}. It has: {', '.join(log.names)}."
        )
    return alike[0]


def _grid(log: Log, dt: float) -> Grid:
    if log.time is not None:
        return time_grid(log.time, log._lines, dt, _MOST_STEPS)
    if not dt:
        raise ValueError(
            "The model is continuous, and the log has no time step at which to sample it. "
            "Give the log a column named time."
        )
    # With no stamps, an empty line may be a step whose readings are all missing.
    blank: Int[np.ndarray, " _"] = log._lines[:-1][np.diff(log._lines) > 1] + 1
    if len(blank):
        raise ValueError(
            f"Line {blank[0]} is empty, and the log has no time column. Remove it or write NaN."
        )
    warnings.warn("The log has no time column, so each row is taken as one step.", stacklevel=1)
    steps = np.arange(len(log.values))
    return Grid(dt, steps * dt, steps)


def _complete(log: Log, column: int) -> Float[np.ndarray, " T"]:
    values = log.values[:, column]
    if np.isnan(values).any():
        raise ValueError(
            f"Line {log._lines[np.isnan(values)][0]}: the input {log.names[column]} is missing. "
            "Fill it in, or remove the row to have it interpolated."
        )
    return values
