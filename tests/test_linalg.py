import jax
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import seeds
from plants import random_plant
from scipy.signal import dlsim

from jredkf._linalg.covariance import covariance_factor
from jredkf._linalg.doubling import powers_vanish
from jredkf._linalg.gramian import gramian
from jredkf._linalg.recurrence import System, blocked_system, respond

root_of = jax.jit(covariance_factor)
gramian_of = jax.jit(gramian)


@given(seeds, st.integers(0, 6))
def test_a_root_holds_at_any_rank_and_in_any_units(seed, rank):
    rng = np.random.default_rng(seed)
    units, mix = 10 ** rng.uniform(-9, 9, (6, 1)), rng.normal(size=(6, rank))
    root = root_of(units * mix @ (units * mix).T) / units
    assert_allclose(root @ root.T, mix @ mix.T, atol=1e-12)


def test_a_root_is_not_spoilt_by_a_row_of_round_off():
    M = np.array([[1e-40, 1e-17, -1e-17], [1e-17, 1, 0.9], [-1e-17, 0.9, 1]])
    assert_allclose(root_of(M) @ root_of(M).T, M, atol=1e-15)


@given(seeds, st.sampled_from([0.0, 0.5, 0.99999]))
def test_the_gramians_root_solves_the_lyapunov_equation(seed, radius):
    plant = random_plant(seed, radius=radius)
    root = gramian_of(plant["A"], plant["B"]).factor
    expected = la.solve_discrete_lyapunov(plant["A"], plant["B"] @ plant["B"].T)
    assert_allclose(root @ root.T, expected, atol=1e-8 * expected.max())


def test_an_unstable_gramian_is_nan():
    assert np.isnan(gramian_of(np.eye(5), np.ones((5, 2))).factor).all()


@pytest.mark.parametrize("rank", [7, 300])
def test_a_large_root_holds_too(rank):
    rng = np.random.default_rng(0)
    mix = 10 ** rng.uniform(-6, 6, (300, 1)) * rng.normal(size=(300, rank))
    root, scale = np.asarray(root_of(mix @ mix.T)), la.norm(mix, axis=1)
    assert_allclose((root @ root.T - mix @ mix.T) / np.outer(scale, scale), 0, atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 4, 4), (1, 64, 64), (300, 4, 4)])
@pytest.mark.representative
def test_powers_that_overflow_do_not_pass_for_zero(shape):
    A = np.broadcast_to(0.5 * np.eye(shape[1]), shape).copy()
    A[0, 0, 0] = 1.01
    assert jax.vmap(powers_vanish)(A).tolist() == [False] + [True] * (len(A) - 1)


def test_blocks_give_the_plain_response():
    plant, w = random_plant(0), np.random.default_rng(0).normal(size=(24, 2))
    system = System(*(plant[name] for name in "ABCD"))
    found = jax.jit(lambda system: respond(blocked_system(system, 8), plant["x0"], w))(system)
    assert_allclose(found[1][0], dlsim((*system, 1), w, x0=plant["x0"])[1], atol=1e-12)
