"""The exact diffuse prior, against statsmodels and against least squares."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from oracles import assert_lowers_for_cuda, seeds, slope
from plants import random_plant
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jredkf as jk

P0 = [np.inf, np.inf, np.inf, 2.0]


def case(seed, steps=300):
    plant, rng = random_plant(seed, n=4, m=1, p=2, radius=1.02), np.random.default_rng(seed)
    plant |= {"P0": P0, "S": None, "R": np.diag(np.diag(plant["R"])), "x0": np.zeros(4)}
    y = 30 + rng.normal(size=(steps, 2))
    y[0] = y[1, 0] = y[9:12, 1] = np.nan
    return jk.StateSpace(**plant), y, rng.normal(size=(steps, 1))


def peer(model, y, u):
    A, B, C, D, G, Q, R = (np.array(getattr(model, name)) for name in "ABCDGQR")
    smoother = KalmanSmoother(2, 4, design=C, obs_cov=R, transition=A, selection=G, state_cov=Q)
    smoother.bind(y.copy())
    smoother["state_intercept"], smoother["obs_intercept"] = B @ u.T, D @ u.T
    start = Initialization(4)
    start.set((0, 3), "diffuse")
    start.set(3, "known", constant=[0], stationary_cov=[[2.0]])
    smoother.initialize(start)
    return smoother.smooth()


@given(seeds)
@settings(max_examples=8)
def test_filter_smoother_and_likelihood_are_statsmodels(seed):
    model, y, u = case(seed)
    expected, found = peer(model, y, u), jk.kalman_filter(model, y, u)
    assert np.isinf(found.var[1]).all() and np.isfinite(found.var[2:]).all()
    assert_allclose(found.mean, expected.filtered_state.T, rtol=1e-6, atol=1e-6)
    assert_allclose(found.predicted_mean, expected.predicted_state.T[:-1], rtol=1e-6, atol=1e-6)
    assert_allclose(found.var[2:], np.diagonal(expected.filtered_state_cov)[2:], rtol=1e-6)
    assert_allclose([found.log_likelihood, jk.log_likelihood(model, y, u)], expected.llf, rtol=1e-9)
    smoothed = jk.kalman_smoother(model, y, u)
    assert_allclose(smoothed.mean, expected.smoothed_state.T, rtol=1e-6, atol=1e-6)
    assert_allclose(smoothed.var, np.diagonal(expected.smoothed_state_cov), rtol=1e-5)


def test_live_use_and_a_transform_give_the_same_and_the_gradient_is_right():
    model, y, u = case(0, 20)
    whole, state, shares = jk.kalman_filter(model, y, u), jk.initial_state(model), []
    for rows in (slice(2), slice(2, None)):
        state, part = jk.filter_chunk(model, state, y[rows], u[rows])
        assert_allclose([part.mean, part.var], [whole.mean[rows], whole.var[rows]], rtol=1e-9)
        shares.append(part.log_likelihood)
    assert_allclose(sum(shares), whole.log_likelihood, rtol=1e-10)

    def likelihood(size, model):
        return jk.log_likelihood(model.replace(Q=size * model.Q, A=model.A * size), y, u)

    expected = slope(lambda size: likelihood(size, model), 1.0, 1e-5)
    assert_allclose(jax.jit(jax.grad(likelihood))(1.0, model), expected, rtol=1e-6)
    assert_lowers_for_cuda(jk.kalman_filter, model, y, u, eig=False)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e7])
def test_a_line_through_uneven_points_is_the_least_squares_line(unit):
    times, y = np.array([0, 0.3, 1, 1, 4.5, 5]), np.array([np.nan, 1.0, 3.1, 2.9, np.nan, 9.2])
    seen, design = ~np.isnan(y), np.c_[np.ones(6), times]
    line = jk.StateSpace([[0, unit], [0, 0]], None, [1, 0], Q=0, R=1e-4, P0=np.inf, dt=0)
    found = jk.kalman_smoother(jk.sample_at(line, times), y, full_cov=True)
    cov = 1e-4 * np.linalg.inv(design[seen].T @ design[seen])
    assert_allclose(found.mean[:, 0], design @ cov @ design[seen].T @ y[seen] / 1e-4, rtol=1e-9)
    assert_allclose(found.cov[0] * np.outer([1, unit], [1, unit]), cov, rtol=1e-8)


def test_what_needs_a_finite_prior_says_so():
    model = case(0)[0]
    for call in (jk.condense, jk.reduced_filter, jk.minimal, lambda m: jk.reduce(m, 3)):
        with pytest.raises(ValueError, match="needs a finite P0"):
            call(model)
    with pytest.raises(ValueError, match="needs a finite P0"):
        jk.simulate(jax.random.key(0), model, 5)
    with pytest.raises(ValueError, match="P0 is not finite"):
        model.replace(P0=-np.inf)


def test_many_unknown_states_do_not_hang():
    """Batched LAPACK calls, side by side, deadlock JAX 0.10 on two cores."""
    y = np.random.default_rng(0).normal(size=(300, 8))
    found = jk.kalman_filter(jk.StateSpace(np.eye(8), None, np.eye(8), Q=0, R=1, P0=np.inf), y)
    assert_allclose(found.mean, np.cumsum(y, axis=0) / np.arange(1, 301)[:, None], atol=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_state_that_is_never_seen_stays_unbounded_in_any_unit(unit):
    model = jk.StateSpace([[1, 0], [unit, 1]], None, [1, 0], Q=[1, unit**2], R=1, P0=np.inf)
    var = jk.kalman_filter(model, np.ones(20)).var
    assert np.isfinite(var[:, 0]).all() and np.isinf(var[:, 1]).all()


def flat_prior_likelihood(X, V, y):
    """Of y = X b + noise of covariance V, with a flat prior on b."""
    W = X.T @ np.linalg.solve(V, X)
    rest = y - X @ np.linalg.solve(W, X.T @ np.linalg.solve(V, y))
    volume = np.linalg.slogdet(2 * np.pi * V)[1] + np.linalg.slogdet(W)[1]
    return -(volume + rest @ np.linalg.solve(V, rest)) / 2


def live_likelihood(models, y):
    state, total = jk.initial_state(models[0]), 0
    for model, reading in zip(models, y, strict=True):
        state, now = jk.filter_step(model, state, reading)
        total += float(now.log_likelihood)
    return total


@pytest.mark.parametrize(
    "dtype, offset, atol, late",
    [(np.float64, 1e11, 1e-3, 0), (np.float64, 1e11, 1e-3, 270), (np.float32, 3e4, 0.1, 0)],
)
def test_an_offset_and_a_slope_in_the_readings_change_no_likelihood(dtype, offset, atol, late):
    """The bars allow for the readings' own rounding: 1.5e-5 and 2e-3 deviations each."""
    k, rng = np.arange(300), np.random.default_rng(0)
    noise = np.cumsum(0.3 * rng.normal(size=300)) + rng.normal(size=300)
    y = np.where(k < late, np.nan, offset * (1 + k / 1e3) + noise).astype(dtype)
    model = jk.StateSpace(np.array([[1, 1], [0, 1]], dtype), None, [1, 0], R=1, P0=np.inf)

    def expected(q):
        V = (q * np.minimum.outer(k, k) + np.eye(300))[late:, late:]
        return flat_prior_likelihood(np.vander(k, 2)[late:], V, (y - offset * (1 + k / 1e3))[late:])

    def likelihood(q):
        return jk.log_likelihood(model.replace(Q=q * np.array([1, 0], dtype)), y)

    value, gradient = jax.jit(jax.value_and_grad(likelihood))(dtype(0.09))
    given = model.replace(Q=[0.09, 0])
    found = [likelihood(0.09), value, jk.kalman_filter(given, y).log_likelihood]
    assert_allclose([*found, live_likelihood([given] * 300, y)], expected(0.09), atol=atol, rtol=0)
    assert_allclose(gradient, slope(expected, 0.09), atol=10 * atol)


@given(seeds)
@settings(max_examples=5)
def test_live_likelihoods_add_up_when_the_model_changes(seed):
    rng = np.random.default_rng(seed)
    steps, R, y = 10 ** rng.uniform(-1, 2, 6), 10 ** rng.uniform(-2, 2, 6), rng.normal(size=6)
    models = [
        jk.StateSpace([[1, step], [0, 1]], None, [1, 0], Q=0, R=variance, P0=np.inf)
        for step, variance in zip(steps, R, strict=True)
    ]
    expected = flat_prior_likelihood(np.vander(np.cumsum(steps) - steps, 2), np.diag(R), y)
    assert_allclose(live_likelihood(models, y), expected, atol=1e-6)


@pytest.mark.parametrize("run", [jk.kalman_filter, jk.kalman_smoother, jk.log_likelihood])
def test_a_wait_for_the_first_reading_changes_nothing_or_is_refused(run):
    A, Q = np.eye(3) + np.eye(3, k=1), [1e-2, 1e-4, 1e-4]
    model, y = jk.StateSpace(A, None, [1, 0, 0], Q=Q, R=1, P0=np.inf), np.cos(np.arange(10))
    waited = run(model, np.r_[np.full(1000, np.nan), y])
    for ours, theirs in zip(*map(jax.tree.leaves, (waited, run(model, y))), strict=True):
        assert_allclose(*(a[-7:] if a.ndim else a for a in (ours, theirs)), rtol=1e-5)
    with pytest.raises(ValueError, match="The first 10,000 rows have no reading"):
        run(model, np.r_[np.full(10_000, np.nan), y])


@pytest.mark.parametrize("origin", [0, 1e8, 1e9, 1.7e9, 1.7e12])
def test_a_large_regressor_gets_its_true_bar_or_an_infinite_one(origin):
    k = np.arange(60.0)
    y = 3 + 0.1 * k + np.random.default_rng(1).normal(size=60)
    C = np.stack([np.ones(60), origin + k], 1)[:, None]
    model = jk.TimeVarying(jk.StateSpace(np.eye(2), None, C[0], Q=[0.01, 0], R=1, P0=np.inf), C=C)
    X, weight = np.c_[np.ones(60), k], np.linalg.inv(np.eye(60) + 0.01 * np.minimum.outer(k, k))
    found, cov = jk.kalman_smoother(model, y), np.linalg.inv(X.T @ weight @ X)
    if origin > 1e9:
        assert np.isinf(found.var).all()
    else:
        assert_allclose(found.mean[:, 1], (cov @ X.T @ weight @ y)[1], rtol=1e-4)
        assert_allclose(found.var[:, 1], cov[1, 1], rtol=1e-4)


def test_live_rows_under_a_large_offset_are_the_batch_ones_also_while_unbounded():
    model, y, u = case(0, 20)
    whole, state = jk.kalman_filter(model, y + 1e8, u), jk.initial_state(model)
    for k in range(20):
        state, now = jk.filter_step(model, state, y[k] + 1e8, u[k])
        assert_allclose([now.mean, now.var], [whole.mean[k], whole.var[k]], rtol=1e-7)
