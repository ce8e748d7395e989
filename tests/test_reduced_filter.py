import jax
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import assert_lowers_for_cuda, balanced, matrices, plain_recursion, seeds, steady_error
from plants import folded, in_units, plate, random_plant, river, rod, structure

import jredkf as jk

METHODS = ["innovations", "truncation", "spa"]
STEPS = 40_000
TIME = np.arange(STEPS)[:, None]
KELVIN, QUIET = 293 + 10 * np.sin(TIME / 40), 0.0 * TIME
SHORT = np.random.default_rng(0).normal(size=(300, 2))

unseen_input_is_intended = pytest.mark.filterwarnings("ignore:This filter was designed without")


def at_rest(plant, u):
    rest = la.solve(np.eye(len(plant["A"])) - plant["A"], plant["B"] @ u[0])
    return jk.StateSpace(**folded(plant), x0=rest)


def run(model, u):
    return map(np.array, jk.simulate(jax.random.key(0), model, len(u), u))


def mse(error):
    return np.mean(np.sum(np.asarray(error)[2000:] ** 2, axis=1))


@pytest.mark.parametrize("method", METHODS)
@given(seeds, st.integers(1, 4))
def test_stated_error_solves_the_joint_lyapunov_equation(method, seed, order):
    model, other = (jk.StateSpace(**random_plant(seed + k)) for k in (0, 1))
    filt = jk.reduced_filter(model, order, method=method)
    for plant in (other, model):
        found, expected = (
            jk.filter_error(plant, filt),
            steady_error(plant, filt._design.small.steady, np.eye(5)),
        )
        assert_allclose(found.target_mse, expected, rtol=1e-8)
        assert_allclose(found.ratio * found.optimal_mse, found.mse, rtol=1e-12)
    assert_allclose(found.optimal_mse, np.trace(jk.steady_state(model).filtered_cov))
    assert_allclose(filt.error_ratio, found.ratio, rtol=1e-10)


@unseen_input_is_intended
@pytest.mark.parametrize("method", METHODS)
@given(seeds)
def test_at_full_order_it_is_the_kalman_filter(method, seed):
    model = jk.StateSpace(**random_plant(seed))
    model = model.replace(P0=model.P0 + matrices(model.replace(P0=None)).P0)
    _, y = run(model, SHORT)
    y[np.random.default_rng(seed).random(y.shape) < 0.2] = np.nan
    found = jk.estimate(jk.reduced_filter(model, 5, method=method), y, SHORT)
    expected = plain_recursion(model, y, SHORT)
    assert_allclose(found.mean, expected.mean, atol=1e-7)
    assert_allclose(found.var, expected.var, rtol=1e-7)


@unseen_input_is_intended
@pytest.mark.parametrize("method", ["truncation", "spa"])
def test_published_methods_follow_their_formulas(method):
    model = jk.StateSpace(**random_plant(5))
    m, (_, y) = matrices(model), run(model, SHORT)
    T, W, _ = balanced(m.A, m.B, m.C)
    # x = lift s + static (B u + w), from x2[k+1] = x2[k] for the discarded states x2.
    static = T[:, 3:] @ la.solve(np.eye(2) - W[3:] @ m.A @ T[:, 3:], W[3:]) * (method == "spa")
    lift, inject, H = T[:, :3] + static @ m.A @ T[:, :3], W[:3] + W[:3] @ m.A @ static, m.C @ static
    small = jk.StateSpace(
        W[:3] @ m.A @ lift, inject @ m.B, m.C @ lift, m.D + H @ m.B, G=inject, Q=m.Q,
        R=m.R + H @ m.Q @ H.T + H @ m.S + m.S.T @ H.T, S=m.S + m.Q @ H.T,
        x0=W[:3] @ m.x0, P0=W[:3] @ m.P0 @ W[:3].T,
    )  # fmt: skip
    joint = plain_recursion(small, y, SHORT)
    V = np.asarray(jk.steady_state(small).innovation_cov)
    noise = la.solve(V, joint.innovation.T).T @ np.asarray(small.S).T
    expected = joint.mean @ lift.T + (SHORT @ m.B.T + noise) @ static.T
    found = jk.estimate(jk.reduced_filter(model, 3, method=method), y, SHORT).mean
    settled = 100 if method == "spa" else 0
    assert_allclose(found[settled:], expected[settled:], atol=1e-8)


@pytest.mark.parametrize(
    "plant", [rod(), plate(), structure(), river()], ids=["rod", "plate", "structure", "river"]
)
@pytest.mark.slow
def test_the_default_tolerance_keeps_its_promise(plant):
    model = at_rest(plant, KELVIN)
    (x, y), filt = run(model, KELVIN), jk.reduced_filter(model, u=KELVIN)
    found, full = jk.estimate(filt, y, KELVIN), jk.kalman_filter(model, y, KELVIN)
    assert filt.error_ratio <= 1.01 < jk.reduced_filter(model, filt.order - 1, u=KELVIN).error_ratio
    assert filt.order < model.n_states
    assert_allclose(mse(found.mean - x) / mse(full.mean - x), filt.error_ratio, atol=0.004)
    assert_allclose(found.var[-1].sum(), filt.error_ratio * full.var[-1].sum(), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_error_bars_hold_for_a_poor_filter_with_bias_and_a_dead_sensor(method):
    model = at_rest(rod(), KELVIN)
    (x, y), filt = run(model, KELVIN), jk.reduced_filter(model, 2, method=method, u=KELVIN)
    assert filt.error_ratio > 1.2
    for dead in ([], [0], [2]):
        found = jk.estimate(filt, np.where(np.isin(range(3), dead), np.nan, y), KELVIN)
        assert_allclose(found.var[-1].sum(), mse(found.mean - x), rtol=0.05)


def test_bias_is_what_a_noise_free_run_shows():
    model = at_rest(rod(), KELVIN)
    x, y = run(model.replace(Q=0, R=0, P0=0), KELVIN)
    filt = jk.reduced_filter(model.replace(P0=0), 2, u=KELVIN)  # steady gains from the start
    bias = jk.filter_error(model, filt, KELVIN).mse - jk.filter_error(model, filt).mse
    error = jk.estimate(filt, y, KELVIN, exact_start=False).mean - x  # which would have no bias
    assert_allclose(bias, np.sum(error**2) / STEPS, rtol=1e-8)


def test_a_long_blackout_ends_at_the_stationary_variance():
    model = at_rest(rod(), QUIET)
    found = jk.estimate(jk.reduced_filter(model, 2, u=QUIET), np.full((STEPS, 3), np.nan), QUIET)
    assert_allclose(found.var[-1], np.diag(matrices(model).P0), rtol=1e-8)


def test_intervals_cover_with_scattered_gaps():
    model = at_rest(rod(), KELVIN)
    x, y = run(model, KELVIN)
    y[np.random.default_rng(0).random(y.shape) < 0.3] = np.nan
    found = jk.estimate(jk.reduced_filter(model, u=KELVIN), y, KELVIN)
    assert 0.94 < np.mean((found.mean - x) ** 2 < 1.96**2 * found.var) < 0.96


@pytest.mark.parametrize("method, slack", [("innovations", 1e-6), ("spa", 0.5)])
def test_start_up_bars_allow_for_a_start_that_the_filter_cannot_hold(method, slack):
    model = at_rest(rod(), KELVIN)
    model = model.replace(x0=model.x0 + 20 * np.cos(np.arange(30)))
    x, y = run(model, KELVIN)
    found = jk.estimate(jk.reduced_filter(model, 4, method=method, u=KELVIN), y, KELVIN)
    full = plain_recursion(model, y[:1], KELVIN[:1])
    error = full.var[0].sum() + np.sum((found.mean[0] - full.mean[0]) ** 2)
    assert_allclose(found.var[0].sum(), error, rtol=slack)


@pytest.mark.parametrize("prior, blackout", [(25, 0), (25, 150), (0, 0)])
def test_the_start_is_as_good_as_the_full_filters_and_says_so(prior, blackout):
    cells = np.arange(30)
    model = jk.StateSpace(**folded(rod()), P0=prior * np.exp(-abs(cells - cells[:, None]) / 6))
    filt, u = jk.reduced_filter(model, u=QUIET), QUIET[:400]
    keys = jax.random.split(jax.random.key(0), 1000)
    x, y = map(np.array, jax.vmap(lambda key: jk.simulate(key, model, 400, u))(keys))
    y[:, :blackout] = np.nan
    found, full = jax.vmap(lambda y: jk.estimate(filt, y, u))(y), plain_recursion(model, y[0], u)
    real = np.mean(np.sum((found.mean - x) ** 2, axis=2), axis=0)
    assert_allclose(found.var[0].sum(axis=1), real, rtol=0.15, atol=1e-12)
    assert_allclose(found.var[0].sum(axis=1), full.var.sum(axis=1), rtol=0.07, atol=1e-12)
    assert_allclose(found.mean[0, : blackout + 2], full.mean[: blackout + 2], atol=1e-8)
    assert_allclose(jk.estimate(filt, y[0], u).mean, found.mean[0], atol=1e-8)


def test_a_start_that_rings_with_a_period_of_four_steps_is_not_forgotten_early():
    A = la.block_diag(0.5, [[0, -0.99], [0.99, 0]])
    model = jk.StateSpace(A, None, [1, 0, 0], Q=[1, 0, 0], R=1, x0=[0, 0, 10])
    found = jk.estimate(jk.reduced_filter(model, 1, targets=[0, 1]), np.zeros(100))
    assert_allclose(
        found.mean[:, 1],
        -10 * 0.99 ** np.arange(100) * np.sin(np.arange(100) * np.pi / 2),
        atol=1e-9,
    )


def test_a_constant_input_leaves_no_bias_and_no_warning():
    u = np.full((STEPS, 1), 293.0)
    model = at_rest(rod(), u)
    x, y = run(model.replace(Q=0, R=0, P0=0), u)
    assert_allclose(jk.estimate(jk.reduced_filter(model, 2, u=QUIET), y, u).mean, x, atol=1e-8)


def test_an_input_that_the_design_never_saw_is_pointed_out():
    filt = jk.reduced_filter(jk.StateSpace(**random_plant(0)), 3)
    with pytest.warns(UserWarning, match="without an input record"):
        jk.estimate(filt, np.zeros((300, 3)), SHORT)


@unseen_input_is_intended
@given(seeds)
def test_units_change_nothing(seed):
    plant = random_plant(seed)
    states, inputs, sensors = (
        10 ** np.random.default_rng(seed).uniform(-6, 6, k) for k in (5, 2, 3)
    )
    model, scaled = (
        jk.StateSpace(**plant),
        jk.StateSpace(**in_units(plant, states, inputs, sensors)),
    )
    _, y = run(model, SHORT)
    expected = jk.estimate(jk.reduced_filter(model, 3), y, SHORT)
    filt = jk.reduced_filter(scaled, 3, targets=np.diag(1 / states))
    found = jk.estimate(filt, y * sensors, SHORT * inputs)
    assert_allclose(found.mean, expected.mean, atol=1e-7)
    assert_allclose(found.var, expected.var, rtol=1e-7)


def test_targets_by_index_are_rows_of_the_identity():
    model = jk.StateSpace(**random_plant(0))
    filt = jk.reduced_filter(model, 2, targets=[4, -2, 0, 0, 1])
    assert_allclose(filt.targets, np.eye(5)[[4, 3, 0, 0, 1]])


def test_estimate_needs_no_memory_beyond_its_inputs_and_outputs():
    filt = jk.reduced_filter(at_rest(rod(), KELVIN), 8, u=KELVIN)
    y, u = (jax.ShapeDtypeStruct((1_000_000, k), float) for k in (3, 1))
    memory = jax.jit(jk.estimate).lower(filt, y, u).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.argument_size_in_bytes


def test_the_whole_job_lowers_for_cuda():
    def job(model, y, u):
        filt = jk.reduced_filter(model, 2, u=u)
        return jk.estimate(filt, y, u), jk.filter_error(model, filt, u)

    assert_lowers_for_cuda(
        job, jk.StateSpace(**random_plant(0)), np.zeros((900, 3)), np.zeros((900, 2))
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"order": 6}, "order must be from 1 to 5"),
        ({"order": 2.5}, "whole number"),
        ({"order": 2, "tol": 0.1}, "not both"),
        ({"tol": -1}, "tol must be"),
        ({"method": "modal"}, "method must be one of"),
        ({"targets": [5]}, "numbered 0 to 4"),
        ({"targets": []}, "empty"),
        ({"targets": np.ones(5)}, "state indices or a matrix"),
        ({"targets": np.ones((5, 2))}, r"targets has shape \(5, 2\) but needs \(q, 5\)"),
        ({"u": np.ones((2, 9))}, r"u has shape \(2, 9\)"),
    ],
)
def test_bad_options_are_refused_with_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jk.reduced_filter(jk.StateSpace(**random_plant(0)), **options)


def test_a_batch_of_one_has_the_same_error():
    """With this many targets, JAX 0.10 once miscompiled that batch."""
    model = jk.StateSpace(**rod(200))
    sweep = jk.order_sweep(model, [4])
    expected = steady_error(model, sweep[0]._design.small.steady, np.eye(200))
    assert_allclose(jk.filter_error(model, sweep).target_mse[0], expected, rtol=1e-6)


def test_a_tolerance_out_of_reach_is_an_error():
    model = jk.StateSpace(
        **random_plant(0) | {"A": np.diag([0.1, 0.3, 0.5, 0.7, 0.9]), "B": np.eye(5, 2)}
    )
    with pytest.raises(ValueError, match="No order of method 'truncation'.*innovations"):
        jk.reduced_filter(model, method="truncation")


def test_start_up_bars_hold_after_a_vague_prior():
    A = np.eye(30) + 0.2 * (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30))
    model = jk.StateSpace(**folded(rod()) | {"A": A, "Q": 1e-4}, P0=25)
    filt = jk.reduced_filter(model, 2, u=QUIET)
    study = jk.monte_carlo(jax.random.key(0), model, filt, runs=2000, steps=300)
    assert_allclose(study.coverage, 0.95, atol=0.015)


def test_a_plant_without_process_noise_has_a_filter():
    model = jk.StateSpace(**random_plant(0) | {"Q": 0, "S": None})
    found = jk.estimate(jk.reduced_filter(model, 5, u=SHORT), np.ones((300, 3)), SHORT)
    assert_allclose(found.mean, plain_recursion(model, np.ones((300, 3)), SHORT).mean, atol=1e-7)


def test_float32_copes_with_a_disturbance_that_has_a_sensor_of_its_own():
    A, B, C = [[0.8, 0.1, 0.3], [0.1, 0.7, 0], [0, 0, 0.9]], [1, 0, 0], [[1, 0, 0], [0, 0, 1]]
    single = jk.reduced_filter(jk.StateSpace(np.float32(A), B, C, Q=1, R=1, P0=1), 2)
    double = jk.reduced_filter(jk.StateSpace(A, B, C, Q=1, R=1, P0=1), 2)
    assert single.error_ratio.dtype == np.float32
    assert_allclose(single.error_ratio, double.error_ratio, rtol=1e-5)
