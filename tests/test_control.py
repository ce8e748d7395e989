import control
import jax
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from numpy.testing import assert_allclose
from oracles import assert_lowers_for_cuda, matrices, seeds, slope
from plants import random_plant
from scipy.integrate import solve_ivp

import jredkf as jk

both_times = pytest.mark.parametrize("dt", [0.5, 0.0], ids=["discrete", "continuous"])
WEIGHTS = np.diag([1.0, 2, 3, 4, 5]), np.diag([0.5, 2]), 0.1 * np.ones((5, 2))


def plant(seed, dt, **changes):
    return jk.StateSpace(**random_plant(seed, radius=1.2) | changes, dt=dt)


def integrated(A, B, Q, R, S, start, times):
    def change(_, X):
        X = X.reshape(A.shape)
        return (A.T @ X + X @ A - (X @ B + S) @ la.solve(R, B.T @ X + S.T) + Q).ravel()

    run = solve_ivp(change, (0, times[-1]), start.ravel(), "DOP853", times, rtol=1e-12, atol=1e-13)
    return run.y.T.reshape(-1, *A.shape)


@both_times
@given(seeds)
def test_gains_agree_with_python_control_and_the_poles_separate(dt, seed):
    model = plant(seed, dt, S=None)
    m = matrices(model)
    K, X, regulator_poles = (control.dlqr if dt else control.lqr)(m.A, m.B, *WEIGHTS)
    L, _, estimator_poles = (control.dlqe if dt else control.lqe)(
        m.A, np.eye(5), m.C, (m.Q + m.Q.T) / 2, m.R
    )
    found = jk.lqr(model, *WEIGHTS)
    assert_allclose(found.gain, K, atol=1e-8 * abs(K).max())
    assert_allclose(found.cost, X, atol=1e-8 * X.max())
    assert_allclose(jk.steady_filter(model).B[:, :3], L, atol=1e-8 * abs(L).max())
    for form in ("predictor", "filter"):
        loop = jk.closed_loop(model, jk.lqg(model, *WEIGHTS, form=form))
        expected = np.poly(np.concatenate([regulator_poles, estimator_poles]))
        assert_allclose(np.poly(np.asarray(loop.poles)), expected, rtol=1e-5, atol=1e-5)
        assert loop.stable


def test_the_filter_form_cannot_be_bettered():
    model = plant(0, 0.5, D=None)
    best, m = jk.lqg(model, *WEIGHTS, form="filter"), matrices(model)

    def cost(controller):
        loop = matrices(jk.closed_loop(model, controller).model)
        D, weight = (
            np.asarray(controller.D),
            np.block([[WEIGHTS[0], WEIGHTS[2]], [WEIGHTS[2].T, WEIGHTS[1]]]),
        )
        signals = np.block([[np.eye(5), np.zeros((5, 5))], [D @ m.C, controller.C]])
        state = la.solve_discrete_lyapunov(loop.A, loop.Q)
        return np.trace(weight @ signals @ state @ signals.T) + np.trace(WEIGHTS[1] @ D @ m.R @ D.T)

    step = np.random.default_rng(0).normal(size=(2, 3))
    assert abs(slope(lambda h: cost(best.replace(D=best.D + h * step)), 0.0)) < 1e-6 * cost(best)
    assert cost(best) < cost(jk.lqg(model, *WEIGHTS))


def test_a_loop_with_another_plant_agrees_with_python_control():
    other, controller = plant(1, 0.5), jk.lqg(plant(0, 0.5), *WEIGHTS, form="filter")
    systems = (
        control.ss(*(np.asarray(getattr(s, k)) for k in "ABCD"), 0.5) for s in (other, controller)
    )
    expected, found = control.feedback(*systems, sign=1), jk.closed_loop(other, controller)
    for name in "ABCD":
        assert_allclose(getattr(found.model, name), getattr(expected, name), atol=1e-9)
    assert not found.stable and abs(found.poles[0]) > 1


def test_a_finite_horizon_is_the_least_squares_optimum():
    model, (Q, R, S) = plant(0, 0.5), WEIGHTS
    m, found = matrices(model), jk.lqr(model, Q, R, S, steps=4, final=7)
    pick = np.eye(5 + 4 * 2)
    x, form = pick[:5], 0
    for u in np.split(pick[5:], 4):
        form, x = form + x.T @ Q @ x + x.T @ S @ u + u.T @ S.T @ x + u.T @ R @ u, m.A @ x + m.B @ u
    form += 7 * x.T @ x
    gains = la.solve(form[5:, 5:], form[5:, :5])
    assert_allclose(found.gain[0], gains[:2], atol=1e-10)
    assert_allclose(found.cost[0], form[:5, :5] - form[:5, 5:] @ gains, atol=1e-9)


def test_both_differential_equations_agree_with_an_integrator():
    model, times = plant(0, 0.0), np.array([0, 0.1, 1.0, 4.0])
    m, found = matrices(model), jk.kalman_bucy(model, times)
    expected = integrated(m.A.T, m.C.T, m.Q, m.R, m.S, m.P0, times)
    assert_allclose(found.cov, expected, atol=1e-9)
    assert_allclose(found.gain, (expected @ m.C.T + m.S) @ la.inv(m.R), atol=1e-9)
    expected = integrated(m.A, m.B, *WEIGHTS, 7 * np.eye(5), 4 - times[::-1])[::-1]
    assert_allclose(
        jk.lqr(model, *WEIGHTS, times=times, final=7).cost, expected, rtol=1e-8, atol=1e-8
    )


def test_a_stiff_filter_reaches_its_steady_gain():
    model = plant(0, 0.0, A=np.diag(-np.logspace(0, 6, 5)))
    late = jk.kalman_bucy(model, [0, 1, 10, 1e3]).gain[-1]
    assert_allclose(late, jk.kalman_bucy(model).gain, rtol=1e-7)


def test_gradients_against_scalar_closed_forms():
    def ours(a):
        model = jk.StateSpace(a, 1, 1, Q=1, R=1, P0=0, dt=0)
        return (
            jk.kalman_bucy(model, [2.0]).cov[0, 0, 0]
            + jk.closed_loop(model, jk.lqg(model, 1, 1)).model.A[0, 1]
        )

    def exact(a):
        root = np.hypot(a, 1)
        return 1 / (root / np.tanh(2 * root) - a) - (a + root)

    assert_allclose(jax.value_and_grad(ours)(0.3), [exact(0.3), slope(exact, 0.3)], rtol=1e-8)
    assert_lowers_for_cuda(jax.vmap(jax.grad(ours)), np.ones(2))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: jk.lqr(plant(0, 0.5), 1, 1, times=[1]), "steps for a discrete model"),
        (lambda: jk.lqr(plant(0, 0.5), 1, 1, final=1), "finite horizon"),
        (lambda: jk.lqr(plant(0, 0.5, B=np.zeros((5, 2))), 1, 1), "not stabilisable"),
        (lambda: jk.lqr(plant(0, 0.5), 1, -1, steps=4), "no finite minimum"),
        (lambda: jk.kalman_bucy(plant(0, 0.0), [2, 1]), "rising order"),
        (lambda: jk.closed_loop(plant(0, 0.5), plant(0, 0.5)), r"needs \(2, 3\)"),
        (lambda: jk.closed_loop(plant(0, 0.5), plant(0, 0.0)), "different sample times"),
    ],
)
def test_bad_input_is_refused_with_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
