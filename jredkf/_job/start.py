"""Where the job starts a plant that has no x0 or no P0."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from .._api.analysis import equilibrium_state
from .._condense.dense import separate
from .._files.models.read import Model
from .._linalg.coordinates import Part
from .._linalg.doubling import stable_lyapunov
from .._linalg.matrices import symmetric
from .._model.poles import lasting_count
from .._model.sparse import structure_of
from .._model.statespace import StateSpace, derived, restricted
from .._runtime.kernel import kernel
from .._runtime.tracing import on_device, on_host

Matrix = Float[np.ndarray, "_ _"]


class Start(NamedTuple):
    held_input: Float[np.ndarray, " m"] | None  # under which the plant is at rest, if it is
    pole_error: float  # see `lasting_count`; infinite if no pole near 1 can be trusted
    # The deviation of each very slow load, by its row of the targets. In the model's matrices such
    # a load looks like an integrator, so its deviation cannot be worked out from them.
    slow_loads: dict[int, float]


def pole_error(plant: Model, dt: float) -> float:
    """How far projecting the plant, and sampling it every `dt`, may move an integrator's pole."""
    if isinstance(plant, StateSpace):
        speed = 0 if plant.dt else np.linalg.norm(np.asarray(plant.A), np.inf)
    elif structure_of(plant) is not None:
        return np.inf  # a rigid mode's pole is all but double, and so moves much further
    else:
        rates, masses = (abs(M).sum(axis=1) for M in (plant.A, plant.E))
        speed = np.max(rates[masses > 0] / masses[masses > 0], initial=0)
        dt = dt if plant.sampled or not plant.dt else 1
    return float(100 * np.finfo(float).eps * speed * dt)


def initial_mean(model: StateSpace, targets: Any, start: Start) -> Float[np.ndarray, " n"]:
    """At rest, with the loads at zero."""
    if not start.slow_loads:
        return equilibrium_state(model, start.held_input, start.pole_error)
    plant: Any = _plant_part(_loads_last(model, targets, start), len(start.slow_loads))
    return plant.lift @ equilibrium_state(_alone(model, plant), start.held_input, start.pole_error)


def started(plant: StateSpace, targets: Any, start: Start) -> StateSpace:
    return (
        plant if start.held_input is None else plant.replace(x0=initial_mean(plant, targets, start))
    )


def with_a_prior(model: StateSpace, targets: Any, start: Start) -> tuple[StateSpace, Any, int]:
    """Without P0, the modes that never decay start unknown, and the others stationary.

    Returns the model and its targets in states that begin with the unknown ones, and their number.
    """
    if model.P0 is not None:
        return model, targets, 0
    k, whole = len(start.slow_loads), _loads_last(model, targets, start)
    plant = _alone(model, _plant_part(whole, k)) if k else model
    unknown, n = lasting_count(plant, start.pole_error), plant.n_states
    if not (k or unknown):
        return model, targets, 0
    modes: Any = on_host(separate(plant, jax.device_put(np.zeros((0, n))), unknown))
    lift, project = (scipy.linalg.block_diag(M, np.eye(k)) for M in (modes.lift, modes.project))
    A = scipy.linalg.block_diag(modes.model.A, np.diag(whole.A.diagonal()[n:]))
    A[:n, n:] = modes.project @ whole.A[:n, n:]

    G, variances = modes.model.G[unknown:], np.square(list(start.slow_loads.values()))
    cov = _stationary(A[unknown:, unknown:], G @ modes.model.Q @ G.T, variances, not model.dt)
    P0 = scipy.linalg.block_diag(np.diag(np.full(unknown, np.inf)), cov)
    part = Part(A, whole.lift @ lift, project @ whole.project)
    L = part.lift if targets is None else targets @ part.lift
    return restricted(on_host(model), part).replace(P0=P0), L, unknown


def _loads_last(model: StateSpace, targets: Any, start: Start) -> Part:
    """A change of states that puts the slow loads last. Pivoting picks the states they replace."""
    same, rows = np.eye(model.n_states), list(start.slow_loads)
    if not rows:
        return Part(*on_host((model.A, same, same)))  # type: ignore[arg-type]
    loads = (same if targets is None else targets)[rows]
    kept = np.sort(scipy.linalg.qr(loads, mode="r", pivoting=True)[1][len(rows) :])
    project: Any = np.vstack([same[kept], loads])
    lift: Any = np.linalg.inv(project)
    return Part(project @ np.asarray(model.A) @ lift, lift, project)


def _plant_part(whole: Part, loads: int) -> Part:
    s = slice(len(whole.A) - loads)
    return Part(whole.A[s, s], whole.lift[:, s], whole.project[s])


def _alone(model: StateSpace, part: Part) -> StateSpace:
    return on_device(restricted(on_host(derived(model, P0=None)), part))


def _stationary(A: Matrix, Q: Matrix, variances: Matrix, continuous: bool) -> Matrix:
    """The covariance of stable states with noise Q, and of the loads after them."""
    n, poles = len(Q), A.diagonal()[len(Q) :]
    A, B, cross = A[:n, :n], A[:n, n:], np.zeros((n, len(variances)))
    for j, pole in enumerate(poles):
        decay = -A - pole * np.eye(n) if continuous else np.eye(n) / pole - A
        cross[:, j] = np.linalg.solve(decay, B[:, j]) * variances[j]
    driven = (cross if continuous else A @ cross + B * variances / 2) @ B.T
    cov = np.asarray(_lyapunov(A, Q + driven + driven.T, continuous))
    return np.block([[cov, cross], [cross.T, np.diag(variances)]])


@kernel("continuous", optimise=False)
def _lyapunov(A: Any, Q: Any, continuous: bool) -> Float[Array, "n n"]:
    return symmetric(stable_lyapunov(A, Q, continuous))
