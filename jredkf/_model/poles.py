"""Counting the unstable and marginal modes of a known model. That number sets the core's shapes."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float

from .._linalg.doubling import decays
from .._linalg.matrices import epsilon
from .._linalg.units import rescaled, state_scale
from .._runtime.kernel import kernel
from .._runtime.tracing import is_concrete
from .arguments import as_count, as_level
from .noise import TOO_STIFF
from .statespace import StateSpace

_QUICK_EIGENVALUES = 150  # beyond this size, try to prove stability by squaring first


def unstable_count(
    model: StateSpace, unstable: Any, margin: Any, traced: int = 0, quiet: bool = False
) -> int:
    """The caller's number of unstable modes, or else the poles' own.

    A traced A has no poles to count, and `traced` is assumed.
    """
    margin = None if margin is None else as_level("margin", margin)
    if unstable is not None:
        return as_count("unstable", unstable, 0, model.n_states)
    if not is_concrete(model.A):
        return traced
    found = marginal_poles(model.A, model.dt == 0, margin)
    if found.stable and margin is None and not quiet:
        warnings.warn(
            f"The stable pole {found.stable[-1]:.14g} is so near the boundary, for "
            f"{model.A.dtype}, that it counts as unstable. Pass a smaller margin= to count it "
            f"as stable{', or use float64' * (model.A.dtype != np.float64)}.",
            stacklevel=4,
        )
    return found.modes


def lasting_count(model: StateSpace, pole_error: float = 0) -> int:
    """The modes of a known model that never decay. `unstable_count` takes very slow ones too.

    `pole_error` is how far sampling may have moved an integrator's pole.
    """
    # A model that comes sampled may have been stiff. This allows for 1e5 time constants a step.
    slowest = max(pole_error, epsilon(model.A) ** 0.7) if model.dt else np.inf
    return marginal_poles(model.A, model.dt == 0, None, slowest).modes


def check_order(order: int | None, unstable: int) -> None:
    if order is not None and order < unstable:
        raise ValueError(
            f"order={order} is too low: the model has {unstable} unstable or marginal modes, "
            f"which must all be kept. Ask for {unstable} or more. {TOO_STIFF}"
        )


class Marginal(NamedTuple):
    modes: int  # poles beyond the stability boundary, or within the margin of it
    stable: tuple[complex, ...] = ()  # those of them that are stable beyond round-off


def marginal_poles(
    A: Float[Array, "n n"], continuous: bool, margin: float | None, slowest: float = np.inf
) -> Marginal:
    """Of a known A.

    The default margin spares a pole that is stable beyond the errors in A's entries, if it
    oscillates or decays faster than `slowest`.

    Rounding scatters a repeated pole, some of it to the stable side. So poles are added until
    the next gap is one that a perturbation of round-off size could not close.
    """
    eps, large, by_default = epsilon(A), len(A) > _QUICK_EIGENVALUES, margin is None
    if margin is None and not continuous:
        margin = eps**0.5
    if large and margin is not None and margin < 1:
        stable = _is_plainly_stable(A, continuous, margin)
        if is_concrete(stable) and stable:
            return Marginal(0)
    with np.errstate(invalid="ignore"):  # SciPy casts large scales to integers that it never uses
        M, _ = scipy.linalg.matrix_balance(np.asarray(A), permute=False)
    poles, size = np.linalg.eigvals(M.astype(float)), np.linalg.norm(M, 1) if len(M) else 0
    growth = poles.real if continuous else abs(poles) - 1
    poles, growth = poles[np.argsort(-growth)], -np.sort(-growth)
    count = int(np.sum(growth >= -(eps ** (2 / 3) * size if margin is None else margin)))
    if by_default:
        # Below this, the solvers' own rounding could move a pole across the boundary.
        least = (4 if continuous else 32) * eps * size
        spared = (growth < -least) & ((abs(poles.imag) > -growth) | (growth < -slowest))
        if count and spared[count - 1]:
            spared &= growth < -(eps**0.5) * _sensitivities(M, poles, continuous)
        while count and spared[count - 1]:
            count -= 1

    def could_lie_at(level: float, pole: complex) -> bool:
        point = level + 1j * pole.imag if continuous else (1 + level) * np.exp(1j * np.angle(pole))
        return bool(scipy.linalg.svdvals(M - point * np.eye(len(M)))[-1] <= 8 * eps * size)

    reach = eps**0.125 * (size if continuous else 1)

    def to_next_gap(count: int) -> int:
        while 0 < count < len(M) and growth[count] > -reach:
            if not could_lie_at((growth[count - 1] + growth[count]) / 2, poles[count]):
                break
            count += 1
        return count

    doubtful = count
    while doubtful and growth[doubtful - 1] < 0 and not could_lie_at(0, poles[doubtful - 1]):
        doubtful -= 1
    return Marginal(to_next_gap(count), tuple(poles[to_next_gap(doubtful) : count]))


def _sensitivities(
    A: Float[np.ndarray, "n n"], poles: Complex[np.ndarray, " n"], continuous: bool
) -> Float[np.ndarray, " n"]:
    """How far each pole moves per relative error in the entries of A, or if discrete of A - I."""
    found, left, right = scipy.linalg.eig(A.astype(float), left=True)
    change = abs(A - np.eye(len(A)) * (not continuous))
    with np.errstate(divide="ignore", invalid="ignore"):  # a defective pole
        each = np.sum(abs(left) * (change @ abs(right)), 0) / abs(np.sum(left.conj() * right, 0))
    return each[abs(poles[:, None] - found).argmin(axis=1)]


@kernel("continuous")
def _is_plainly_stable(A: Float[Array, "n n"], continuous: bool, margin: float) -> Array:
    """False also if A is too far from normal to be squared."""
    return decays(rescaled(A, state_scale(A, continuous=continuous)), continuous, margin)
