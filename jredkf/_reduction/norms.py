"""The H2 and H-infinity norms of the response from u to y.

Both are infinite for an unstable response. Unstable modes that cancel do not count, so the
distance between an unstable model and its reduction is finite.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.balancing import Hankel
from .._linalg.coordinates import Part
from .._linalg.matrices import largest, nonzero, row_dots
from .._linalg.recurrence import System
from .._linalg.spectrum import marginal_poles
from .._linalg.transfer import as_continuous, gain, peak_frequency, transfer
from .._model.checks import check_model
from .._model.statespace import StateSpace, derived
from .._runtime.kernel import kernel
from .._runtime.tracing import is_concrete
from .._runtime.transforms import redone
from .hankel import balanced_parts
from .minimal import default_tolerance, loses_response, subspaces, without_disconnected
from .parts import Parts
from .projection import Bases, projection


def h2_norm(
    model: StateSpace, *, unstable: int | None = None, margin: float | None = None
) -> Float[Array, ""]:
    """The root of the impulse response's energy. Infinite in continuous time unless D = 0."""
    return _norm(_h2_norm, model, unstable, margin)


def hinf_norm(
    model: StateSpace, *, unstable: int | None = None, margin: float | None = None
) -> Float[Array, ""]:
    """The greatest gain at any frequency, found by level sets rather than on a grid."""
    return _norm(_hinf_of_parts, model, unstable, margin)


def _norm(
    of_parts: Callable[[StateSpace, Parts, Hankel], Array], model: Any, unstable: Any, margin: Any
) -> Float[Array, ""]:
    """An infinite norm of a known model gets a second look.

    A pole within the default margin may be stable all the same, or hidden among others that
    nothing connects.
    """
    check_model(model)
    model = derived(model, Q=None, R=None, P0=None)
    norm = of_parts(model, *balanced_parts(model, unstable, margin, quiet=True))
    if unstable is not None or margin is not None or not is_concrete(model.A):
        return norm
    if is_concrete(norm):
        if np.isfinite(norm):
            return norm
        model = without_disconnected(model)
    found = marginal_poles(model.A, model.dt == 0, None)
    if not (found.stable or is_concrete(norm)):
        return norm
    closer = of_parts(model, *balanced_parts(model, found.modes - len(found.stable), None))
    return jnp.where(jnp.isinf(norm), closer, norm)


def _hinf_of_parts(model: StateSpace, parts: Parts, balanced: Hankel) -> Float[Array, ""]:
    size = len(balanced.values)
    if is_concrete(balanced):  # the search can leave out what is below round-off
        size = min(
            balanced.right.shape[1], 32 * (int(np.sum(np.asarray(balanced.significant))) // 32 + 1)
        )
    return _hinf_norm(model, parts, balanced, size)


@kernel()
def _h2_norm(model: StateSpace, parts: Parts, balanced: Hankel) -> Float[Array, ""]:
    C = model.C @ parts.stable.lift
    # The factor gives the value, free of cancellation. The Gramian gives the derivative.
    dense = row_dots(C @ balanced.P, C).sum()
    energy = jax.lax.stop_gradient(jnp.sum((C @ balanced.right) ** 2)) + (
        dense - jax.lax.stop_gradient(dense)
    )
    energy += jnp.sum(model.D**2)
    norm = jnp.sqrt(nonzero(energy)) * (energy != 0)
    return jnp.where(
        _diverges(model, parts) | (model.D.any() & (model.dt == 0)), jnp.inf + norm, norm
    )


@kernel("size")
def _hinf_norm(model: StateSpace, parts: Parts, balanced: Hankel, size: int) -> Float[Array, ""]:
    def system(part: Part) -> System:
        return System(part.A, part.project @ model.B, model.C @ part.lift, model.D)

    norm, stable = gain(model.D) + 0 * balanced.values.sum(), parts.stable
    if size and model.D.size:
        alone = Parts(Part(stable.A[:0, :0], stable.lift[:, :0], stable.project[:0]), stable)
        via = projection(
            alone, Bases.of(jax.lax.stop_gradient(balanced), size, size), False, model.dt == 0
        )
        searched = jax.lax.stop_gradient(system(Part(via.A, via.lift, via.project)))
        w = peak_frequency(as_continuous(searched) if model.dt else searched)
        # At a maximum, the derivative is the one at a fixed frequency.
        points = jnp.array([jnp.exp(2j * jnp.arctan(w)), -1] if model.dt else [1j * w])
        norm = jnp.maximum(norm, largest(gain(transfer(system(stable), points))))
    return jnp.where(_diverges(model, parts), jnp.inf + norm, norm)


def _diverges(model: StateSpace, parts: Parts) -> Bool[Array, ""]:
    """Whether an unstable mode shows in the response."""
    if not len(parts.unstable.A):
        return jnp.array(False)
    tol = jnp.asarray(default_tolerance(model), model.A.dtype)
    model, parts = jax.lax.stop_gradient((model, parts))
    coupled = subspaces(model, parts, tol)[0].overlap(tol)[0] > 0
    # Beside a fast mode, a slow one looks weakly coupled however much it matters.
    return redone(~coupled, lambda: loses_response(model, parts.stable, model.n_states), coupled)
