"""The small model on which the job runs."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._api.condense import condense
from .._api.prepare import condensed_for_a_log
from .._files.models.read import Model, dense_instead
from .._model.checks import as_targets
from .._model.plant import Plant, Readout
from .._model.statespace import StateSpace, derived
from .._runtime.terminal import Progress
from .._runtime.tracing import on_device
from .given import Targets
from .start import Start, initial_mean, started, with_a_prior


class Setting(NamedTuple):
    """The user's model, and itself or a smaller one with the same sensors and targets."""

    model: Model
    wanted: Targets  # on that model's states
    small: Plant
    description: str
    unknown_modes: int = 0  # the first states, whose start the job took to be unknown


def condensed(
    plant: Model, wanted: Targets, start: Start, path: Path | None, status: Progress
) -> Setting:
    """Once, for the estimates and for the diagnosis. A sparse plant gets its start only here."""
    status("condensing the model")
    setting = (
        _of_dense(plant, wanted)
        if isinstance(plant, StateSpace)
        else _of_sparse(plant, wanted, start, path, status)
    )
    if isinstance(setting.model, StateSpace) and setting.small.model is not setting.model:
        start = start._replace(pole_error=np.inf)  # condensing hides how stiff the plant was
    model, L, unknown = with_a_prior(setting.small.model, setting.small.targets.C, start)
    return setting._replace(small=setting.small.on(model, L), unknown_modes=unknown)


def _of_sparse(
    plant: Model, wanted: Targets, start: Start, path: Path | None, status: Progress
) -> Setting:
    try:
        small = condense(plant, wanted, progress=status)
    except ValueError as failure:
        status("making the model dense")
        dense = dense_instead(path, plant, failure)
        wanted = None if wanted is None else np.asarray(as_targets(dense, wanted))
        return _of_dense(started(dense, wanted, start), wanted)
    model, L = small.model, np.asarray(small.targets)
    if start.held_input is not None:
        x0 = initial_mean(model, L, start)
        model = derived(model, x0=on_device(x0))
        plant = plant.replace(x0=np.asarray(small.lift) @ x0)
    D = np.asarray(small.feedthrough)
    targets = Readout(L, D if D.any() else None)
    return Setting(plant, wanted, Plant(model, targets), _description(plant, small))


def _of_dense(model: StateSpace, wanted: Targets) -> Setting:
    whole = Plant(model, Readout(wanted))
    # Its many passes over the log repay condensing, however short that is.
    small = condensed_for_a_log(whole.on(model, whole.targets.matrix(model)), sys.maxsize)
    if small is None:
        return Setting(model, wanted, whole, f"all {model.n_states} states")
    plant = whole.on(small.model, np.asarray(small.targets))
    return Setting(model, wanted, plant, _description(model, small))


def _description(plant: Model, small: Any) -> str:
    return f"{plant.n_states} states condensed to {small.order} (error {float(small.error):.1g})"


def start_rows(setting: Setting, at_rest: bool) -> dict[str, str]:
    count = setting.unknown_modes
    unknown = f"unknown in {count} unstable or integrating mode{'s' * (count > 1)}"
    parts = ["at rest under the first input"] * at_rest + [unknown] * bool(count)
    return {"start": ", but ".join(parts)} if parts else {}
