"""The ordinary model of an equation that has been projected onto a basis."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._model.sparse_arguments import Sparse
from .sparse_equation import SINGULAR_MASS, Equation, Vectors
from .sparse_krylov import Basis

Matrix = Float[np.ndarray, "_ _"]
EPS = np.finfo(float).eps


class Projected(NamedTuple):
    """s' = A s + inject (forces), with s = project (momenta), for the equation's z ≈ right' lift s.

    Forces and momenta are those of an `Equation`, tested against `left`.
    """

    A: Matrix
    inject: Matrix
    project: Matrix
    lift: Matrix
    right: Float[np.ndarray, "width n"]
    left: Float[np.ndarray, "width n"]
    poles: np.ndarray


def projected(equation: Equation, basis: Basis, transposed: bool, discrete: bool) -> Projected:
    """From a basis of the equation, or of its transpose."""
    terms = [term.T if transposed else term for term in basis.terms]
    right, left = (basis.left, basis.right) if transposed else (basis.right, basis.left)
    try:
        if len(terms) == 2:
            inverse = _inverse(terms[1])
            A, inject, project, lift = -inverse @ terms[0], inverse, inverse, np.eye(len(inverse))
        else:
            A, inject, project, lift = _first_order_form(equation, terms, right)
    except np.linalg.LinAlgError:
        raise ValueError(SINGULAR_MASS) from None
    found = Projected(A, inject, project, lift, right, left, np.linalg.eigvals(A))
    return found if basis.is_complete else _without_false_growth(equation, found, discrete)


def _inverse(E: Matrix) -> Matrix:
    """A thousand times round-off is the least that tells a light part from a massless one."""
    scale = np.sqrt(abs(E).sum(axis=0) + abs(E).sum(axis=1))
    if not scale.all() or E.size and np.linalg.cond(E / np.outer(scale, scale)) > 1e-3 / EPS:
        raise np.linalg.LinAlgError
    return np.linalg.inv(E)


def _first_order_form(
    equation: Equation, terms: list[Matrix], right: Vectors
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """The states are the displacements, and the velocities of those that have mass."""
    K, damping, M = terms
    masses, directions = np.linalg.eigh((M + M.T) / 2)
    # The basis has unit energy at the mesh's typical frequency, which sets the scale of a mass.
    heavy = masses > 1e3 * EPS * masses.max()
    moving, light = directions[:, heavy] / np.sqrt(masses[heavy]), directions[:, ~heavy]
    squares, modes = np.linalg.eigh(moving.T @ (K + K.T) @ moving / 2)
    moving, r = moving @ modes, len(squares)
    T = np.hstack([moving, light])
    K, damping, M = (T.T @ term @ T for term in (K, damping, M))
    if equation.polynomial.transposed is equation.polynomial:
        rigid = _rigid_modes(equation.polynomial.terms[0], right, moving)
        K[rigid], K[:, rigid] = 0, 0
        squares[rigid] = 0

    # damping q' + M v' = -K q + force, and q' = v where there is mass.
    w, same = len(T), np.eye(len(T) + r)
    force, heavy_q = same[:w], same[w:]
    light_q = _inverse(damping[r:, r:]) @ (force[r:] - damping[r:, :r] @ heavy_q)
    q = np.vstack([heavy_q, light_q])
    inverse = np.vstack([q, np.linalg.solve(M[:r, :r], force[:r] - damping[:r] @ q)])
    A = inverse @ scipy.linalg.block_diag(-K, np.eye(r))
    project = inverse @ scipy.linalg.block_diag(T.T, np.linalg.solve(M[:r, :r], moving.T))
    # With each displacement times its frequency, a mode is a plain rotation.
    speeds = np.sqrt(abs(squares))
    speeds = np.where(
        speeds > 0, speeds, np.min(speeds[speeds > 0], initial=speeds.max(initial=0) or 1)
    )
    scale = np.concatenate([speeds, np.sqrt(abs(np.diag(K)[r:])), np.ones(r)])
    scale = np.where(scale > 0, scale, 1)[:, None]
    lift = np.hstack([T, np.zeros((w, r))])
    return scale * A / scale.T, scale * project[:, :w], scale * project, lift / scale.T


def _rigid_modes(K: Sparse, right: Vectors, modes: Matrix) -> list[int]:
    """Those of the slowest whose strain energy is no more than the round-off in K.

    Left as they are, such modes would slowly swing or diverge.
    """
    rigid: list[int] = []
    for mode in modes.T:
        shape = mode @ right
        if abs(shape @ (K @ shape)) > 2 * EPS * (abs(shape) @ (abs(K) @ abs(shape))):
            break
        rigid.append(len(rigid))
    return rigid


def _without_false_growth(equation: Equation, model: Projected, discrete: bool) -> Projected:
    """Projecting a model that is not passive can leave unstable poles that the plant lacks.

    Their residuals give them away, and they are mirrored to the stable side. If that changes the
    response, the basis does not stand still, and goes on growing.
    """

    def growth(poles: np.ndarray) -> np.ndarray:
        return abs(1 + poles) - 1 if discrete else poles.real

    noise = 1e3 * EPS * np.linalg.norm(model.A, 1)
    if not (growth(model.poles) > noise).any():
        return model
    poles, left, right = scipy.linalg.eig(model.A, left=True)
    A, terms = model.A.astype(complex), equation.polynomial.terms
    for j in np.flatnonzero(growth(poles) > noise):
        z = model.lift @ right[:, j]
        z = z.real @ model.right + 1j * (z.imag @ model.right)
        forces = [poles[j] ** k * (term @ z) for k, term in enumerate(terms)]
        round_off = 1e3 * EPS * np.linalg.norm(abs(terms[0]) @ abs(z))
        if np.linalg.norm(sum(forces)) > 1e-3 * max(map(np.linalg.norm, forces)) + round_off:
            mirrored = 1 / np.conj(1 + poles[j]) - 1 if discrete else -np.conj(poles[j])
            spectral = np.outer(right[:, j], left[:, j].conj()) / np.vdot(left[:, j], right[:, j])
            A += (mirrored - poles[j]) * spectral
            poles[j] = mirrored
    return model._replace(A=A.real, poles=poles)
