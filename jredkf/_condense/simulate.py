"""One random run, as users call it: of a sparse model too."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._model import simulate as dense
from .._model.arguments import as_count
from .._model.checks import as_inputs, check_sampled
from .._model.labelled import inputs_by_name
from .._model.simulate import Simulation
from .._model.sparse import SparseStateSpace, as_sparse_targets
from .._model.statespace import StateSpace
from .._model.varying import TimeVarying, constant_part
from .stand_in import stand_in


def simulate(
    key: PRNGKeyArray, model: StateSpace | SparseStateSpace | TimeVarying, steps: int, u: Any = None
) -> Simulation:
    """Draw x[0] from the prior, then run a discrete model with its noise for `steps` steps.

    Without `u`, the inputs are zero. A sparse model runs on its projection for the whole field.
    """
    u = inputs_by_name(constant_part(model), u)
    if not isinstance(model, SparseStateSpace):
        return dense.simulate(key, model, steps, u)
    check_sampled(model)
    steps = as_count("steps", steps, 1)
    small = stand_in(model, as_sparse_targets(model, None))
    states, y = dense.simulate(key, small.model, steps, u)
    x = jnp.matmul(states, small.targets.T, precision="highest")
    if u is not None and small.feedthrough.any():
        x += jnp.matmul(as_inputs(small.model, u, steps), small.feedthrough.T, precision="highest")
    return Simulation(x, y)
