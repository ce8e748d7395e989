"""Fitting the noise levels before filtering."""

import dataclasses
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._api.prepare import order_for_tuning
from .._api.unknown_start import with_finite_prior
from .._files.models.read import Model
from .._fitting.tune import tune, tune_sparse
from .._model.names import Names, by_name
from .._model.plant import Plant, Rows
from .._model.statespace import StateSpace
from .._model.varying import parts_of, with_changes
from .._runtime.terminal import Progress
from .columns import Records
from .given import Targets
from .start import Start, with_a_prior


def tuned(
    plant: Model,
    targets: Targets,
    records: Records,
    start: Start,
    resolution: Any,
    status: Progress,
) -> tuple[Model, dict[str, str]]:
    """The model with a scale on Q and each variance of R fitted, and rows for the summary."""
    resolution = by_name("resolution", resolution, "y-", Names(sensors=tuple(records.sensors)))
    floor, steps = _steps(resolution, plant.n_outputs) ** 2 / 12, count(1)

    def advance(log_likelihood: float) -> None:
        status(f"tuning, step {next(steps)}: log-likelihood {log_likelihood:.2f}")

    status("tuning")
    if isinstance(plant, StateSpace):
        # The noise terms are the same in any coordinates, but an unknown start is not.
        model: Any = with_a_prior(plant, targets, start)[0]
        order = None if records.changes else order_for_tuning(plant)
        if order is not None:
            model = with_finite_prior(Plant(model), Rows(records.y, records.u, {})).model
        model = with_changes(model, records.changes)
        found = tune(model, records.y, records.u, order=order, R_floor=floor, progress=advance)
        noise = {name: getattr(parts_of(found.model)[0], name) for name in "QRS"}
        found = dataclasses.replace(found, model=plant.replace(**noise))
    else:
        search = {"optimizer": None, "max_steps": 500, "progress": advance}
        found = tune_sparse(
            with_changes(plant, records.changes),
            records.y,
            records.u,
            ("scale", "diag"),
            (0, floor),
            search,
            held_input=start.held_input,
            pole_error=np.inf if start.slow_loads else start.pole_error,
            report=status,
        )
        found = dataclasses.replace(found, model=parts_of(found.model)[0])
    assert isinstance(found.model, Model)
    before, after = (sp.csr_array(Q).trace() for Q in (plant.Q, found.params["Q"]))
    deviations = np.sqrt(np.diag(np.asarray(found.params["R"])))
    sensors = ", ".join(
        f"{name} {value:.3g}" for name, value in zip(records.sensors, deviations, strict=True)
    )
    ending = "" if found.converged else " (not converged)"
    return found.model, {
        "tuned Q": f"{after / before:.4g} times the given one" if before else f"trace {after:.4g}",
        "tuned R": f"deviations {sensors}",
        "likelihood": f"log {float(found.log_likelihood):.2f}{ending}",
    }


def _steps(resolution: Any, sensors: int) -> np.ndarray:
    try:
        steps = np.array(0 if resolution is None else resolution, float).ravel()
        if len(steps) in (1, sensors) and (np.isfinite(steps) & (steps >= 0)).all():
            return np.broadcast_to(steps, sensors)
    except (ValueError, TypeError):
        pass
    raise ValueError(
        f"The resolution needs one step size, or one for each sensor; got {resolution!r}."
    )
