"""How a reduced filter is designed.

The design makes a small model, and the reduced filter is that model's ordinary Kalman filter.
`design` gives the five steps. The first four follow in order, and `start.py` has the last.

A large plant arrives condensed: without the states that change no result. Its A is block diagonal,
with the unstable modes first. Those are kept whole throughout, so only the stable states are ranked
and cut. The targets are z = L x. The process noise enters as G w, with cov(w) = Q and
cov(w, v) = S. Wherever states are dropped, `project` maps the old state to the new one, and `lift`
maps it back.

The `PUBLISHED` methods, truncation and singular perturbation ("spa"), reduce the plant itself. That
spends states on what no sensor can tell. So the default, "innovations", reduces the model that the
plant's optimal filter runs on. Method "optimal" polishes that result by gradient, in `polish.py`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._condense.dense import Separated
from .._kalman.steady import SteadyState, observer, solve_steady_state
from .._linalg.balancing import Hankel, hankel
from .._linalg.covariance import Factored, compress
from .._linalg.doubling import powers_vanish
from .._linalg.gramian import gramian
from .._linalg.matrices import diag, epsilon, identity, identity_like, nonzero, row_dots
from .._linalg.recurrence import System
from .._model.noise import noise_terms, with_noise_on_states
from .._model.plant import Readout
from .._model.statespace import StateSpace, derived
from .._reduction.balanced import part_gramians
from .._reduction.parts import Parts
from .._reduction.projection import Bases, Projection, projected, projected_outputs, projection
from .._runtime.batches import safe_vmap
from .._runtime.kernel import kernel
from .._runtime.sharding import on_plain_types
from .._runtime.terminal import Progress
from .._runtime.transforms import all_finite, choose, nan_unless
from .bars import sensor_patterns
from .error import error_ratio, excess_variance, relative_to_drift
from .filter import PUBLISHED, Design
from .inputs import InputRecord, lag_covariance, mean_square_bias
from .start import finish


def design(
    plant: Separated,
    record: InputRecord | None,
    method: str,
    drop_unused: Callable[[Separated], Separated],
    select: Callable[["Problem"], tuple["Problem", "Selection"]],
    progress: Progress,
) -> tuple[Design, Bool[Array, ""], Bool[Array, " k"]]:
    """A batch of filters, whether the plant has a prior, and whether each filter is stable.

    `record` holds typical inputs. Two steps set array sizes from values, which cannot be traced, so
    the caller supplies them. `drop_unused` may remove states that are never seen or never reached.
    `select` calls `best_variants` for the orders asked for, or until one is within the tolerance.
    """
    # 1. Solve for the optimal filter, which is a model with one noise for each sensor.
    progress("solving for the optimal filter")
    optimal = optimal_filter(plant, drop_unused)

    # 2. Balance that model, which ranks its states.
    progress("balancing")
    if method in PUBLISHED:
        balancings = _balance_plant(optimal)
    else:
        lag = None if record is None else lag_covariance(optimal.plant, record)
        balancings = _balance_optimal_filter(optimal, lag)

    # 3. Cut it in several ways at each order, and keep the cut of least error (`error.py`).
    progress("scoring candidates")
    problem, chosen = select(Problem(optimal, balancings, record, method))

    # 4. Find each winner's true error with sensors missing, to correct the variance it reports.
    progress("working out the error bars")
    scored = with_dead_sensors(problem, chosen.candidates)

    # 5. Add the start. A few states cannot hold a wide prior, so the condensed plant's own filter
    # gives the first estimates, until the prior adds under 5 % to the small filter's error.
    return finish(plant, optimal, scored, method, record is not None)


# 1. The optimal filter


class OptimalFilter(NamedTuple):
    """The steady Kalman filter, as a model driven by its own whitened innovation ε:

        x̂⁺ = A x̂ + B u + state_gain ε
        y  = C x̂ + D u + sensor_gain ε      the plant's readings, exactly
        ẑ  = L x̂       + target_gain ε      the best estimate of the targets

    Here x̂ is the predicted state, and the Riccati equation gives the gains. However many noises the
    plant has, this model has p, and its state is only what the readings can tell. So it reduces far
    better than the plant does.
    """

    plant: Separated  # A, B, C, D and L
    state_gain: Float[Array, "n p"]  # `Gains.predictor` of `step.py`, once it has settled
    sensor_gain: Float[Array, "p p"]  # the Cholesky factor of the innovation's covariance
    target_gain: Float[Array, "q p"]
    predicted_cov: Float[Array, "N N"]  # of its error, in the N states before any were dropped
    error_var: Float[Array, " q"]  # of its error in the targets
    total_error: Float[Array, ""]  # their sum, kept clear of round-off
    exists: Bool[Array, ""]  # whether the Riccati equation has a stabilising solution

    @property
    def parts(self) -> Parts:
        return Parts.of_blocks(self.plant.model.A, self.plant.unstable)

    @property
    def innovations_model(self) -> StateSpace:
        """The equations above for x̂ and y. The process noise is ε, and the sensor noise F ε."""
        F, G = self.sensor_gain, self.state_gain
        return derived(self.plant.model, G=G, Q=identity_like(F), R=F @ F.T, S=F.T, P0=None)


def optimal_filter(
    plant: Separated, drop_unused: Callable[[Separated], Separated]
) -> OptimalFilter:
    """Solve for the steady filter, after dropping unobservable or unreachable states.

    The prior plays no part in a steady filter. `plant.lift` and `.project` of the result lead
    back to the coordinates of the `plant` given.
    """
    same = identity(plant.order, plant.model.A)
    model = derived(plant.model, x0=0 * same[0], P0=None)
    without_prior = dataclasses.replace(plant, model=model, project=same, lift=same)
    found, driven = _solve(drop_unused(without_prior))
    if found.plant.order == plant.order:
        # No state was dropped. But the p innovations may reach fewer than the plant's noises do.
        fewer = drop_unused(dataclasses.replace(found.plant, model=driven))
        if fewer.order < plant.order:
            return found._replace(plant=fewer, state_gain=fewer.model.G)
    return found


@kernel(optimise=False)
def _solve(plant: Separated) -> tuple[OptimalFilter, StateSpace]:
    steady, L = solve_steady_state(plant.model), plant.targets
    factor = jnp.linalg.cholesky(steady.innovation_cov)
    target_gain = L @ steady.filter_gain @ factor
    error_var = nan_unless(all_finite(factor), jnp.maximum(row_dots(L @ steady.filtered_cov, L), 0))
    total = jnp.maximum(error_var.sum(), epsilon(L) * jnp.sum(target_gain**2))
    cov = plant.lift @ steady.predicted_cov @ plant.lift.T
    gains = steady.predictor_gain @ factor, factor, target_gain
    found = OptimalFilter(plant, *gains, cov, error_var, total, all_finite((steady, factor)))
    return found, found.innovations_model


# 2. Balancing ranks states by how much the past puts into them, times how much the future shows.


# An input of unknown size is given this share of the noise's effect on the outputs. That is a
# heuristic: enough to keep its main path, too little to cost accuracy against the noise.
_UNKNOWN_INPUT = 1e-2
# One that is on record needs only a trace, in case the record leaves some path unused.
_RECORDED_INPUT = 1e-8


class Balancings(NamedTuple):
    """The stable states, ranked by what the outputs show of them."""

    open_loop: Hankel
    closed_loop: Hankel  # as seen through the optimal filter's feedback


@kernel(optimise=False)
def _balance_plant(optimal: OptimalFilter) -> Balancings:
    """Arif et al. (2014) balance (A, B, C), in open loop. Without inputs, G stands for B."""
    balanced = hankel(*part_gramians(optimal.plant.model, optimal.parts.stable))
    return Balancings(balanced, balanced)


@kernel(optimise=False)
def _balance_optimal_filter(optimal: OptimalFilter, lag: Factored | None) -> Balancings:
    """Balance from the innovations and the inputs to the sensors and targets.

    Step 3 gets any equilibrium right without states. So only the state's distance from it counts,
    x - (I - A)⁻¹ B u. `lag` is the mean square of that over the input record.
    """
    model, stable = optimal.plant.model, slice(optimal.plant.unstable, None)
    K, B, observed = optimal.state_gain[stable], model.B[stable], _observability(optimal)

    def effect(inputs: Array) -> Array:
        return row_dots(inputs.T @ observed.cov[0], inputs.T)

    share = _UNKNOWN_INPUT if lag is None else _RECORDED_INPUT
    weights = jnp.sqrt(share * nonzero(effect(K).sum()) / nonzero(abs(effect(B))))
    reached = gramian(model.A[stable, stable], jnp.hstack([K, B * weights]))
    if lag is not None:
        factor = compress(jax.lax.stop_gradient(jnp.hstack([reached.factor, lag.factor])))
        reached = Factored(factor, reached.cov + lag.cov)
    both = jax.lax.map(partial(hankel, reached), observed)
    return Balancings(*(jax.tree.map(lambda x, i=i: x[i], both) for i in range(2)))


def _observability(optimal: OptimalFilter) -> Factored:
    """The Gramians in open and in closed loop, as a batch.

    Sensors count in units of their innovations, and targets in units of the optimal error. The
    closed loop discounts errors that the readings would soon correct. Neither is always better.
    """
    model, L, k = optimal.plant.model, optimal.plant.targets, optimal.plant.unstable
    sensors = jax.scipy.linalg.solve_triangular(optimal.sensor_gain, model.C, lower=True)
    unit = jnp.sqrt(nonzero(optimal.total_error))
    # In open loop the unstable modes are kept whole, and must not make the sum diverge.
    loops = [model.A.at[:k].set(0), model.A - optimal.state_gain @ sensors]
    targets = [L, L - optimal.target_gain @ sensors]
    outputs = jnp.stack([jnp.vstack([sensors, rows / unit]) for rows in targets])
    both = jax.lax.map(lambda pair: gramian(pair[0].T, pair[1].T), (jnp.stack(loops), outputs))
    return Factored(both.factor[:, k:], both.cov[:, k:, k:])


# 3. Cutting, scoring and choosing
#
# The leading balanced states are s = project x, with x ≈ lift s. Truncation sets the others to
# zero, which gives Aᵣ = project A lift. Residualisation holds them in equilibrium: that is the same
# cut of (I - A)⁻¹, and adds a feedthrough. A `Projection` is either, and `projected` applies it.
#
# With `keep_dc`, a constant input leaves no bias. If X = (I - A)⁻¹ B is the plant's equilibrium,
# then Bᵣ = (I - Aᵣ) project X, and Dᵣ = D + C X - Cᵣ project X adds what the other states held.

# Whether to rank in closed loop, and whether to residualise. No variant wins on every plant.
_ALL_FOUR = [(False, True), (False, False), (True, True), (True, False)]
VARIANTS = {
    "innovations": _ALL_FOUR,
    "truncation": [(False, False)],
    "spa": [(False, True)],
    "optimal": _ALL_FOUR,  # from which `polish.py` starts
}


class Problem(NamedTuple):
    """All that the candidates of every order share."""

    optimal: OptimalFilter
    balancings: Balancings
    record: InputRecord | None
    method: str
    size: int = 0  # every candidate is padded with idle states to this many,
    batch: int = 0  # and their list to this length, so that one compilation serves them all
    differentiable: bool = True  # if so, the winners are scored again, with derivatives

    def constant(self) -> "Problem":
        """The same, without derivatives."""
        return Problem._make((*jax.lax.stop_gradient(self[:3]), *self[3:]))


class Choice(NamedTuple):
    """What tells one candidate from another. Any field may have batch axes."""

    order: Int[Array, "*k"]
    closed_loop: Bool[Array, "*k"]  # which of the `Balancings` ranks the states
    residualised: Bool[Array, "*k"]  # whether discarded states are held in equilibrium, or at zero
    seen: Bool[Array, "*k p"]  # the sensors with which it is scored


class Explicit(NamedTuple):
    """A `Choice` that gives the small model itself, with G = I. Polishing makes these."""

    order: Int[Array, "*k"]
    seen: Bool[Array, "*k p"]
    model: StateSpace
    readout: Readout
    project: Float[Array, "*k r n"]


class Candidate(NamedTuple):
    """A small model. The reduced filter is its Kalman filter, so it has gains for any gaps."""

    choice: Choice | Explicit
    model: StateSpace  # without its prior
    readout: Readout  # of the targets
    project: Float[Array, "r n"]  # its state, from the optimal filter's
    steady: System  # its steady filter, from [y, u] to the targets
    own: SteadyState  # the gains and covariances of that
    own_var: Float[Array, " q"]  # the small model's opinion of its error
    excess: Float[Array, " q"]  # its mean squared error, with any input's bias, less the optimal
    survives_gaps: Bool[Array, ""]  # its stable part is still stable


class Selection(NamedTuple):
    """The best candidate at each of some orders, with every sensor present."""

    candidates: Candidate  # without derivatives
    ratios: Float[Array, " k"]  # of its error to the optimal one; infinite if none is fit for use

    @property
    def choices(self) -> Choice | Explicit:
        return self.candidates.choice


def best_variants(problem: Problem, orders: Sequence[int]) -> Selection:
    seen = np.ones(len(problem.optimal.sensor_gain), bool)
    grid = [(order, *variant, seen) for order in orders for variant in VARIANTS[problem.method]]
    return best_of(problem, Choice._make(map(np.array, zip(*grid, strict=True))), len(orders))


def best_of(problem: Problem, choices: Choice | Explicit, groups: int) -> Selection:
    """The best in each of some equal groups of choices. A choice has no derivative."""
    problem = problem.constant()
    candidates = evaluate(problem, choices)
    best, ratios = _least(problem.optimal, candidates.excess, candidates.survives_gaps, groups)
    return Selection(jax.tree.map(lambda x: on_plain_types(getitem, x, best), candidates), ratios)


@kernel("groups", optimise=False, to_host=True)
def _least(
    optimal: OptimalFilter, excess: Array, usable: Array, groups: int
) -> tuple[Array, Array]:
    ratios = error_ratio(optimal, excess)
    ratios = jnp.where(usable & ~jnp.isnan(ratios), ratios, jnp.inf).reshape(groups, -1)
    return ratios.argmin(axis=1) + ratios.shape[1] * jnp.arange(groups), ratios.min(axis=1)


def evaluate(problem: Problem, choices: Choice | Explicit) -> Candidate:
    """The candidates for a list of choices, with any bias under the input record in the excess."""
    (optimal, balancings, record, method, size, batch, _), count = problem, len(choices.order)
    choices = jax.tree.map(lambda x: x[np.arange(max(batch, count)) % count], choices)
    found, driven = _candidates(optimal, balancings, choices, method in PUBLISHED, size)
    if record is not None:
        bias = mean_square_bias(optimal.plant, driven, record)
        found = found._replace(excess=found.excess + bias)
    return jax.tree.map(lambda x: x[:count], found)


def _are_many(choices: Choice | Explicit) -> bool:
    """Whether they repay longer compiling. A sweep's candidates do, and one filter's do not."""
    return len(choices.order) > 16


@kernel("published", "size", optimise=lambda given: _are_many(given["choices"]), to_host=True)
def _candidates(
    optimal: OptimalFilter,
    balancings: Balancings,
    choices: Choice | Explicit,
    published: bool,
    size: int,
) -> tuple[Candidate, System]:
    """Also each filter in the form that `mean_square_bias` takes."""
    k = optimal.plant.unstable

    def cut(choice: Choice) -> tuple[StateSpace, Readout, Array]:
        open_loop, closed_loop = (Bases.of(one, choice.order - k, size - k) for one in balancings)
        bases = choose(choice.closed_loop, closed_loop, open_loop)
        via = projection(optimal.parts, bases, choice.residualised)
        model, readout = (_cut_plant if published else _cut_optimal_filter)(optimal, via)
        return with_noise_on_states(model), readout, via.project

    def solve(small: tuple[StateSpace, Readout, Array]) -> tuple:
        return *_steady_filter(*small), powers_vanish(small[0].A[k:, k:])

    small: Any = choices[2:] if isinstance(choices, Explicit) else safe_vmap(cut)(choices)
    model, readout, project = small
    # A batch of Riccati equations runs sooner than a loop over them, but is slower to compile.
    solve_each = safe_vmap(solve) if _are_many(choices) else partial(jax.lax.map, solve)
    steady, own, own_var, stable = solve_each((model, readout, choices.seen))
    excess = jax.vmap(partial(excess_variance, optimal))(steady)
    found = Candidate(choices, model, readout, project, steady, own, own_var, excess, stable)
    return found, jax.vmap(partial(relative_to_drift, optimal))(steady)


def _cut_optimal_filter(optimal: OptimalFilter, via: Projection) -> tuple[StateSpace, Readout]:
    """The optimal filter's model, on the states that are kept.

    A target is its best estimate plus that estimate's own error. H is the feedthrough from the
    innovation to the estimate.
    """
    source = optimal.innovations_model
    model = projected(source, via, keep_dc=True)
    C, D, H = projected_outputs(source, via, optimal.plant.targets, keep_dc=True)
    H += optimal.target_gain
    return model, Readout(C, D, H @ model.S, row_dots(H, H) + optimal.error_var)


def _cut_plant(optimal: OptimalFilter, via: Projection) -> tuple[StateSpace, Readout]:
    """The plant's own model, on the states that are kept."""
    model = projected(optimal.plant.model, via)
    C, D, H = projected_outputs(optimal.plant.model, via, optimal.plant.targets, keep_dc=False)
    return model, Readout(C, D, H @ model.S, row_dots(H @ noise_terms(model)[0], H))


def _steady_filter(
    model: StateSpace, readout: Readout, seen: Bool[Array, " p"]
) -> tuple[System, SteadyState, Float[Array, " q"]]:
    """The steady filter from [y, u] to the targets, and its own opinion of its error."""
    R = jnp.where(seen & seen[:, None], noise_terms(model)[1], diag(~seen))
    model = derived(model, C=model.C * seen[:, None], R=R, S=model.S * seen)
    steady = solve_steady_state(model)
    K, P = steady.predictor_gain, steady.predicted_cov
    shared = readout.C @ P @ model.C.T + readout.with_sensors * seen
    # `shared` is the targets' covariance with the innovation, and `direct` their gain from it.
    direct = jnp.linalg.solve(steady.innovation_cov, shared.T).T
    system = observer(model, K, direct, readout.C, readout.D)
    own_var = row_dots(readout.C @ P, readout.C) + readout.noise_var - row_dots(direct, shared)
    return system, steady, own_var


# 4. The errors with dead sensors


def with_dead_sensors(problem: Problem, winners: Candidate) -> Candidate:
    """Each winner with all sensors, without each, and with none, along a second axis.

    At run time the small model's own variance follows the gaps, but leaves out the error of the
    reduction. These patterns give p + 2 pairs of its own variance and the true one, and
    `TrueVariance` (`bars.py`) interpolates linearly between them. With several sensors dead, it
    takes the worst. A pattern that has no steady state corrects nothing.
    """
    patterns = sensor_patterns(len(problem.optimal.sensor_gain))
    patterns = patterns if problem.differentiable else patterns[1:]
    shape = len(winners.excess), len(patterns)
    choices = jax.tree.map(lambda x: x[np.arange(shape[0]).repeat(shape[1])], winners.choice)
    choices = choices._replace(seen=np.tile(patterns, (shape[0], 1)))
    if problem.differentiable and problem.optimal.plant.unstable:
        # Some patterns leave an unstable mode unseen, and their NaN would reach a gradient.
        blind = ~(evaluate(problem.constant(), choices).excess < np.inf).all(-1, keepdims=True)
        choices = choices._replace(seen=choices.seen | blind)
    found = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), evaluate(problem, choices))
    if problem.differentiable:
        return found
    return jax.tree.map(lambda first, others: np.hstack([first[:, None], others]), winners, found)
