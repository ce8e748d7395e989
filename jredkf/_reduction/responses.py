"""The response from u to y: at given frequencies, and its H2 and H-infinity norms.

Both norms are infinite for an unstable response. Unstable modes that cancel do not count, so the
distance between an unstable model and its reduction is finite.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .._linalg.balancing import Hankel
from .._linalg.coordinates import Part, well_conditioned
from .._linalg.matrices import largest, nonzero, row_dots
from .._linalg.recurrence import System
from .._linalg.transfer import as_continuous, gain, peak_frequency, transfer
from .._model.statespace import StateSpace
from .._runtime.kernel import kernel
from .._runtime.transforms import all_finite, redone
from .minimal import default_tolerance, loses_response, subspaces
from .parts import Parts
from .projection import Bases, projection


@kernel()
def response_at(
    model: StateSpace, w: Float[Array, " w"]
) -> tuple[Complex[Array, "w p m"], Bool[Array, ""]]:
    A, lift, project = well_conditioned(model.A, model.dt == 0, (model.B, model.C))
    system = System(A, project @ model.B, model.C @ lift, model.D)
    response = transfer(system, jnp.exp(1j * w * model.dt) if model.dt else 1j * w)
    return response, all_finite(response)


@kernel()
def h2_of_parts(model: StateSpace, parts: Parts, balanced: Hankel) -> Float[Array, ""]:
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
def hinf_of_parts(model: StateSpace, parts: Parts, balanced: Hankel, size: int) -> Float[Array, ""]:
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
