import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from oracles import assert_lowers_for_cuda, matrices, seeds, slope
from plants import random_plant, second_difference

import jredkf as jk


def test_defaults_and_short_forms():
    model = jk.StateSpace(np.eye(2, dtype=int), None, [1, 0], Q=2, R=[3], P0=[4, 5])
    assert (model.B.shape, model.D.shape, model.A.dtype) == ((2, 0), (1, 0), np.float64)
    assert_array_equal(model.Q, 2 * np.eye(2))
    assert_array_equal(model.P0, np.diag([4, 5]))
    assert_array_equal(model.G, np.eye(2))
    assert not model.S.any() and not model.x0.any() and model.dt == 1


def test_sparse_and_unsigned_matrices_become_floats():
    model = jk.StateSpace(scipy.sparse.eye(2), [1, 2], np.array([[200, 0]], np.uint8))
    assert_array_equal((model - model).C, [[200, 0, -200, 0]])


def test_a_model_is_immutable_and_detached_from_the_callers_arrays():
    A = np.eye(64)
    model = jk.StateSpace(A, None, A)
    A[0, 0] = 7
    assert model.A[0, 0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.A = A


def test_replace_lets_defaults_follow_new_sizes():
    model = jk.StateSpace(np.eye(3), np.ones(3), np.eye(3), Q=1, R=1, dt=0.5)
    fewer = model.replace(C=[[1, 0, 0]], R=2)
    assert (fewer.D.shape, fewer.S.shape, fewer.dt, model.n_outputs) == ((1, 1), (3, 1), 0.5, 3)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"A": np.ones((5, 4))}, r"A has shape \(5, 4\) but needs \(5, 5\)"),
        ({"B": np.ones((2, 5))}, r"B has shape \(2, 5\) but needs \(5, m\)"),
        ({"C": np.ones((5, 3))}, r"C has shape \(5, 3\) but needs \(p, 5\)"),
        ({"D": 1.0}, r"D has shape \(\) but needs \(3, 2\)"),
        ({"Q": np.ones(4)}, r"Q has shape \(4,\) but needs \(5, 5\)"),
        ({"x0": np.ones(4)}, r"x0 has shape \(4,\) but needs \(5,\)"),
        ({"A": np.full((5, 5), np.nan)}, "A is not finite"),
        ({"A": np.eye(5) * 1j}, "complex"),
        ({"C": [[1, 2], [3]]}, "rectangular"),
        ({"R": [1e6, 1, -1e-12]}, "R is not positive semidefinite"),
        ({"R": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "R is not positive semidefinite"),
        ({"R": [[0, 0.1, 0], [0.1, 1, 0], [0, 0, 1]]}, "R is not positive semidefinite"),
        ({"P0": np.triu(np.ones((5, 5)))}, "P0 is not symmetric"),
        ({"S": np.full((5, 3), 9.0)}, "S is too large"),
        ({"dt": -1}, "dt must be"),
    ],
)
def test_bad_models_are_refused_with_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        jk.StateSpace(**random_plant(0) | change)


@given(seeds)
def test_singular_covariances_pass_in_any_units(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(5, 2)) * 10 ** rng.uniform(-8, 8, (5, 1))
    assert_allclose(jk.StateSpace(np.eye(5), None, np.ones(5), Q=root @ root.T).Q, root @ root.T)


def test_float64_cut_to_float32_warns_once_and_import_changes_nothing():
    program = (
        "import warnings; warnings.simplefilter('always')\n"
        "import jax, numpy as np, jredkf as jk\n"
        "models = [jk.StateSpace(np.eye(2), None, np.eye(2)) for _ in range(2)]\n"
        "assert models[0].A.dtype == np.float32"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("jax_enable_x64") == 1


@given(seeds)
def test_discretize_equals_van_loan_where_that_works(seed):
    model = jk.StateSpace(**random_plant(seed, radius=3) | {"S": None}, dt=0)
    m, found = matrices(model), jk.discretize(model, 0.7)
    blocks = la.expm(0.7 * np.block([[-m.A, m.Q], [0 * m.A, m.A.T]]))
    held = la.expm(0.7 * np.block([[m.A, m.B], [np.zeros((2, 7))]]))
    assert_allclose(np.hstack([found.A, found.B]), held[:5], atol=1e-11)
    assert_allclose(matrices(found).Q, blocks[5:, 5:].T @ blocks[:5, 5:], atol=1e-10)
    assert_array_equal(found.R, model.R)
    assert found.dt == 0.7


@pytest.mark.parametrize("dt", [1e-9, 1e-2, 1e3])
def test_discretize_a_stiff_heat_model(dt):
    A = second_difference(200)
    poles, V = la.eigh(A)
    found = jk.discretize(jk.StateSpace(A, np.eye(200), np.eye(200), Q=1, dt=0), dt)
    for actual, modes in [
        (found.B, np.expm1(poles * dt) / poles),
        (found.Q, np.expm1(2 * poles * dt) / poles / 2),
    ]:
        assert_allclose(actual, V * modes @ V.T, atol=1e-10 * modes.max())
    assert_allclose(found.A, V * np.exp(poles * dt) @ V.T, atol=1e-11)


def test_discretize_keeps_a_slow_mode_beside_a_very_fast_one():
    found = jk.discretize(jk.StateSpace(np.diag([-1e-3, -1e14]), None, [1, 1], dt=0), 1.0)
    assert_allclose(found.A[0, 0], np.exp(-1e-3), rtol=1e-15)


def test_discretize_a_double_integrator():
    model = jk.StateSpace([[0, 1], [0, 0]], [0, 1], [1, 0], G=[0, 1], Q=2, R=1, S=0.1, dt=0)
    found = jk.discretize(model, 3.0)
    assert_allclose(np.hstack([found.A, found.B]), [[1, 3, 4.5], [0, 1, 3]], atol=1e-14)
    assert_allclose(found.Q, [[18, 9], [9, 6]], rtol=1e-14)
    assert_allclose(found.S, [[0.15], [0.1]], rtol=1e-14)


def test_discretize_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="already discrete"):
        jk.discretize(jk.StateSpace(1, 1, 1), 0.1)
    with pytest.raises(ValueError, match="overflows"):
        jk.discretize(jk.StateSpace(1, 1, 1, dt=0), 1e4)


def test_discretize_has_gradients():
    def variance(rate):
        return jk.discretize(jk.StateSpace(-rate, 1, 1, Q=1, dt=0), 2.0).Q[0, 0]

    assert_allclose(jax.grad(variance)(3.0), slope(lambda a: -np.expm1(-4 * a) / (2 * a), 3.0))
    assert_lowers_for_cuda(jax.grad(variance), 3.0)


def test_simulated_runs_have_the_models_moments():
    model, u = jk.StateSpace(**random_plant(1)), np.ones((2, 2))
    keys, m = jax.random.split(jax.random.key(0), 200_000), matrices(model)
    x, y = map(np.asarray, jax.vmap(lambda key: jk.simulate(key, model, 2, u))(keys))
    w = x[:, 1] - x[:, 0] @ m.A.T - m.B @ u[0]
    v = y[:, 0] - x[:, 0] @ m.C.T - m.D @ u[0]
    draws = np.hstack([x[:, 0] - m.x0, w, v])
    expected = la.block_diag(m.P0, np.block([[m.Q, m.S], [m.S.T, m.R]]))
    deviations = np.sqrt(np.diag(expected))
    assert (
        abs((draws.T @ draws / len(draws) - expected) / np.outer(deviations, deviations)).max()
        < 0.015
    )
    assert_lowers_for_cuda(lambda key: jk.simulate(key, model, 2, u), keys[0])


def test_simulation_without_noise_is_the_plain_response():
    model = jk.StateSpace(0.5, 1, 2, 3, Q=0, R=0, x0=4, P0=0)
    run = jk.simulate(jax.random.key(0), model, 3, jnp.array([1.0, 0, 0]))
    assert_allclose(np.hstack(run), [[4, 11], [3, 6], [1.5, 3]])
