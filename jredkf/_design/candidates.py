"""Candidate filters: each cut from the balanced model, and scored by its exact error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._kalman.steady import SteadyState, observer, solve_steady_state
from .._linalg.doubling import powers_vanish
from .._linalg.matrices import row_dots
from .._linalg.recurrence import System
from .._model.noise import noise_terms, with_noise_on_states
from .._model.statespace import StateSpace, derived
from .._reduction.projection import Bases, Projection, observed, projected, projection
from .._runtime.batches import safe_vmap
from .._runtime.kernel import kernel
from .._runtime.tracing import is_outermost, on_host
from .._runtime.transforms import choose
from .error import excess_variance, relative_to_drift
from .filter import PUBLISHED, Readout
from .inputs import mean_square_bias
from .optimal import OptimalFilter
from .weighting import Balancings


class Choice(NamedTuple):
    """What tells one candidate from another. Any field may have batch axes."""

    order: Int[Array, "*k"]
    closed_loop: Bool[Array, "*k"]  # which of the `Balancings` ranks the states
    residualised: Bool[Array, "*k"]  # whether discarded states are held at rest, or at zero
    present: Bool[Array, "*k p"]  # the sensors with which it is scored


class Explicit(NamedTuple):
    """A `Choice` that gives the small model itself, with G = I."""

    order: Int[Array, "*k"]
    present: Bool[Array, "*k p"]
    model: StateSpace
    readout: Readout
    project: Float[Array, "*k r n"]


class Candidate(NamedTuple):
    model: StateSpace  # without its prior
    readout: Readout
    project: Float[Array, "r n"]  # its state, from the optimal filter's
    settled: System  # from [y, u] to the targets
    own: SteadyState  # the small model's
    own_var: Float[Array, " q"]  # the small model's opinion of its error
    excess: Float[Array, " q"]  # its true mean squared error, less the optimal one
    survives_gaps: Bool[Array, ""]  # its stable part is still stable


class DesignProblem(NamedTuple):
    """All that the candidates of every order share."""

    optimal: OptimalFilter
    balancings: Balancings
    u: Float[Array, "T m"] | None  # a typical input record
    method: str
    size: int  # every candidate is padded with idle states to this many


def evaluate(problem: DesignProblem, choices: Choice | Explicit, batch: int) -> Candidate:
    """The candidates for a list of choices.

    This is the costly thing to compile. On known values, the list is repeated to fill `batch`
    places, so that one compilation serves every step of a design.
    """
    count = len(choices.order)
    if is_outermost(problem[:3]):
        choices = jax.tree.map(lambda x: x[np.arange(max(batch, count)) % count], choices)
    optimal, balancings, u, method, size = problem
    found, driven = _candidates(optimal, balancings, choices, method not in PUBLISHED, size)
    found = on_host(found)
    if u is not None:
        found = found._replace(excess=found.excess + mean_square_bias(optimal, driven, u))
    return jax.tree.map(lambda x: x[:count], found)


# A sweep has the work to repay XLA's optimisation, and one filter has not.
@kernel("innovations", "size", optimise=lambda given: len(given["choices"].order) > 16)
def _candidates(
    optimal: OptimalFilter,
    balancings: Balancings,
    choices: Choice | Explicit,
    innovations: bool,
    size: int,
) -> tuple[Candidate, System]:
    """Also each filter in the form that `mean_square_bias` takes."""
    k = optimal.plant.unstable

    def cut(choice: Choice) -> tuple[StateSpace, Readout, Array]:
        open_loop, closed_loop = (Bases.of(one, choice.order - k, size - k) for one in balancings)
        bases = choose(choice.closed_loop, closed_loop, open_loop)
        via = projection(optimal.parts, bases, choice.residualised)
        model, readout = (_from_innovations if innovations else _from_plant)(optimal, via)
        return with_noise_on_states(model), readout, via.project

    def candidate(choice: Choice | Explicit) -> tuple[Candidate, System]:
        model, readout, project = choice[2:] if isinstance(choice, Explicit) else cut(choice)
        settled, own, own_var = _settled(model, readout, choice.present)
        excess, stable = excess_variance(optimal, settled), powers_vanish(model.A[k:, k:])
        found = Candidate(model, readout, project, settled, own, own_var, excess, stable)
        return found, relative_to_drift(optimal, settled)

    return safe_vmap(candidate)(choices)


def _from_innovations(optimal: OptimalFilter, via: Projection) -> tuple[StateSpace, Readout]:
    """The optimal filter's model, reduced. A target is its best estimate plus that one's error."""
    source = optimal.innovations_model
    model = projected(source, via, keep_dc=True)
    C, D, H = observed(source, via, optimal.plant.targets, keep_dc=True)
    H += optimal.target_gain
    return model, Readout(C, D, H @ model.S, row_dots(H, H) + optimal.error_var)


def _from_plant(optimal: OptimalFilter, via: Projection) -> tuple[StateSpace, Readout]:
    """The plant's own model, reduced."""
    model = projected(optimal.plant.model, via)
    C, D, H = observed(optimal.plant.model, via, optimal.plant.targets, keep_dc=False)
    return model, Readout(C, D, H @ model.S, row_dots(H @ noise_terms(model)[0], H))


def _settled(
    model: StateSpace, readout: Readout, present: Bool[Array, " p"]
) -> tuple[System, SteadyState, Float[Array, " q"]]:
    """The steady filter from [y, u] to the targets, and its own opinion of its error."""
    R = jnp.where(present & present[:, None], noise_terms(model)[1], jnp.diag(~present))
    model = derived(model, C=model.C * present[:, None], R=R, S=model.S * present)
    steady = solve_steady_state(model)
    K, P = steady.predictor_gain, steady.predicted_cov
    shared = readout.C @ P @ model.C.T + readout.with_sensors * present
    direct = jnp.linalg.solve(steady.innovation_cov, shared.T).T
    system = observer(model, K, direct, readout.C, readout.D)
    own_var = row_dots(readout.C @ P, readout.C) + readout.noise_var - row_dots(direct, shared)
    return system, steady, own_var
