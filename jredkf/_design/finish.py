"""From the chosen candidates to filters: their priors, their error bars and their start."""

from typing import Any

import jax
from jaxtyping import Array, Bool, Float, Int

from .._condense.dense import Separated
from .._linalg.covariance import excess_covariance
from .._linalg.matrices import symmetric
from .._model.noise import NO_PRIOR, prior_covariance
from .._model.statespace import derived
from .._runtime.batches import safe_vmap
from .._runtime.kernel import kernel
from .._runtime.tracing import is_concrete, namespace, on_device, on_host, require, zeros
from .._runtime.transforms import all_finite, nan_unless
from .bars import TrueVariance
from .candidates import Candidate, DesignProblem
from .error import error_ratio
from .filter import PUBLISHED, ExactStart, ReducedFilter, SmallFilter
from .optimal import OptimalFilter
from .start_up import StartUp, start_up

# The exact filter takes n³ work for each of its steps: at this size, about a millisecond.
_LARGEST_EXACT_START = 256


def finished(
    plant: Separated,
    lean: Separated,
    problem: DesignProblem,
    orders: Int[Array, " k"],
    scored: Candidate,
    targets: Float[Array, "q n"],
) -> ReducedFilter:
    """A batch of filters, from candidates that were scored `with_dead_sensors`.

    `lean` is the plant as the exact start runs it.
    """
    optimal, innovations = problem.optimal, problem.method not in PUBLISHED
    ratios = error_ratio(optimal, scored.excess[:, 0])
    small, table, has_prior, exists = _finish(plant, optimal, scored, ratios, innovations)
    require(has_prior, NO_PRIOR)
    if is_concrete(exists):
        for order, found in zip(*on_host((orders, exists)), strict=True):
            require(
                found,
                f"The reduced model of order {order} has no stable filter. Try another, or a "
                "smaller margin if that keeps stable modes whole.",
            )

    exact = None
    if innovations and plant.order <= _LARGEST_EXACT_START:
        exact = ExactStart(
            lean.model,
            lean.targets,
            zeros((len(plant.targets), plant.model.n_inputs), plant.targets),
        )
    exact, targets = _for_each_of(len(orders), (exact, targets))
    return ReducedFilter(
        small,
        table,
        exact,
        on_device(orders),
        targets,
        problem.method,
        plant.unstable,
        problem.u is not None,
    )


def _for_each_of(count: int, shared: Any) -> Any:
    xp = namespace(shared)
    return on_device(jax.tree.map(lambda x: xp.broadcast_to(x, (count, *x.shape)), on_host(shared)))


@kernel("innovations", optimise=lambda given: len(given["ratios"]) > 4)
def _finish(
    plant: Separated,
    optimal: OptimalFilter,
    scored: Candidate,
    ratios: Float[Array, " k"],
    innovations: bool,
) -> tuple[SmallFilter, StartUp, Bool[Array, ""], Bool[Array, " k"]]:
    prior = prior_covariance(plant.model)

    def finish(scored: Candidate, ratio: Array) -> tuple[SmallFilter, StartUp, Array]:
        best = jax.tree.map(lambda x: x[0], scored)  # with every sensor present
        W = best.project @ optimal.plant.project
        P0 = symmetric(W @ prior @ W.T)
        if innovations:
            # Its state is the optimal estimate, which is less spread than x by the optimal error.
            P0 = excess_covariance(P0, W @ optimal.predicted_cov @ W.T)
        model = derived(best.model, x0=W @ plant.model.x0, P0=P0)
        variances = TrueVariance.of(scored.own_var, optimal.error_var + scored.excess)
        small = SmallFilter(model, best.readout, best.settled, variances, ratio)
        table = start_up(plant, prior, optimal.predicted_cov, model, best.own, best.settled, W)
        # The ratio is rightly infinite if the full filter has no error at all.
        exists = all_finite((small._replace(error_ratio=1 / ratio), table))
        return *nan_unless(exists, (small, table)), exists

    small, table, exists = safe_vmap(finish)(scored, ratios)
    return small, table, all_finite(prior), exists
