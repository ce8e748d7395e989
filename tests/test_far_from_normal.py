"""Companion forms, repeated poles, equal Hankel values and far-apart scales."""

import decimal
import warnings

import jax
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import response, seeds
from scipy import signal

import jredkf as jk
from jredkf._linalg.coordinates import triangularising_basis
from jredkf._linalg.doubling import solve_stein
from jredkf._linalg.gramian import gramian

DESIGNS = {
    "butter": lambda w: signal.butter(6, w),
    "high": lambda w: signal.butter(6, 2 * w, "high"),
    "cheby": lambda w: signal.cheby1(6, 1, w),
    "band": lambda w: signal.butter(3, [0.2, 0.2 + w / 2], "band"),
    "repeated": lambda w: ([1], np.poly([1 - 2 * w] * 6)),
    "alternating": lambda w: ([1], np.poly([2 * w - 1] * 6)),
}


@pytest.fixture(autouse=True)
def _many_digits():
    with decimal.localcontext(prec=100):
        yield


def exact(M):
    return np.vectorize(decimal.Decimal, otypes=[object])(np.asarray(M, float))


def exact_gramian(A, B):
    A, X = exact(A), exact(B) @ exact(B).T
    for _ in range(16):
        A, X = A @ A, X + A @ X @ A.T
    return X


def assert_same_covariance(found, expected, tol):
    units = np.sqrt(np.diag(expected.astype(float)))
    assert_allclose((found - expected.astype(float)) / np.outer(units, units), 0, atol=tol)


@st.composite
def transfer_functions(draw):
    """As a companion form, or in a random basis, and in random units."""
    design, rng = DESIGNS[draw(st.sampled_from(list(DESIGNS)))], np.random.default_rng(draw(seeds))
    A, B, C, _ = signal.tf2ss(*design(rng.uniform(0.015, 0.1)))
    Z = la.qr(rng.normal(size=(6, 6)))[0] if draw(st.booleans()) else np.eye(6)
    s = 10 ** rng.uniform(-12, 12, 6)
    return Z.T @ A @ Z * s / s[:, None], Z.T @ B / s[:, None], C @ Z * s


@given(transfer_functions())
def test_norms_gramians_and_bounds_of_transfer_functions(system):
    (A, B, C), model = system, jk.StateSpace(*system)
    P, Q = exact_gramian(A, B), exact_gramian(A.T, C.T)
    assert_allclose(jk.h2_norm(model) ** 2, float((exact(C) @ P @ exact(C).T)[0, 0]), rtol=1e-7)
    assert_allclose(np.sum(jk.hankel_singular_values(model) ** 2), float(np.trace(P @ Q)), 1e-7)
    assert_same_covariance(jk.gramians(model).controllability, P, 1e-7)
    assert_same_covariance(jk.solve_lyapunov(A, B @ B.T), P, 1e-7)
    cut = jk.reduce(model, 2, method="spa")
    assert cut.hsv[2] <= jk.hinf_norm(model - cut.model) <= 1.0001 * cut.error_bound


@settings(max_examples=8)
@given(transfer_functions(), st.sampled_from([1e-3, 1e3]))
def test_filters_of_transfer_functions(system, R):
    A, B, C = system
    y = np.random.default_rng(0).normal(size=1000)
    y[20:60] = np.nan
    a, b, c, P, x, total = exact(A), exact(B), exact(C[0]), exact_gramian(A, B), exact([0] * 6), 0
    for reading in exact(y):
        V = c @ P @ c + decimal.Decimal(R)
        if not reading.is_nan():
            gain, e = P @ c / V, reading - c @ x
            x, P = x + gain * e, P - np.outer(gain, gain) * V
            total -= float(e * e / V + V.ln()) / 2 + np.log(2 * np.pi) / 2
        var, x, P = np.diag(P).astype(float), a @ x, a @ P @ a.T + b @ b.T
    model = jk.StateSpace(A, None, C, G=B, Q=1, R=R)
    found = jk.kalman_filter(model, y)
    assert_allclose(found.log_likelihood, total, rtol=1e-6)
    assert_allclose(found.var[-1], var, rtol=1e-4)
    assert_allclose(jk.kalman_smoother(model, y).var[-1], var, rtol=1e-4)
    assert_allclose(jk.steady_state(model).innovation_cov[0, 0], float(V), rtol=1e-5)
    assert_same_covariance(jk.solve_riccati(A.T, C.T, B @ B.T, R), P, 1e-4)


@given(seeds, st.booleans())
def test_two_joined_transfer_functions_in_far_units(seed, in_series):
    rng = np.random.default_rng(seed)
    (A1, B1, C1, _), (A2, B2, C2, _) = (
        signal.tf2ss(*signal.butter(3, w)) for w in rng.uniform(0.005, 0.05, 2)
    )
    A = np.block([[A1, 0 * A1], [in_series * B2 @ C1, A2]])
    B, C = np.r_[B1, (not in_series) * B2], np.c_[(not in_series) * C1, C2]
    s = 10.0 ** rng.choice([-15, 0, 15], 6)
    A, B, C = A * s / s[:, None], B / s[:, None], C * s
    P = exact_gramian(A, B)
    energy = float((exact(C) @ P @ exact(C).T)[0, 0])
    assert_allclose(jk.h2_norm(jk.StateSpace(A, B, C)) ** 2, energy, rtol=1e-7)
    assert_same_covariance(jk.solve_lyapunov(A, B @ B.T), P, 1e-7)


def test_a_transform_gives_the_same_answer():
    A, B, C, _ = signal.tf2ss(*signal.butter(6, 0.02))
    energy = float((exact(C) @ exact_gramian(A, B) @ exact(C).T)[0, 0])
    found = jax.vmap(lambda A: jk.h2_norm(jk.StateSpace(A, B, C)) ** 2)(np.stack([A, 0 * A]))
    assert_allclose(found, [energy, (C @ B).item() ** 2], rtol=1e-9)


def test_a_sum_whose_squares_cancel_is_nan():
    A, B, _, _ = signal.tf2ss(*signal.butter(4, 0.005))
    assert np.isnan(jax.jit(gramian)(A, B).factor).all()
    assert np.isnan(jax.jit(solve_stein)(A, None, B @ B.T)).all()


def test_devices_without_a_schur_form_get_a_triangle_too():
    A = signal.tf2ss(*signal.butter(6, 0.1))[0]
    Z = triangularising_basis(A)
    assert_allclose(np.tril(Z.T @ A @ Z, -2), 0, atol=1e-9)


def test_an_analogue_companion_form_is_sampled_and_warns_of_nothing():
    fast, slow = (signal.tf2ss(*signal.butter(8, w, analog=True)) for w in (1e6, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = jk.StateSpace(*fast, dt=0)
        assert_allclose(jk.hinf_norm(model), 1)
        found = jk.frequency_response(jk.discretize(model, 1e-6), [5e5])
    expected = jk.StateSpace(*signal.cont2discrete(slow, 1)[:4])
    assert_allclose(found, response(expected, [0.5]), rtol=1e-9)


def test_a_step_too_long_for_a_companion_form_is_refused():
    A, B, C, _ = signal.tf2ss([1], np.poly([-0.001 + 1j, -0.001 - 1j] * 4))
    model = jk.StateSpace(A, None, C, G=B, Q=1, R=1, P0=1, dt=0)
    assert_allclose(jk.discretize(model, 30).A, la.expm(30 * A), rtol=1e-8)
    with pytest.raises(ValueError, match="far from normal"):
        jk.discretize(model, 3000)  # where SciPy's exponential has no right digit
    with pytest.raises(ValueError, match="far from normal"):
        jk.kalman_filter(jk.sample_at(model, [0, 3000, 6000]), np.ones(3))


@pytest.mark.parametrize("speed", [1e-3, 1e3])
def test_the_continuous_filter_of_a_companion_form_is_the_same_at_any_speed(speed):
    (A, B, C, _), units = signal.tf2ss(*signal.butter(6, 1, analog=True)), speed ** np.arange(6.0)
    P0 = la.solve_continuous_lyapunov(A, -B @ B.T)
    top, bottom = np.split(
        la.expm(np.block([[A, B @ B.T], [C.T @ C, -A.T]])) @ np.r_[P0, np.eye(6)], 2
    )
    model = jk.StateSpace(
        speed * A * units / units[:, None], None, C * units, G=B, Q=speed, R=1 / speed, dt=0
    )
    found = jk.kalman_bucy(model, [1 / speed]).cov[0]
    assert_same_covariance(found * np.outer(units, units), top @ la.inv(bottom), 1e-9)


@given(seeds)
def test_lyapunov_of_an_unstable_companion_form(seed):
    """Run backwards in time it is stable, and X = A X A' + Q is -X = F (-X) F' + F Q F'."""
    rng = np.random.default_rng(seed)
    A, B, _, _ = signal.tf2ss([1], np.poly([rng.uniform(1.2, 2)] * 6))
    F, s = la.inv(A), 10 ** rng.uniform(-12, 12, 6)
    found = jk.solve_lyapunov(A * s / s[:, None], B @ B.T / np.outer(s, s))
    assert_same_covariance(-found * np.outer(s, s), exact_gramian(F, F @ B), 1e-6)


def test_a_cut_between_equal_values_is_stable_or_refused():
    delay = jk.StateSpace([[0, 1], [-1, -1]], [0, 1], [0, -2], 1, dt=0)  # balanced as it stands
    refused = 0
    for method in ("truncation", "spa"):
        try:
            cut = jk.reduce(delay, 1, method=method)
        except ValueError as error:
            assert "equal Hankel singular values" in str(error)
            assert jk.reduce(delay, tol=2.5, method=method).model.n_states == 2
            with pytest.warns(UserWarning, match="order=1 cuts"):
                sweep = jk.reduction_sweep(delay, [1, 2], method=method)
            assert np.isnan(sweep.error_bound).tolist() == [True, False]
            refused += 1
        else:
            assert -1e6 < cut.model.A[0, 0] < -1e-6
    assert refused
    twins = jk.StateSpace(-np.eye(2), np.eye(2), np.eye(2), dt=0)
    assert_allclose(jk.reduce(twins, 1).model.A, [[-1]])


@pytest.mark.parametrize("slow", [-1e-5, 1e-5])
@given(seeds, st.booleans(), st.booleans())
def test_a_slow_mode_beside_a_fast_one_counts(slow, seed, mixed, on_input):
    poles = np.array([slow, -1e6, -3e5])
    Z = la.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0] if mixed else np.eye(3)
    B, C = (abs(poles), np.ones(3))[:: 1 if on_input else -1]
    model = jk.StateSpace(Z.T * poles @ Z, Z.T @ B, C @ Z, dt=0)
    assert_allclose(jk.hinf_norm(model), 3 if slow < 0 else np.inf, rtol=1e-3)
    assert jk.minimal(model).n_states == 3


def test_cancelled_integrators_go_and_a_slow_pole_stays():
    zeros, poles = [-2e-6, -5e6], [-1e-6, -3e6, -2e6 + 2e6j, -2e6 - 2e6j]
    model = jk.StateSpace(*signal.tf2ss(np.poly(zeros + [0, 0]), np.poly(poles + [0, 0])), dt=0)
    small, gain = jk.minimal(model), abs(np.prod(zeros) / np.prod(poles))
    assert small.n_states == 4
    assert_allclose([abs(response(small, [0]).item()), jk.hinf_norm(model)], gain, rtol=1e-6)


@pytest.mark.parametrize(
    "A, C",
    [
        ([[0.9, 0], [0, 0]], [[1, 0], [3, 0]]),
        ([[1.5, 0], [1, 0]], [[1, 0], [0, 1]]),
        ([[0.5, 0], [1, 0]], [[1, 3], [1, 2]]),  # either alone has an unstable zero
    ],
    ids=["repeated", "delayed", "jointly"],
)
def test_redundant_exact_sensors_leave_one_step_of_noise(A, C):
    steady = jk.steady_state(jk.StateSpace(A, None, C, Q=[2, 0], R=0))
    assert_allclose(steady.predicted_cov, np.diag([2, 0]), atol=1e-12)
    assert_allclose(steady.filtered_cov, 0, atol=1e-12)
    assert abs(la.eigvals(A - np.asarray(steady.predictor_gain) @ C)).max() < 1


def test_a_repeated_exact_sensor_tells_no_more_than_one():
    A, C = np.array([[0.9, 0.3], [-0.2, 0.6]]), np.array([[1.0, 2.0]])
    expected = la.solve_discrete_are(A.T, C.T, np.eye(2), 0)
    found = jk.steady_state(jk.StateSpace(A, None, [[1], [1e6]] * C, Q=1, R=0))
    assert_allclose(found.predicted_cov, expected, rtol=1e-10)
