"""The negative log-likelihood of some records, as a function of one flat vector."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._condense.filters import log_likelihood
from .._jax.kernel import kernel
from .._jax.tracing import is_concrete
from .._model.arguments import unmasked
from .._model.labelled import log_by_name
from .._model.statespace import StateSpace
from .._model.varying import TimeVarying, checked_run, constant_part


class Objective(NamedTuple):
    """`build` is a pytree, so that new data or a new start compile nothing."""

    build: Callable[[Float[Array, " k"]], StateSpace | TimeVarying]
    y: Float[Array, "records T p"]
    u: Float[Array, "records T m"]

    def cost(self, theta: Float[Array, " k"]) -> Float[Array, ""]:
        model = self.build(theta)
        if len(self.y) == 1:
            return -log_likelihood(model, self.y[0], self.u[0])
        return -jax.lax.map(lambda log: log_likelihood(model, *log), (self.y, self.u)).sum()


class Point(NamedTuple):
    theta: Float[Array, " k"]
    cost: Float[Array, ""]  # infinite where the model is not valid
    gradient: Float[Array, " k"]


@kernel()
def evaluate(objective: Objective, theta: Float[Array, " k"]) -> Point:
    cost, gradient = jax.value_and_grad(objective.cost)(theta)
    valid = jnp.isfinite(cost) & jnp.isfinite(gradient).all()
    return Point(theta, jnp.where(valid, cost, jnp.inf).astype(theta.dtype), gradient)


def evaluate_each(objective: Objective, thetas: Float[Array, "points k"]) -> Point:
    """One at a time: under `vmap`, the slowest to settle would hold back the rest."""
    if not is_concrete((objective, thetas)):
        return jax.lax.map(lambda theta: evaluate(objective, theta), thetas)
    points = [evaluate(objective, theta) for theta in np.asarray(thetas)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *points)


def as_records(model: StateSpace | TimeVarying, y: Any, u: Any) -> tuple[Any, Any]:
    """One record or several, stacked. Short ones are padded with missing readings."""
    p = constant_part(model).n_outputs
    y = list(y) if isinstance(y, Sequence) else y
    listed = isinstance(y, list) and len(y) > 0
    first = np.shape(unmasked(y[0])) if listed else np.shape(y)[1:]
    if not (len(first) == 2 or (listed and p == 1 and first[:1] > (1,))):
        y, u = [y], [u]
    elif u is None:
        u = [None] * len(y)
    if len(u) != len(y):
        raise ValueError(f"y has {len(y)} records, so u needs {len(y)} too; it has {len(u)}.")
    logs = [log_by_name(constant_part(model), *log) for log in zip(y, u, strict=True)]
    logs = [checked_run(model, inputs, y=readings)[2:] for readings, inputs in logs]
    xp, longest = np if is_concrete(logs) else jnp, max(len(log[0]) for log in logs)
    y, u = (
        xp.stack([xp.pad(a, ((0, longest - len(a)), (0, 0)), constant_values=fill) for a in series])
        for series, fill in zip(zip(*logs, strict=True), (np.nan, 0), strict=True)
    )
    if xp is np and np.isnan(y).all():
        raise ValueError("Every reading is missing, so there is nothing to fit.")
    return jax.device_put((y, u))
