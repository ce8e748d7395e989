import jax
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import JointGaussian, assert_lowers_for_cuda, matrices, plain_recursion, seeds, slope
from plants import in_units, random_plant

import jredkf as jk
from jredkf._api.prepare import prepare
from jredkf._api.shell import run_filter

STEPS = 3001


def fast_steps(model, y, u):
    return run_filter(*prepare(model, y, u), None, ()).state.settled_steps


def log(seed, steps=STEPS, missing=0.0, p=3):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((steps, p)) < missing, np.nan, 3 * rng.normal(size=(steps, p)))
    return y, rng.normal(size=(steps, 2))


def assert_equals_plain(found, model, y, u):
    for name, expected in vars(plain_recursion(model, y, u)).items():
        assert_allclose(getattr(found, name), expected, rtol=1e-10, atol=1e-10, err_msg=name)


@given(seeds, st.sampled_from([0.0, 0.4]), st.sampled_from([0.5, 1.3]))
def test_equals_brute_force_conditioning(seed, missing, radius):
    model, (y, u) = jk.StateSpace(**random_plant(seed, radius=radius)), log(seed, 6, missing)
    found, joint = jk.kalman_filter(model, y, u, full_cov=True), JointGaussian([model] * 6, y, u)
    for k in range(6):
        mean, cov = joint.state(k, k + 1)
        assert_allclose(found.mean[k], mean, atol=1e-9)
        assert_allclose(found.cov[k], cov, atol=1e-9)
        assert_allclose(found.predicted_mean[k], joint.state(k, k)[0], atol=1e-9)
    assert_allclose(found.log_likelihood, joint.log_density(), rtol=1e-10)


@pytest.mark.parametrize(
    "gap, least_fast",
    [
        (np.s_[:0], 2500),
        (np.s_[1500, 1], 2000),
        (np.s_[1464:1466], 2000),  # across the edge of a chunk
        (np.s_[0], 2500),
        (np.s_[-1, 0], 2250),
        (np.s_[:, 2], 2500),  # a dead sensor has a fast path of its own
        (np.s_[800:2200, 0], 1500),
        (np.s_[:], 2000),
        (np.s_[::2, 0], 0),
    ],
)
@pytest.mark.representative
def test_the_fast_path_is_left_at_a_gap_and_regained(gap, least_fast):
    model, (y, u) = jk.StateSpace(**random_plant(0)), log(0)
    y[gap] = np.nan
    assert_equals_plain(jk.kalman_filter(model, y, u), model, y, u)
    assert fast_steps(model, y, u) >= least_fast


@pytest.mark.parametrize("steps, p", [(1, 3), (257, 1), (1024, 7)])
def test_odd_sizes(steps, p):
    model, (y, u) = jk.StateSpace(**random_plant(1, p=p) | {"P0": None}), log(1, steps, p=p)
    y[:9:2, 0] = np.nan
    assert_equals_plain(jk.kalman_filter(model, y.squeeze() if p == 1 else y, u), model, y, u)


@given(seeds)
def test_units_change_nothing(seed):
    plant, (y, u) = random_plant(seed), log(seed, missing=0.001)
    states, inputs, sensors = (
        10 ** np.random.default_rng(seed).uniform(-8, 8, k) for k in (5, 2, 3)
    )
    plain = jk.kalman_filter(jk.StateSpace(**plant), y, u)
    scaled = jk.kalman_filter(
        jk.StateSpace(**in_units(plant, states, inputs, sensors)), y * sensors, u * inputs
    )
    assert_allclose(scaled.mean / states, plain.mean, atol=1e-9)
    assert_allclose(scaled.var / states**2, plain.var, rtol=1e-9)


def test_a_model_without_sensors_only_predicts():
    model = jk.StateSpace(0.5, None, np.zeros((0, 1)), Q=3, R=np.zeros((0, 0)), x0=8, P0=0)
    found = jk.kalman_filter(model, np.zeros((3, 0)))
    assert_allclose(np.c_[found.mean, found.var], [[8, 0], [4, 3], [2, 3.75]])


def test_a_slow_filter_is_not_frozen_early():
    model = jk.StateSpace(1, None, 1, Q=1e-7, R=1, P0=3.2e-4)
    y, u = np.zeros((80_000, 1)), np.zeros((80_000, 0))
    assert_allclose(jk.kalman_filter(model, y).var, plain_recursion(model, y, u).var, rtol=1e-11)


def test_float32_stays_float32_and_fast():
    plant, (y, u) = random_plant(0), log(0)
    model = jk.StateSpace(**{name: value.astype(np.float32) for name, value in plant.items()})
    single = (model, y.astype(np.float32), u.astype(np.float32))
    found = jk.kalman_filter(*single)
    assert {leaf.dtype for leaf in jax.tree.leaves(found)} == {np.dtype(np.float32)}
    assert_allclose(found.mean, plain_recursion(model, y, u).mean, atol=1e-4)
    assert fast_steps(*single) > 2000


@pytest.mark.representative
def test_a_bad_member_of_a_batch_is_nan_and_alone():
    plant, (y, u) = random_plant(2) | {"S": None}, log(2, 800)
    ys, us, scales = np.stack([y] * 5), np.stack([u] * 5), np.array([1, -0.01, 1, 1, 1])
    ys[2, 700, 0], us[3, 700, 0], ys[4, 700, 0] = np.inf, np.nan, np.nan

    def job(scale, y, u):
        return jk.kalman_filter(jk.StateSpace(**plant | {"R": scale * plant["R"]}), y, u)

    found = jax.jit(jax.vmap(job))(scales, ys, us)
    assert all(np.isnan(leaf[1:4]).all() for leaf in jax.tree.leaves(found))
    for member in (0, 4):
        alone = jax.tree.map(lambda leaf, k=member: np.asarray(leaf)[k], found)
        assert_equals_plain(alone, jk.StateSpace(**plant), ys[member], u)


def test_gradient_on_the_fast_path_even_from_a_settled_prior():
    plant, (y, u) = random_plant(3), log(3, 3200)
    y[1000, 0] = np.nan
    plant["P0"] = np.asarray(jk.steady_state(jk.StateSpace(**plant)).predicted_cov)

    def likelihood(plant):
        return jk.log_likelihood(jk.StateSpace(**plant), y, u)

    gradient, rng = jax.jit(jax.grad(likelihood))(plant), np.random.default_rng(0)
    for name, value in plant.items():
        step = rng.normal(size=value.shape)
        step = step + step.T if name in ("Q", "R", "P0") else step

        def along(h, name=name, value=value, step=step):
            return plain_recursion(
                jk.StateSpace(**plant | {name: value + h * step}), y, u
            ).log_likelihood

        assert_allclose(np.sum(gradient[name] * step), slope(along, 0.0), rtol=1e-5, atol=1e-4)
    assert_lowers_for_cuda(jax.grad(likelihood), plant)


@given(seeds, st.sampled_from([0.9, 1.5]))
def test_steady_state_agrees_with_scipy(seed, radius):
    model = jk.StateSpace(**random_plant(seed, radius=radius))
    m, found = matrices(model), jk.steady_state(model)
    P = la.solve_discrete_are(m.A.T, m.C.T, m.Q, m.R, s=m.S)
    V = m.C @ P @ m.C.T + m.R
    assert_allclose(found.predicted_cov, P, atol=1e-10 * P.max())
    assert_allclose(found.innovation_cov, V, atol=1e-10 * V.max())
    assert_allclose(found.filter_gain @ V, P @ m.C.T, atol=1e-10 * V.max())
    assert_allclose(found.predictor_gain @ V, m.A @ P @ m.C.T + m.S, atol=1e-10 * V.max())
    assert_allclose(found.filtered_cov, P - P @ m.C.T @ la.solve(V, m.C @ P), atol=1e-10 * V.max())


def test_an_undetectable_model_has_no_steady_state():
    with pytest.raises(ValueError, match="undetectable"):
        jk.steady_state(jk.StateSpace(np.diag([1.1, 0.5]), None, [0, 1], Q=1, R=1))


Y, U = log(0, 6)


@pytest.mark.parametrize(
    "change, y, u, message",
    [
        ({}, Y.T, U, r"y has shape \(3, 6\) but needs \(T, 3\).*transpose"),
        ({}, Y, None, r"u is missing.*\(6, 2\)"),
        ({}, Y, U[:5], r"u has shape \(5, 2\) but needs \(6, 2\)"),
        ({"B": None, "D": None}, Y, U, r"u has shape \(6, 2\) but needs \(6, 0\)"),
        ({}, Y, U * [1, np.nan], r"u\[0, 1\] is nan"),
        ({}, Y * [1, 1, np.inf], U, r"y\[0, 2\] is infinite"),
        ({}, Y[:0], U[:0], "at least one step"),
        ({"Q": None, "R": None}, Y, U, "no noise terms Q and R"),
        ({"dt": 0}, Y, U, "continuous.*discretize"),
        ({"A": np.eye(5), "P0": None}, Y, U, "not asymptotically stable.*P0"),
    ],
)
def test_bad_input_is_refused_with_the_cause(change, y, u, message):
    with pytest.raises(ValueError, match=message):
        jk.log_likelihood(jk.StateSpace(**random_plant(0) | change), y, u)
