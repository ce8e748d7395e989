"""Sparse models whose states are in units 1e30 apart, against the same models in natural units."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

import jredkf as jk


def sparse_dynamics(rng, n):
    return rng.normal(size=(n, n)) * ((rng.random((n, n)) < 0.2) + np.eye(n))


@pytest.mark.parametrize("continuous", [False, True])
def test_riccati(continuous):
    """The listed seeds have an input without effect, or a wrong root with a tiny residual."""
    seeds = *range(400), 757, 946, 1064, 1368, 1424, 1445, 2585
    assert sum(solves_in_far_units(continuous, seed) for seed in seeds) > 250


def solves_in_far_units(continuous, seed):
    """False if SciPy finds no sound solution to compare with."""
    rng = np.random.default_rng(seed)
    A = 0.7 * sparse_dynamics(rng, 4)
    B, Q = rng.normal(size=(4, 2)) * (rng.random((4, 2)) < 0.7), np.diag(rng.random(4) < 0.7) * 1.0
    try:
        X = (la.solve_continuous_are if continuous else la.solve_discrete_are)(A, B, Q, np.eye(2))
    except la.LinAlgError:
        return False
    poles = la.eigvals(
        A - B @ (B.T @ X if continuous else la.solve(np.eye(2) + B.T @ X @ B, B.T @ X @ A))
    )
    if not ((poles.real if continuous else abs(poles) - 1).max() < -0.01 and X.max() < 1e4):
        return False
    s, u = (10.0 ** rng.choice([-15, 0, 15], k) for k in (4, 2))
    scaled = A * s / s[:, None], B * u / s[:, None], Q * np.outer(s, s), np.diag(u**2)
    found = jk.solve_riccati(*scaled, continuous=continuous) / np.outer(s, s)
    assert_allclose(found, X, atol=1e-8 * (1 + X.max()))
    return True


def markov_parameters(A, B, C):
    """They fix the response, and their products are accurate in any units."""
    return [C @ np.linalg.matrix_power(A, k) @ B for k in range(12)]


@pytest.mark.parametrize(
    "shorten, seed",
    [(jk.minimal, 251), (jk.minimal, 3), (lambda model: jk.reduce(model, tol=1e-9).model, 145)],
)
def test_states_with_ports_of_their_own_keep_their_links_to_the_rest(shorten, seed):
    rng = np.random.default_rng(seed)
    A = 0.6 * sparse_dynamics(rng, 6)
    B, C = (rng.normal(size=shape) * (rng.random(shape) < 0.5) for shape in [(6, 2), (2, 6)])
    s = 10.0 ** rng.choice([-15, 0, 15], 6)
    small = shorten(jk.StateSpace(A * s / s[:, None], B / s[:, None], C * s, dt=0))
    found = markov_parameters(*map(np.asarray, (small.A, small.B, small.C)))
    assert_allclose(found, markov_parameters(A, B, C), atol=1e-8)
