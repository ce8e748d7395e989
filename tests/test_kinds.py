"""Every linear kind of model goes through every operation that makes sense for it."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from plants import second_difference

import jredkf as jk

N, T, RNG = 12, 400, np.random.default_rng(0)
A, CELL = second_difference(N) / 30, np.eye(N)
FIELDS = {"B": CELL[:, :1], "C": CELL[[2, 8]], "G": CELL[:, [4, 9]], "Q": 1.0, "R": 0.01, "dt": 0}
TIMES, U = np.cumsum(RNG.uniform(0.1, 0.5, T)), np.sin(np.c_[:T] / 20)
GAINS = RNG.uniform(0.5, 2, (T, 1, 1))


def constant(**changes):
    return jk.discretize(jk.StateSpace(A, **FIELDS | changes), 0.3)


def varying(**changes):
    model = constant(**changes)
    return jk.TimeVarying(model, C=GAINS * model.C, R=model.R / GAINS)


def uneven(times=TIMES, **changes):
    return jk.sample_at(jk.StateSpace(A, **FIELDS | changes), times)


def sparse(**changes):
    return jk.discretize(jk.SparseStateSpace(sp.csr_array(A), **FIELDS | changes), 0.3)


def sparse_uneven(**changes):
    return jk.sample_at(jk.SparseStateSpace(sp.csr_array(A), **FIELDS | changes), TIMES)


each_kind = pytest.mark.parametrize("kind", [varying, uneven, sparse, sparse_uneven])


def readings(kind):
    return np.array(jk.simulate(jax.random.key(0), kind(), T, U).y)


def assert_same(found, expected, rows=slice(None), tol=1e-8):
    assert_allclose(found.mean, expected.mean[rows], atol=tol)
    assert_allclose(found.var, expected.var[rows], atol=tol)


@each_kind
def test_a_simulated_log_has_the_stated_errors_and_a_stored_model_filters_alike(kind, tmp_path):
    x, y = jk.simulate(jax.random.key(0), kind(), T, U)
    found = jk.kalman_filter(kind(), y, U)
    assert np.mean((found.mean - x) ** 2 / found.var) == pytest.approx(1, abs=0.25)
    jk.save(tmp_path / "model.npz", kind())
    assert_same(jk.kalman_filter(jk.load(tmp_path / "model.npz"), y, U), found, tol=0)


def test_a_sparse_model_at_uneven_times_is_smoothed_as_the_dense_one():
    y = readings(uneven)
    assert_same(*(jk.kalman_smoother(kind(), y, U) for kind in (sparse_uneven, uneven)), tol=1e-4)


@each_kind
def test_live_use_gives_the_rows_of_the_batch(kind):
    model, y = kind(), readings(kind)
    whole, state = jk.kalman_filter(model, y, U), jk.initial_state(model)
    for rows in (slice(0, 70), slice(70, 71), slice(71, 200)):
        state, found = jk.filter_chunk(model, state, y[rows], U[rows])
        assert_same(found, whole, rows)
    ahead = jk.forecast(model, state, 5, U[200:205])
    y[200:] = np.nan
    assert_same(ahead, jk.kalman_filter(model, y, U), slice(200, 205))


def test_live_use_takes_times_as_they_come_and_gates_an_outlier():
    y, state = readings(uneven), jk.initial_state(uneven(TIMES[:2]))
    y[20, 0] = np.nan
    whole = jk.kalman_filter(uneven(), y, U)
    y[20, 0] = 1e3
    for k in range(25):
        model = uneven(TIMES[max(k - 1, 0) :][:2])
        state, found = jk.filter_step(model, state, y[k], U[k], gate=8)
        assert_same(found, whole, k)
    assert state.set_aside.tolist() == [1, 0]


def test_the_callers_arrays_can_be_used_again():
    """JAX takes over an aligned array without a copy, so every alignment is tried."""
    model, y, memory = uneven(), readings(uneven), np.zeros(8 + N)
    whole = jk.kalman_filter(model, y, U)
    for offset in range(8):
        state, u, L = jk.initial_state(model), memory[offset:][:1], memory[offset:][None, :N]
        for k in range(3):
            u[:] = U[k]
            state, found = jk.filter_step(model, state, y[k], u)
        assert_same(found, whole, 2)
        L[:] = CELL[5]
        kept = jk.calibrate(model, y, U, targets=L), jk.condense(constant(), L, tol=0)
        L[:] = 0
        assert all(np.array_equal(each.targets, CELL[[5]]) for each in kept)


def test_live_use_from_an_unknown_start_needs_an_interval_and_then_fits_the_line():
    line = jk.StateSpace([[0, 1], [0, 0]], None, [1, 0], Q=0, R=1e4, P0=np.inf, dt=0)
    times = 1e-6 * np.arange(12)
    y = 5e8 * times + 100 * np.sin(np.arange(12))
    with pytest.raises(ValueError, match="two different times"):
        jk.initial_state(jk.sample_at(line, times[:1]))
    state = jk.initial_state(jk.sample_at(line, times[:2]))
    for k in range(12):
        state, found = jk.filter_step(jk.sample_at(line, times[max(k - 1, 0) :][:2]), state, y[k])
    assert_allclose(found.mean[::-1], np.polyfit(times - times[-1], y, 1), rtol=1e-7)


def test_a_changed_sparse_model_is_noticed_though_its_first_nodes_are_held():
    def rod(conductivity):
        A = sp.block_diag([-sp.eye_array(64), conductivity * second_difference(200) / 1e3])
        E, cell = sp.diags_array(1.0 * (np.arange(264) >= 64)), np.eye(264)
        model = jk.SparseStateSpace(A, None, cell[[100]], E=E, G=cell[:, [90]], Q=1, R=0.01)
        return jk.discretize(model, 0.3)

    with pytest.raises(ValueError, match="another filter"):
        jk.filter_step(rod(1), jk.initial_state(rod(1.1)), 0.0)


def test_a_state_of_another_kind_of_model_is_refused():
    y = readings(sparse)
    with pytest.raises(ValueError, match="another filter"):
        jk.filter_chunk(uneven(), jk.initial_state(varying()), y[:9], U[:9])
    with pytest.raises(ValueError, match="another filter"):
        jk.filter_chunk(sparse(C=CELL[[1, 5]]), jk.initial_state(sparse()), y[:9], U[:9])


@pytest.mark.parametrize("kind", [varying, sparse_uneven])
def test_tuning_beats_the_true_levels_and_returns_a_model_of_that_likelihood(kind):
    y = readings(kind)
    tuned = jk.tune(kind(Q=20.0, R=0.1), y, U)
    assert 0 <= tuned.log_likelihood - jk.log_likelihood(kind(), y, U) < 7
    assert_allclose(jk.log_likelihood(tuned.model, y, U), tuned.log_likelihood, atol=0.01)


@pytest.mark.parametrize("kind", [varying, uneven, sparse_uneven])
def test_calibration_widens_the_bars_of_a_model_with_too_little_noise(kind, tmp_path):
    x, y = jk.simulate(jax.random.key(0), kind(), T, U)
    model, truth = kind(Q=0.05), np.asarray(x)[:, [5]]
    filt = jk.calibrate(model, y, U, targets=[5])
    own, found = jk.kalman_filter(model, y, U, targets=[5]), jk.estimate(filt, y, U)
    assert_allclose(found.mean, own.mean, atol=1e-4)
    assert np.mean((own.mean - truth) ** 2 / own.var) > 8
    assert 2 < filt.widening < 20**0.5  # no error's variance grows by more than Q does
    jk.save(tmp_path / "filter.npz", filt)
    assert_same(jk.estimate(jk.load(tmp_path / "filter.npz"), y, U), found, tol=0)
    assert_same(jk.filter_chunk(filt, jk.initial_state(filt), y[:9], U[:9])[1], found, slice(9))
    ended, steps = jk.filter_chunk(filt, jk.initial_state(filt), y, U)[0], T - (kind is not varying)
    with pytest.raises(ValueError, match="400 entries"):  # as many as one chunk of its own has
        jk.forecast(filt, ended, steps, U[:steps])
    with pytest.raises(ValueError, match="never settles"):
        jk.export_filter(tmp_path / "filter.c", filt)


def test_a_regression_that_no_one_row_can_observe_is_sent_to_tuning():
    C = np.random.default_rng(1).normal(size=(T, 2, 4))
    model = jk.TimeVarying(jk.StateSpace(np.eye(4), None, C[0], Q=0.01, R=1, P0=1), C=C)
    with pytest.raises(ValueError, match="middle row.*jredkf.tune"):
        jk.calibrate(model, C[..., 0])


def test_a_model_whose_changes_change_nothing_is_calibrated_as_the_constant_one():
    model, y = constant(Q=0.05), readings(constant)
    expected = jk.estimate(jk.calibrate(model, y, U, targets=[5]), y, U)
    repeated = jk.TimeVarying(model, C=GAINS**0 * model.C, R=GAINS**0 * model.R)
    for same in (repeated, uneven(0.3 * np.arange(T), Q=0.05)):
        assert_same(jk.estimate(jk.calibrate(same, y, U, targets=[5]), y, U), expected)


def test_without_the_exact_start_the_bars_are_the_small_filters_true_error():
    model = constant(P0=25.0)
    filt, keys = (
        jk.reduced_filter(model, 3, targets=[5, 11]),
        jax.random.split(jax.random.key(0), 4000),
    )
    x, y = jax.vmap(lambda key: jk.simulate(key, model, 120, 0 * U[:120]))(keys)
    small = jax.vmap(lambda y: jk.estimate(filt, y, 0 * U[:120], exact_start=False))(y)
    exact, table = jk.estimate(filt, y[0], 0 * U[:120]), np.array([0, 1, 2, 4, 8, 64])
    mse = np.mean((small.mean - x[..., [5, 11]]) ** 2, axis=0)
    assert_allclose(small.var[0][table], mse[table], rtol=0.1)
    assert (small.var[0, 2] > 1.05 * exact.var[2]).any()
    assert_allclose(small.mean[0, -10:], exact.mean[-10:], atol=1e-9)


def test_files_of_format_3_still_open():
    """They are `sparse_uneven()`, and a filter for `uneven()` with its variances doubled."""
    formats, y = Path(__file__).with_name("formats"), np.cos(np.c_[:T] / [7, 9])
    expected = jk.kalman_filter(uneven(), y, U, targets=[5])
    model, filt = (jk.load(formats / f"{name}-3.npz") for name in ("sparse-uneven", "filter"))
    assert_same(jk.kalman_filter(model, y, U, targets=[5]), expected, tol=1e-4)
    found = jk.estimate(filt, y, U)
    assert_allclose([found.mean, found.var], [expected.mean, 2 * expected.var], atol=1e-8)


@pytest.mark.parametrize("kind", [varying, uneven])
def test_names_survive_a_jit(kind):
    model = kind(sensor_names=["a", "b"], input_names=["heat"])
    y = readings(kind)
    model = jax.jit(lambda model: model)(model)
    frame = pd.DataFrame({"b": y[:, 1], "heat": U[:, 0], "a": y[:, 0]})
    assert_allclose(jk.log_likelihood(model, frame, frame), jk.log_likelihood(kind(), y, U))


def test_a_copy_with_fewer_sensors_drops_their_names_alone():
    model = constant(sensor_names=["a", "b"], input_names=["heat"])
    fewer = jax.jit(lambda model: model.replace(C=model.C[:1], D=None, R=1, S=None))(model)
    assert fewer.sensor_names is None and fewer.input_names == ("heat",)
    assert jax.tree.structure(model.replace(R=2)) == jax.tree.structure(model)


def test_a_calibrated_filter_of_few_states_has_the_exact_ones_factors():
    model, y = constant(Q=0.05), readings(constant)
    exact, small = (jk.calibrate(model, y, U, targets=[5], order=order) for order in (None, 3))
    assert small.order == 3 and 1 < small.error_ratio < 1.1
    assert_allclose(small.widening, exact.widening)
    assert_allclose(jk.estimate(small, y, U).var[-1], jk.estimate(exact, y, U).var[-1], rtol=0.1)
