"""The small model on which the job runs."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._api.condense import condense
from .._condense.dense import condensed_if_it_pays
from .._files.models.read import Model, dense_instead
from .._model.checks import as_targets
from .._model.statespace import StateSpace, derived
from .._runtime.terminal import Progress
from .._runtime.tracing import on_device
from .given import Targets
from .start import Start, initial_mean, started, with_a_prior


class Problem(NamedTuple):
    """A plant, and itself or a smaller model with the same sensors and targets."""

    plant: Model
    wanted: Targets  # on the plant's states
    model: StateSpace
    targets: Any  # the same on the model's states
    feedthrough: Float[np.ndarray, "q m"]
    description: str
    unknown_modes: int = 0  # the first states, whose start the job took to be unknown


def condensed(
    plant: Model, wanted: Targets, start: Start, path: Path | None, status: Progress
) -> Problem:
    """Once, for the estimates and for the diagnosis. A sparse plant gets its start only here."""
    status("condensing the model")
    problem = (
        _of_dense(plant, wanted)
        if isinstance(plant, StateSpace)
        else _of_sparse(plant, wanted, start, path, status)
    )
    if isinstance(problem.plant, StateSpace) and problem.model is not problem.plant:
        start = start._replace(pole_error=np.inf)  # condensing hides how stiff the plant was
    model, L, unknown = with_a_prior(problem.model, problem.targets, start)
    return problem._replace(model=model, targets=L, unknown_modes=unknown)


def _of_sparse(
    plant: Model, wanted: Targets, start: Start, path: Path | None, status: Progress
) -> Problem:
    try:
        small = condense(plant, wanted, progress=status)
    except ValueError as failure:
        status("making the model dense")
        dense = dense_instead(path, plant, failure)
        wanted = None if wanted is None else np.asarray(as_targets(dense, wanted))
        return _of_dense(started(dense, wanted, start), wanted)
    model, L = small.model, np.asarray(small.targets)
    if start.rest is not None:
        x0 = initial_mean(model, L, start)
        model, plant = (
            derived(model, x0=on_device(x0)),
            plant.replace(x0=np.asarray(small.lift) @ x0),
        )
    feedthrough = np.asarray(small.feedthrough)
    return Problem(plant, wanted, model, L, feedthrough, _description(plant, small))


def _of_dense(plant: StateSpace, wanted: Targets) -> Problem:
    L = np.eye(plant.n_states) if wanted is None else wanted
    small, none = condensed_if_it_pays(plant, L), np.zeros((len(L), plant.n_inputs))
    if small is None:
        return Problem(plant, wanted, plant, wanted, none, f"all {plant.n_states} states")
    L = np.asarray(small.targets)
    return Problem(plant, wanted, small.model, L, none, _description(plant, small))


def _description(plant: Model, small: Any) -> str:
    return f"{plant.n_states} states condensed to {small.order} (error {float(small.error):.1g})"


def start_rows(problem: Problem, at_rest: bool) -> dict[str, str]:
    count = problem.unknown_modes
    unknown = f"unknown in {count} unstable or integrating mode{'s' * (count > 1)}"
    parts = ["at rest under the first input"] * at_rest + [unknown] * bool(count)
    return {"start": ", but ".join(parts)} if parts else {}
