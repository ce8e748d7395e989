import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import assert_lowers_for_cuda, balanced, response, seeds, slope
from plants import in_basis, in_units, mixed_plant, outside, rod
from scipy.optimize import minimize_scalar

import jredkf as jk

W = np.array([0.01, 0.3, 2.5, 6.0])
TRIPLE = np.eye(3) + np.eye(3, k=1)
UNSTABLE = [TRIPLE, np.diag([1, -1, 1.5]), la.block_diag(1, [[0.6, 0.8], [-0.8, 0.6]]), np.eye(3)]
both_times = pytest.mark.parametrize("continuous", [False, True], ids=["discrete", "continuous"])
methods = st.sampled_from(["truncation", "spa"])


def stable(seed, continuous=False):
    return jk.StateSpace(**mixed_plant(seed, continuous=continuous))


def assert_same_response(found, expected, tol=1e-9):
    expected = response(expected, W)
    for ours, theirs in zip(response(found, W), expected, strict=True):
        assert_allclose(ours, theirs, atol=tol * abs(theirs).max())


@given(seeds)
@pytest.mark.representative
def test_gramians_and_balancing_agree_with_dense_formulas(seed):
    model = stable(seed)
    A, B, C = map(np.asarray, (model.A, model.B, model.C))
    values, (P, Q) = balanced(A, B, C)[2], jk.gramians(model)
    assert_allclose(P, A @ P @ A.T + B @ B.T, atol=1e-10)
    assert_allclose(Q, A.T @ Q @ A + C.T @ C, atol=1e-10)
    assert_allclose(jk.hankel_singular_values(model), values, atol=1e-9)
    for gramian in jk.gramians(jk.balance(model)):
        assert_allclose(gramian, np.diag(values), atol=1e-9)


@both_times
@given(seeds, methods)
def test_the_error_lies_between_the_next_value_and_the_bound(continuous, seed, method):
    model = stable(seed, continuous)
    found = jk.reduce(model, 4, method=method)
    assert found.hsv[4] <= jk.hinf_norm(model - found.model) <= found.error_bound
    assert_allclose(found.project @ found.lift, np.eye(4), atol=1e-10)
    assert found.model.dt == model.dt


@both_times
@given(seeds)
def test_spa_keeps_the_dc_gain_of_inputs_and_noise(continuous, seed):
    def dc_noise(model):
        through = np.hstack([response(model.replace(B=model.G, D=None), [0])[0].real, np.eye(3)])
        return through @ np.block([[model.Q, model.S], [model.S.T, model.R]]) @ through.T

    model = stable(seed, continuous)
    small = jk.reduce(model, 4, method="spa").model
    assert_allclose(response(small, [0]), response(model, [0]), atol=1e-9)
    assert_allclose(dc_noise(small), dc_noise(model), rtol=1e-8)


@both_times
@given(seeds, st.sampled_from([(), TRIPLE]))
def test_a_change_of_basis_and_units_changes_nothing(continuous, seed, unstable):
    plant, rng = mixed_plant(seed, unstable, continuous), np.random.default_rng(seed)
    moved = in_units(
        in_basis(plant, np.eye(8) + rng.normal(size=(8, 8)) / 6), 10 ** rng.uniform(-8, 8, 8)
    )
    found, expected = (jk.reduce(jk.StateSpace(**p), 4) for p in (moved, plant))
    assert_allclose(found.hsv, expected.hsv, atol=1e-8 * expected.hsv[0])
    assert_same_response(found.model, expected.model, 1e-6)


@both_times
@given(seeds, st.sampled_from(UNSTABLE))
def test_the_parts_of_a_split_add_up_to_the_model(continuous, seed, unstable):
    unstable = abs(unstable) if continuous and np.trace(unstable) == 1.5 else unstable
    if continuous and unstable[1, 2] == 0.8:
        unstable = la.block_diag(1, [[1, 2], [-2, 1]])  # an undamped oscillation
    model = jk.StateSpace(**mixed_plant(seed, unstable, continuous))
    calm, wild = jk.split_unstable(model)
    assert (calm.n_states, wild.n_states) == (5, 3)
    assert_allclose(
        np.poly(np.asarray(wild.A)), np.poly(unstable - continuous * np.eye(3)), atol=1e-10
    )
    assert_same_response(calm + wild, model, 1e-7)


def test_either_part_may_be_empty():
    for pole, sizes in [(0.5, (1, 0)), (2.0, (0, 1))]:
        model = jk.StateSpace(pole, 1, 1, 3)
        parts = jk.split_unstable(model)
        assert tuple(part.n_states for part in parts) == sizes
        assert_same_response(parts[0] + parts[1], model)
        assert_same_response(jk.reduce(model, 1).model, model)
    assert jk.hinf_norm(parts[0]) == 3 and jk.hinf_norm(model) == np.inf


def test_the_margin_can_be_set():
    model = jk.StateSpace(**mixed_plant(0, 0.999 * np.eye(3)))
    assert len(jk.hankel_singular_values(model)) == 8
    assert len(jk.hankel_singular_values(model, margin=0.01)) == 5
    with pytest.warns(UserWarning, match="counts as unstable"):
        jk.hankel_singular_values(jk.StateSpace(**mixed_plant(0, (1 - 1e-9) * np.eye(3))))


@both_times
@given(seeds, st.sampled_from(["input", "output"]), st.sampled_from([1.0, 1.4, 0.5]))
def test_redundant_states_are_found_in_either_part(continuous, seed, side, pole):
    plant, rng = (
        mixed_plant(seed, TRIPLE[: 2 + (pole < 1), : 2 + (pole < 1)], continuous, n=7),
        np.random.default_rng(seed),
    )
    A = np.block([[plant["A"], rng.normal(size=(7, 1))], [np.zeros((1, 7)), pole - continuous]])
    B, C = np.vstack([plant["B"], np.zeros(2)]), rng.normal(size=(3, 8))
    if side == "output":
        A, B, C = A.T, C.T[:, :2], np.vstack([B.T, B.T[0]])
    padded = mixed_plant(seed) | in_basis(
        {"A": A, "B": B, "C": C}, la.qr(rng.normal(size=(8, 8)))[0]
    )
    model = jk.StateSpace(**padded | {"dt": plant["dt"]})
    found = jk.properties(model)
    assert (found.controllable, found.observable, found.minimal_order) == (
        side == "output",
        side == "input",
        7,
    )
    assert_same_response(jk.minimal(model), model, 1e-6)


@pytest.mark.parametrize(
    "poles", [-np.arange(1.0, 21), -np.logspace(-5, 5, 20)], ids=["close", "stiff"]
)
def test_distinct_modes_are_minimal_where_a_krylov_matrix_says_not(poles):
    model = jk.StateSpace(np.diag(poles), np.ones(20), np.ones(20), dt=0)
    assert jk.properties(model, margin=0).minimal_order == 20


@pytest.mark.parametrize("method", ["truncation", "spa"])
def test_an_order_above_the_minimal_one_gives_the_same_response(method):
    half = jk.StateSpace(**mixed_plant(0, n=4))
    model = stable(0).replace(**{name: getattr(half + half, name) for name in "ABCD"})
    found = jk.reduction_sweep(model, [4, 6, 8], method=method)
    for reduction, order in zip(found, [4, 6, 8], strict=True):
        assert reduction.model.n_states == order and reduction.error_bound < 1e-12
        assert max(abs(la.eigvals(reduction.model.A))) < 1
        assert_same_response(reduction.model, model)
    assert_same_response(
        jk.reduction_sweep(stable(1), [4, 6, 8], method=method)[0].model,
        jk.reduce(stable(1), 4, method=method).model,
    )


def test_a_tolerance_takes_the_smallest_order():
    model = jk.StateSpace(**mixed_plant(0, TRIPLE))
    bound = float(jk.reduce(model, 4).error_bound)
    assert [jk.reduce(model, tol=bound * share).model.n_states for share in (1.001, 0.999)] == [
        4,
        5,
    ]


def test_too_low_an_order_gives_the_number_of_unstable_modes():
    with pytest.raises(ValueError, match="has 3 unstable"):
        jk.reduce(jk.StateSpace(**mixed_plant(0, TRIPLE)), 2)


@both_times
@given(seeds)
def test_response_and_norms_agree_with_brute_force(continuous, seed):
    model = stable(seed, continuous)
    assert_allclose(jk.frequency_response(model, W), response(model, W), rtol=1e-9)
    grid = np.append(np.linspace(0, 2 * np.pi, 400), np.logspace(0.8, 9, 100) if continuous else [])
    best = np.argmax(np.linalg.svdvals(response(model, grid))[:, 0])
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    peak = minimize_scalar(
        lambda w: -la.norm(response(model, [w])[0], 2), bounds=bounds, options={"xatol": 1e-9}
    )
    assert_allclose(jk.hinf_norm(model), -peak.fun, rtol=1e-8)
    A, B, C, D = map(np.asarray, (model.A, model.B, model.C, model.D * (not continuous)))
    P = (
        la.solve_continuous_lyapunov(A, -B @ B.T)
        if continuous
        else la.solve_discrete_lyapunov(A, B @ B.T)
    )
    assert_allclose(
        jk.h2_norm(model.replace(D=D)) ** 2, np.trace(C @ P @ C.T + D @ D.T), rtol=1e-10
    )
    assert (jk.h2_norm(model) == np.inf) == continuous


def test_the_norm_finds_a_needle_beside_a_hill():
    A = la.block_diag([[0, 77], [-77, -2e-7 * 77]], *(-np.arange(1.0, 7)))
    B, C = np.zeros((8, 2)), np.zeros((3, 8))
    B[1, 0], B[2:, 1], C[0, 0], C[1, 2:] = 1e-4, 1, 1, 1
    assert_allclose(jk.hinf_norm(jk.StateSpace(A, B, C, dt=0)), 1e-4 / 2e-7 / 77, rtol=1e-8)


def test_vmap_over_unstable_models_with_one_that_breaks_the_count():
    models = [jk.StateSpace(**mixed_plant(0, block)) for block in (TRIPLE, np.eye(4), UNSTABLE[1])]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    found = jax.vmap(lambda model: jk.reduce(model, 4, unstable=3))(batch)
    assert np.isnan(found.model.A[1]).all() and np.isnan(found.error_bound[1])
    for index in (0, 2):
        assert_same_response(found[index].model, jk.reduce(models[index], 4).model)


@pytest.mark.parametrize(
    "method, continuous, unstable", [("truncation", False, 0), ("spa", True, 1)]
)
@pytest.mark.slow
def test_derivatives_with_repeated_and_vanishing_singular_values(method, continuous, unstable):
    # Two identical channels repeat every singular value, and one state of each is unreachable.
    A = np.kron(
        np.eye(2),
        [[0.5 + unstable, 0.2, 0, 1], [0, 0.7, 0.1, 1], [0, 0.1, -0.3, 1], [0, 0, 0, 0.1]],
    )
    B, C = np.kron(np.eye(2), [[1], [2], [1], [0]]), np.kron(np.eye(2), [1, 1, 3, 1])
    dA, dB = (np.random.default_rng(0).normal(size=M.shape) for M in (A, B))

    def gain(h):
        model = jk.StateSpace(A + h * dA - continuous * np.eye(8), B + h * dB, C, dt=1 - continuous)
        found = jk.reduce(model, 4, method=method, unstable=2 * unstable)
        return jk.frequency_response(found.model, W).real.sum() + found.hsv[:2].sum()

    expected = slope(gain, 0.0)
    assert_allclose(jax.grad(gain)(0.0), expected, rtol=1e-6)
    assert_allclose(jax.jvp(gain, (0.0,), (1.0,))[1], expected, rtol=1e-6)
    assert_lowers_for_cuda(jax.grad(gain), 0.0)


def test_norms_have_derivatives():
    model = stable(0)

    def norms(h):
        moved = model.replace(A=model.A * (1 + h))
        return jk.h2_norm(moved) + jk.hinf_norm(moved)

    assert_allclose(jax.grad(norms)(0.0), slope(norms, 0.0), rtol=1e-6)


def test_every_core_lowers_for_cuda():
    def analyse(model):
        calls = (jk.properties, jk.split_unstable, jk.balance, jk.h2_norm, jk.hinf_norm)
        found = [call(model, unstable=3) for call in calls]
        return (
            found,
            jk.minimal(model, 7, unstable=3),
            jk.gramians(model),
            jk.reduction_sweep(model, [1, 2]),
        )

    for continuous in (False, True):
        assert_lowers_for_cuda(analyse, stable(0, continuous))


def test_float32_is_right_to_its_precision_or_says_so():
    plant = {name: rod()[name] for name in "ABC"}
    single = jk.StateSpace(*(M.astype(np.float32) for M in plant.values()))
    with pytest.warns(UserWarning, match="below the round-off.*float32"):
        found = jk.reduce(single, tol=1e-9)
    assert found.model.A.dtype == np.float32
    assert_allclose(response(found.model, W), response(jk.StateSpace(**plant), W), atol=1e-4)


@pytest.mark.parametrize("name", ["build", "CDplayer"])
def test_published_hankel_singular_values(name):
    file = scipy.io.loadmat(outside(f"data/slicot/{name}.mat"), spmatrix=False)
    expected = -np.sort(-file["hsv"].ravel())
    found = np.asarray(
        jk.hankel_singular_values(jk.StateSpace(file["A"], file["B"], file["C"], dt=0))
    )
    clear = expected > 1e-8 * expected[0]
    assert_allclose(found[clear], expected[clear], rtol=1e-6)


def test_a_large_unstable_model_is_seen_to_be_unstable():
    poles = np.append(1.01, np.linspace(0, 0.9, 159))
    model = jk.StateSpace(np.diag(poles), np.ones(160), np.ones(160))
    assert len(jk.hankel_singular_values(model)) == 159
