"""The smoother's two recursions. Neither inverts a predicted covariance, which may be singular.

Each goes `forward` over a chunk from its `start`, and then `backward`, a step at a time, from its
`end`. A step back gives its result, and whether that has kept two thirds of its digits.
Of the targets' covariance, it keeps only the last `columns`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.covariance import compress, covariance_root
from .._linalg.matrices import epsilon, identity_like, product, row_dots, symmetric
from .._model.statespace import StateSpace, derived
from .._model.varying import Changes, as_matrices
from .._runtime.kernel import kernel
from .._runtime.records import record
from .schedule import schedule
from .step import Gains, Transition, condition_roots
from .stepwise import Belief, advance_mean, advance_means, transitions
from .targets import Targets, of_targets, target_covariance, target_variances


@record
class SmootherResult:
    """The states or the targets at each step, given the whole log."""

    mean: Float[Array, "T q"]
    var: Float[Array, "T q"]
    cov: Float[Array, "T q q"] | None  # with full_cov=True


class Smoothing(NamedTuple):
    model: StateSpace
    targets: Targets
    prior: Belief
    floor: Float[Array, " n"]


class Readings(NamedTuple):
    seen: Bool[Array, "*chunks T p"]
    signals: Float[Array, "*chunks T p+m"]  # [y, u], with zero for a missing reading
    changes: Changes


class Evidence(NamedTuple):
    """The gradient and curvature of the later readings' log density, in the predicted mean."""

    score: Float[Array, " n"]
    information: Float[Array, "n n"]


class Adjoint(NamedTuple):
    """The adjoint recursion (de Jong, 1989)."""

    problem: Smoothing

    def start(self) -> Belief:
        return self.problem.prior

    def end(self) -> Evidence:
        A = self.problem.model.A
        return Evidence(*jax.device_put((np.zeros(len(A), A.dtype), np.zeros(A.shape, A.dtype))))

    def forward(self, belief: Belief, chunk: Readings) -> tuple[Belief, tuple]:
        model, p = self.problem.model, self.problem.model.n_outputs
        changes = as_matrices(model, chunk.changes)
        transition = transitions(model, changes)
        plan = schedule(transition, belief.cov, chunk.seen, jnp.array(0), self.problem.floor)
        gains = plan.steps.gains
        x, update = advance_means(model, changes, gains, belief.mean, chunk.signals)
        sensors = gains.whitener @ transition.F[..., :p, :]
        loop = transition.F[..., p:, :] - gains.predictor @ sensors
        return Belief(x[-1], plan.last), (plan.steps, update, sensors, loop)

    def backward(self, later: Evidence, kept: tuple, columns: int) -> tuple[Evidence, tuple]:
        (score, information), (step, update, sensors, loop) = later, kept
        P, L = step.predicted_cov, self.problem.targets
        with_next = product(of_targets(L, P), loop.T)  # cov(targets, x[k+1])
        learnt = product(with_next, information)
        mean = of_targets(L, update.filtered_mean(step.gains)) + row_dots(with_next, score)
        var = target_variances(L, step) - row_dots(learnt, with_next)
        cov = None
        if columns:
            cov = symmetric(target_covariance(L, step.cov) - learnt @ with_next.T)[:, -columns:]

        terms = jnp.diag(P) if L is None else (abs(L) @ jnp.sqrt(abs(jnp.diag(P)))) ** 2
        terms += row_dots(abs(with_next), jnp.sqrt(abs(jnp.diag(information)))) ** 2
        accurate = var + self.problem.floor.min(initial=0) >= epsilon(P) ** (1 / 3) * terms

        score = row_dots(sensors.T, update.white) + row_dots(loop.T, score)
        information = product(sensors.T, sensors) + product(loop.T, product(information, loop))
        result = SmootherResult(mean, var, cov)
        return Evidence(score, symmetric(information)), (result, accurate.all())


class Gaussian(NamedTuple):
    mean: Float[Array, " n"]
    root: Float[Array, "n n"]  # of the covariance


class SquareRoots(NamedTuple):
    """With x = mean + root ξ, each step rotates (ξ, noise) into (innovation, next ξ, the rest).

    The way back undoes those rotations to find the distribution of ξ, and never subtracts a
    variance.
    """

    problem: Smoothing
    prior_root: Float[Array, "n n"]
    noise_root: Float[Array, "p+n p+n"]

    @staticmethod
    def of(problem: Smoothing) -> "SquareRoots":
        return SquareRoots(problem, *_roots(problem))

    def start(self) -> Gaussian:
        return Gaussian(self.problem.prior.mean, self.prior_root)

    def end(self) -> Gaussian:
        n, dtype = len(self.prior_root), self.prior_root.dtype
        return Gaussian(*jax.device_put((np.zeros(n, dtype), np.eye(n, dtype=dtype))))

    def forward(self, predicted: Gaussian, chunk: Readings) -> tuple[Gaussian, tuple]:
        changes = as_matrices(self.problem.model, chunk.changes)
        return jax.lax.scan(self._step, predicted, chunk._replace(changes=changes))

    def _step(self, predicted: Gaussian, now: Readings) -> tuple[Gaussian, tuple]:
        (x, root), model = predicted, derived(self.problem.model, **now.changes)
        F, noise = Transition.of(model)
        noise_root = covariance_root(noise) if now.changes else self.noise_root
        following, stacked, unit = condition_roots(
            F, noise_root, root, identity_like(root), now.seen
        )
        gains, (basis, triangle) = Gains.unstack(stacked), jnp.linalg.qr(following.T)
        next_x, update = advance_mean(model, gains, x, now.signals)
        onto_next = unit @ basis
        rest = unit - onto_next @ basis.T
        learnt = gains.filter @ update.white
        return Gaussian(next_x, triangle.T), (predicted, learnt, onto_next, rest)

    def backward(self, later: Gaussian, kept: tuple, columns: int) -> tuple[Gaussian, tuple]:
        ((x, root), learnt, onto_next, rest), L = kept, self.problem.targets
        xi = Gaussian(
            learnt + onto_next @ later.mean, compress(jnp.hstack([onto_next @ later.root, rest]))
        )
        mean, spread = of_targets(L, x + root @ xi.mean), of_targets(L, root) @ xi.root
        cov = spread @ spread[-columns:].T if columns else None
        return xi, (SmootherResult(mean, row_dots(spread, spread), cov), jnp.array(True))


@kernel(optimise=False)
def _roots(problem: Smoothing) -> tuple[Float[Array, "n n"], Float[Array, "p+n p+n"]]:
    return problem.prior.cov.any_root(), covariance_root(Transition.of(problem.model).noise)


Form = Adjoint | SquareRoots
