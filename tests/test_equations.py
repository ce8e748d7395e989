import json

import jax
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import assert_lowers_for_cuda, seeds, slope
from plants import outside, random_plant

import jredkf as jk

both_times = pytest.mark.parametrize("continuous", [False, True], ids=["discrete", "continuous"])


def kronecker(A, Q, continuous):
    one = np.eye(len(A))
    operator = (
        -np.kron(A, one) - np.kron(one, A) if continuous else np.kron(one, one) - np.kron(A, A)
    )
    return np.linalg.solve(operator, Q.ravel()).reshape(Q.shape)


def equation(seed, radius=1.5):
    plant = random_plant(seed, radius=radius)
    return plant["A"], plant["C"].T, plant["Q"], plant["R"], plant["S"]


def scipy_riccati(A, B, Q, R, S, continuous):
    return (la.solve_continuous_are if continuous else la.solve_discrete_are)(A, B, Q, R, s=S)


@both_times
@given(seeds, st.sampled_from([0.9, 1.7]), st.booleans())
def test_lyapunov_for_any_matrix_in_any_units(continuous, seed, radius, defective):
    rng = np.random.default_rng(seed)
    A = random_plant(seed, radius=radius)["A"]
    A = (radius * np.eye(5) + np.eye(5, k=1) if defective else A) - continuous * np.eye(5)
    Q, units = rng.normal(size=(5, 5)), 10 ** rng.uniform(-6, 6, 5)
    found = jk.solve_lyapunov(
        A * np.outer(units, 1 / units), Q * np.outer(units, units), continuous
    )
    expected = kronecker(A, Q, continuous)
    assert_allclose(found / np.outer(units, units), expected, atol=1e-9 * abs(expected).max())


@both_times
@given(seeds)
def test_repeated_poles_that_mirror_each_other_are_refused(continuous, seed):
    """Rounding splits them so far that no two computed poles are mirror images."""
    J = np.diag([2, 2, *[-2 if continuous else 0.5] * 2, 0.1]) + np.diag([1, 0, 1, 0], 1)
    T = la.qr(np.random.default_rng(seed).normal(size=(5, 5)))[0]
    with pytest.raises(ValueError, match="no unique solution"):
        jk.solve_lyapunov(T @ J @ T.T, np.eye(5), continuous)


@both_times
@given(seeds, st.sampled_from([(1, 0.5), (2, 0.5)]))
def test_a_singular_lyapunov_equation_is_refused(continuous, seed, poles):
    poles = np.array([*poles, 0.3, 0.2, 0.1])
    T = la.qr(np.random.default_rng(seed).normal(size=(5, 5)))[0]
    with pytest.raises(ValueError, match="no unique solution"):
        jk.solve_lyapunov(T * (np.log(poles) if continuous else poles) @ T.T, 1, continuous)


@both_times
@given(seeds)
def test_riccati_agrees_with_scipy_in_any_units(continuous, seed):
    A, B, Q, R, S = equation(seed)
    x, u = (10 ** np.random.default_rng(seed).uniform(-5, 5, k) for k in (5, 3))
    scaled = (
        A * np.outer(1 / x, x),
        B * np.outer(1 / x, u),
        Q * np.outer(x, x),
        R * np.outer(u, u),
        S * np.outer(x, u),
    )
    expected = scipy_riccati(A, B, Q, R, S, continuous)
    found = jk.solve_riccati(*scaled, continuous=continuous) / np.outer(x, x)
    assert_allclose(found, expected, atol=1e-10 * expected.max())


@both_times
@given(seeds)
def test_riccati_stabilises_modes_that_cost_nothing(continuous, seed):
    A, B, _, R, _ = equation(seed)
    arguments = (A, B, 0 * A, R, 0 * B)
    expected = scipy_riccati(*arguments, continuous)
    assert_allclose(
        jk.solve_riccati(*arguments, continuous), expected, atol=1e-9 * (1 + expected.max())
    )


@given(seeds)
def test_riccati_with_free_inputs(seed):
    A, B, Q, R, S = equation(seed)
    expected = scipy_riccati(A, B, Q, 0 * R, 0 * S, False)
    assert_allclose(jk.solve_riccati(A, B, Q, 0), expected, atol=1e-10 * expected.max())


@both_times
@pytest.mark.parametrize("pole, reach, cost", [(2, 0, 1), (1, 0, 1), (1, 1, 0)])
def test_riccati_says_when_there_is_no_solution(continuous, pole, reach, cost):
    A, B = np.diag([pole, 0.5, 0.4, 0.3, 0.2]) - continuous * np.eye(5), np.ones((5, 3))
    B[0] = reach
    with pytest.raises(ValueError, match="no stabilising solution"):
        jk.solve_riccati(A, B, [cost, 1, 1, 1, 1], 1, continuous=continuous)


@both_times
def test_derivatives_of_both_solvers(continuous):
    start, step = equation(0), equation(1)

    def moved(h):
        return [M + h * dM for M, dM in zip(start, step, strict=True)]

    def ours(h):
        A, B, Q, R, S = moved(h)
        return (
            jk.solve_riccati(A, B, Q, R, S, continuous)[0, 1]
            + jk.solve_lyapunov(A, Q, continuous)[0, 1]
        )

    def theirs(h):
        A, B, Q, R, S = moved(h)
        return scipy_riccati(A, B, Q, R, S, continuous)[0, 1] + kronecker(A, Q, continuous)[0, 1]

    assert_allclose(jax.grad(ours)(0.0), slope(theirs, 0.0), rtol=1e-6)
    assert_lowers_for_cuda(jax.grad(ours), 0.0)


@pytest.mark.parametrize("name", ["darex_1_2", "darex_1_4", "darex_2_5", "carex_2_4", "carex_2_6"])
def test_hard_published_equations(name):
    case = json.loads(outside(f"data/riccati/{name}.json").read_text())
    expected = np.array(case["expected"].get("X_scipy_not_published", case["expected"]["X"]))
    found = jk.solve_riccati(*(case[key] for key in "abqrs"), continuous=case["dt"] == 0)
    assert la.norm(found - expected) <= 1e-8 * la.norm(expected)
