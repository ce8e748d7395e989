"""`jredkf estimate`."""

import time
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .._files.atomic import check_destination, replacing
from .._files.logs import read_log, write_table
from .._files.models import read_fields
from .._model.checks import check_noise
from .._model.discretize import discretize
from .._model.statespace import StateSpace
from .._reduced.design import reduced_filter
from .._reduced.estimate import estimate
from .._reduction.parts import resting_state
from .columns import records_for
from .summary import filter_rows, show


def run_estimate(
    model: Path,
    log: Path,
    outputs: str,
    inputs: str,
    targets: str | None,
    order: int | None,
    tol: float | None,
    method: str,
    dt: float | None,
    output: Path | None,
) -> None:
    started = time.perf_counter()
    if output is not None:
        check_destination(output, model, log)
    fields = read_fields(model, dt)
    plant = StateSpace(**fields)
    check_noise(plant)
    states = _states(targets, plant.n_states)
    stamps, step, y, u = records_for(plant, read_log(log), outputs, inputs)
    plant = plant if plant.dt else discretize(plant, step)
    if "x0" not in fields and plant.n_inputs:
        plant = plant.replace(x0=resting_state(plant, u[0]))
    typical = u if plant.n_inputs else None
    filt = reduced_filter(plant, order, tol=tol, method=method, targets=states, u=typical)
    result = estimate(filt, y, u)
    if output is not None:
        columns = _named(states, np.asarray(result.mean), np.sqrt(np.asarray(result.var)))
        with replacing(output) as file:
            write_table(file, stamps, columns)
    show(
        filter_rows(plant, filt, y)
        | {
            "written": f"{output}" if output else "nothing; add -o estimates.csv to keep them",
            "time": f"{time.perf_counter() - started:.1f} s",
        }
    )


def _states(listed: str | None, n: int) -> list[int]:
    if listed is None:
        return list(range(n))
    items = [item.strip() for item in listed.split(",")]
    if not all(item.isdecimal() and int(item) < n for item in items):
        raise ValueError(
            f"--targets needs state numbers from 0 to {n - 1}, such as 0,{n - 1}; got {listed!r}."
        )
    return list(dict.fromkeys(map(int, items)))


def _named(
    states: list[int], mean: Float[np.ndarray, "T q"], std: Float[np.ndarray, "T q"]
) -> dict[str, Float[np.ndarray, " T"]]:
    columns = {}
    for index, state in enumerate(states):
        columns[f"x{state}"], columns[f"x{state}_std"] = mean[:, index], std[:, index]
    return columns
