"""Choosing among candidates by their exact error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._runtime.terminal import Progress
from .._runtime.tracing import is_concrete, is_outermost, namespace, on_host
from .bars import sensor_patterns
from .candidates import Candidate, Choice, DesignProblem, Explicit, evaluate
from .error import error_ratio
from .filter import PUBLISHED

_LEAST_BATCH = 8  # candidates at once: a smaller batch takes no less time


class Variant(NamedTuple):
    closed_loop: bool
    residualised: bool


# No variant of the innovations method is always best, so all four are tried.
VARIANTS = {
    "innovations": [
        Variant(closed_loop=False, residualised=True),
        Variant(closed_loop=False, residualised=False),
        Variant(closed_loop=True, residualised=True),
        Variant(closed_loop=True, residualised=False),
    ],
    "truncation": [Variant(closed_loop=False, residualised=False)],
    "spa": [Variant(closed_loop=False, residualised=True)],
}
VARIANTS["optimal"] = VARIANTS["innovations"]  # from which it starts


class Selection(NamedTuple):
    """The best variant at each of some orders, with every sensor present."""

    choices: Choice | Explicit
    candidates: Candidate  # without derivatives
    ratios: Float[Array, " k"]  # infinite where no variant is fit for use

    def at(self, index: int) -> "Selection":
        return jax.tree.map(lambda x: x[index : index + 1], self)


def best_variants(problem: DesignProblem, orders: Sequence[int], filters: int) -> Selection:
    """`filters` is how many of the orders will be kept."""
    variants, p = VARIANTS[problem.method], len(problem.optimal.sensor_gain)
    grid = [(order, *variant, np.ones(p, bool)) for order in orders for variant in variants]
    choices = Choice._make(np.array(column) for column in zip(*grid, strict=True))
    return best_of(problem, choices, len(orders), filters)


def best_of(problem: DesignProblem, choices: Any, groups: int, filters: int) -> Selection:
    """The best in each of some equal groups of choices."""
    candidates = evaluate(_frozen(problem), choices, _batch(problem, filters))
    ratios = error_ratio(_frozen(problem).optimal, candidates.excess)
    xp = namespace(ratios)
    ratios = xp.where(candidates.survives_gaps & ~xp.isnan(ratios), ratios, np.inf)
    best = ratios.reshape(groups, -1).argmin(axis=1) + len(ratios) // groups * np.arange(groups)
    return jax.tree.map(lambda x: xp.asarray(x)[best], Selection(choices, candidates, ratios))


def smallest_order(
    problem: DesignProblem, tol: float, progress: Progress
) -> tuple[DesignProblem, Selection]:
    """The first order within `tol`. Errors need not fall with the order, so none is skipped."""
    if not is_outermost(problem[:3]):
        raise ValueError("tol chooses a shape, so under jit, vmap or grad give order instead.")
    unstable, method = problem.optimal.plant.unstable, problem.method
    useful = unstable + max(int(one.significant.sum()) for one in on_host(problem.balancings))
    remaining, best = list(range(max(unstable, 1), max(useful, 1) + 1)), (np.inf, useful)
    while remaining:
        orders = remaining[: _LEAST_BATCH // len(VARIANTS[method])]
        del remaining[: len(orders)]
        progress(f"trying order {orders[-1]}")
        problem = sized_for(problem, orders)
        found = best_variants(problem, orders, 1)
        if (enough := found.ratios <= 1 + tol).any():
            return problem, found.at(int(enough.argmax()))
        best = min(best, *zip(map(float, found.ratios), orders, strict=True))
    advice = "Raise tol" if method not in PUBLISHED else "Use method='innovations', raise tol"
    raise ValueError(
        f"No order of method {method!r} reaches an error ratio of 1 + {tol:g}: the best is "
        f"{best[0]:.6g}, at order {best[1]}. {advice}, lower any margin, or give an order."
    )


def sized_for(problem: DesignProblem, orders: Sequence[int]) -> DesignProblem:
    """Candidates have 16, 64, 128, ... states, so that few shapes are compiled."""
    size = 16 if max(orders) <= 16 else max(64, 1 << (max(orders) - 1).bit_length())
    return problem._replace(size=min(size, problem.optimal.plant.order))


def with_dead_sensors(problem: DesignProblem, chosen: Selection) -> Candidate:
    """Each chosen filter under each of the `sensor_patterns`, along a second axis."""
    filters, patterns = len(chosen.ratios), sensor_patterns(len(problem.optimal.sensor_gain))

    def under(problem: DesignProblem, present: Any) -> Candidate:
        xp, shape = namespace(chosen.choices, present), (filters, *present.shape[-2:])
        choices = jax.tree.map(lambda x: xp.repeat(x, shape[1], axis=0), chosen.choices)
        choices = choices._replace(
            present=xp.broadcast_to(present, shape).reshape(len(choices.order), -1)
        )
        found = evaluate(problem, choices, _batch(problem, filters))
        return jax.tree.map(lambda x: x.reshape(*shape[:2], *x.shape[1:]), found)

    if is_outermost(problem[:3]):  # the first pattern has been scored already
        rest = under(problem, patterns[1:])
        return jax.tree.map(
            lambda a, b: np.concatenate([a[:, None], b], axis=1), chosen.candidates, rest
        )
    if problem.optimal.plant.unstable:
        # Some patterns leave an unstable mode unseen, and their NaN would reach a gradient.
        excess = under(_frozen(problem), patterns).excess
        return under(
            problem, patterns | ~namespace(excess).isfinite(excess).all(axis=-1, keepdims=True)
        )
    return under(problem, patterns)


def _batch(problem: DesignProblem, filters: int) -> int:
    """Room for every variant of the filters, or for every pattern of dead sensors."""
    patterns = len(problem.optimal.sensor_gain) + 1
    return max(_LEAST_BATCH, filters * max(patterns, len(VARIANTS[problem.method])))


def _frozen(problem: DesignProblem) -> DesignProblem:
    """A choice has no derivative."""
    arrays = problem[:3] if is_concrete(problem[:3]) else jax.lax.stop_gradient(problem[:3])
    return DesignProblem(*arrays, *problem[3:])
