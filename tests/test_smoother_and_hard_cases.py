"""Filter and smoother with every option mixed, and where covariances are hard to keep."""

import json

import jax
import numpy as np
import pytest
import wandering_gain
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import JointGaussian, assert_lowers_for_cuda, plain_recursion, seeds, slope
from plants import outside, random_plant

import jredkf as jk

STEPS, VARYING = 7, "ABCDGQRS"


def hard_plant(seed, kinds):
    plant, rng = random_plant(seed, radius=1.1), np.random.default_rng(seed)
    mix = rng.normal(size=(8, 3 if "few noises" in kinds else 9))
    if "exact sensor" in kinds:
        mix[7] = 0
    if "no process noise" in kinds and not kinds & {"exact sensor", "few noises"}:
        mix[:5] = 0
    spread = rng.normal(size=(5, 3 if "singular prior" in kinds else 6))
    plant["A"][:, 0] *= "singular A" not in kinds
    joint = mix @ mix.T
    return plant | {
        "Q": joint[:5, :5],
        "R": joint[5:, 5:],
        "S": joint[:5, 5:],
        "P0": spread @ spread.T,
    }


def log(seed, missing=0.3, steps=STEPS):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((steps, 3)) < missing, np.nan, rng.normal(size=(steps, 3)))
    return y, rng.normal(size=(steps, 2))


KINDS = st.sets(
    st.sampled_from(
        ["few noises", "exact sensor", "no process noise", "singular prior", "singular A"]
    )
)


@settings(max_examples=60)
@given(seeds, KINDS, st.booleans())
def test_filter_and_smoother_equal_brute_force_conditioning(seed, kinds, varies):
    plants = [hard_plant(seed + k * varies, kinds) for k in range(STEPS)]
    models, (y, u) = [jk.StateSpace(**plant) for plant in plants], log(seed)
    model = jk.TimeVarying(
        models[0], **{name: np.stack([plant[name] for plant in plants]) for name in VARYING}
    )
    joint = JointGaussian(models, y, u)
    filtered, smoothed = (
        run(model, y, u, full_cov=True) for run in (jk.kalman_filter, jk.kalman_smoother)
    )
    for k in range(STEPS):
        for found, readings in [(filtered, k + 1), (smoothed, STEPS)]:
            (mean, cov), ours = joint.state(k, readings), np.asarray(found.cov)[k]
            assert_allclose(np.asarray(found.mean)[k], mean, atol=1e-7 * (1 + abs(mean).max()))
            assert_allclose(ours, cov, atol=1e-8)
            assert_allclose(np.diag(ours), np.asarray(found.var)[k], atol=1e-12)
            assert (
                np.array_equal(ours, ours.T)
                and np.linalg.eigvalsh(ours)[0] >= -1e-13 * abs(ours).max()
            )
    assert_allclose(filtered.log_likelihood, joint.log_density(), rtol=1e-7)


def test_a_long_varying_log_equals_the_constant_one():
    model, (y, u) = jk.StateSpace(**random_plant(0)), log(0, steps=700)
    scale = np.random.default_rng(0).uniform(1, 2, (700, 1, 1))
    scaled = jk.TimeVarying(
        model, C=scale * model.C, D=scale * model.D, R=scale**2 * model.R, S=scale * model.S
    )
    assert_allclose(
        jk.kalman_filter(scaled, y * scale[:, 0], u).mean,
        plain_recursion(model, y, u).mean,
        atol=1e-9,
    )


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"C": np.ones((3, 5))}, r"C has shape \(3, 5\) but needs \(3, 3, 5\)"),
        ({"C": np.ones((4, 3, 5))}, r"C has shape \(4, 3, 5\) but needs \(7, 3, 5\)"),
        ({"R": [9, 9, -1, 9, 9, 9, 9]}, "step 2"),
        ({"x0": np.ones((7, 5))}, "Name what varies"),
    ],
)
def test_bad_changes_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        jk.kalman_filter(jk.TimeVarying(jk.StateSpace(**random_plant(0)), **changes), *log(0))


@pytest.mark.parametrize("angle", [0.0, 0.6])
@pytest.mark.representative
def test_a_vague_prior_and_a_precise_sensor_give_the_least_squares_line(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    model = jk.StateSpace(turn.T @ [[1, 1], [0, 1]] @ turn, None, turn[:1], Q=0, R=1e-6, P0=1e12)
    design = np.stack([np.ones(257), np.arange(257)], axis=1)
    y = design @ [3, 0.5] + 1e-3 * np.random.default_rng(0).normal(size=257)
    smoothed, filtered = (
        jk.kalman_smoother(model, y, full_cov=True),
        jk.kalman_filter(model, y, full_cov=True),
    )
    hat = design @ np.linalg.pinv(design)
    assert_allclose(smoothed.mean @ turn[0], hat @ y, atol=1e-8)
    assert_allclose(smoothed.cov @ turn[0] @ turn[0], 1e-6 * np.diag(hat), rtol=1e-6)
    count = np.arange(2, 258)
    assert_allclose(
        (filtered.cov @ turn[0] @ turn[0])[1:],
        1e-6 * (4 * count - 2) / count / (count + 1),
        rtol=1e-6,
    )


def test_a_reading_that_is_already_known_adds_nothing():
    y = np.array([[1.0, 2.0], [0.3, 0.6]])
    found = jk.kalman_filter(jk.StateSpace(0.5, None, [[1], [2]], Q=1, R=0, P0=1), y)
    assert_allclose(found.mean, y[:, :1])
    assert_allclose(found.log_likelihood, -np.log(2 * np.pi) - (1 + 0.2**2) / 2)
    assert not found.var.any()
    y[1, 1] += 1e-3
    assert (
        jk.kalman_filter(jk.StateSpace(0.5, None, [[1], [2]], Q=1, R=0, P0=1), y).log_likelihood
        == -np.inf
    )


@pytest.mark.parametrize(("P0", "lost"), [(1e4, False), (1e8, True), (np.inf, False)])
def test_a_gradient_that_a_wide_prior_spoils_is_nan(P0, lost):
    plant, y = random_plant(0, n=4, p=2), np.random.default_rng(0).normal(size=(200, 2))

    def model(a, q, dtype):
        A, C = (plant[name].astype(dtype) for name in "AC")
        return jk.StateSpace(a * A, None, C, Q=0.135 * q, R=0.368, P0=P0)

    def likelihood(a, q):
        return jk.log_likelihood(model(a, q, np.float32), y.astype(np.float32))

    def exact(a, q):
        return float(jk.log_likelihood(model(a, q, float), y))

    in_A, in_Q = slope(lambda a: exact(a, 1), 1.0, 1e-4), slope(lambda q: exact(1, q), 1.0, 1e-4)
    with jax.enable_x64(False):
        found = jax.grad(likelihood, (0, 1))(1.0, 1.0)
        forward = jax.jacfwd(likelihood, 1)(1.0, 1.0)
    assert_allclose([*found, forward], [np.nan if lost else in_A, in_Q, in_Q], rtol=1e-3)


def test_a_million_steps_in_float32():
    model = jk.StateSpace(np.float32([[1, 1], [0, 1]]), None, [1, 0], Q=[0, 1e-6], R=1e-4, P0=1e8)
    y = np.random.default_rng(0).normal(size=1_000_000).astype(np.float32)
    y[::7] = np.nan
    cov = np.asarray(jk.kalman_filter(model, y, full_cov=True).cov)
    assert cov.dtype == np.float32 and (np.linalg.eigvalsh(cov[3:].astype(float)) > 0).all()
    exact = plain_recursion(
        model.replace(A=np.array([[1.0, 1], [0, 1]]), P0=1), y[:701, None], np.zeros((701, 0))
    )
    assert_allclose(np.diag(cov[-1]), exact.var[-1], rtol=1e-4)


@pytest.mark.slow
def test_gradients_at_singular_covariances():
    plant, (y, u) = hard_plant(1, {"exact sensor", "singular prior", "few noises"}), log(1)
    step = random_plant(2)

    def moved(h):
        return plant | {name: plant[name] + h * step[name] for name in ("A", "C", "Q", "R", "P0")}

    def ours(h):
        model = jk.StateSpace(**moved(h))
        smoothed = jk.kalman_smoother(model, y, u)
        return jk.log_likelihood(model, y, u) + smoothed.mean[2].sum() + smoothed.var[2].sum()

    def brute_force(h):
        model = jk.StateSpace(**plant)
        unchecked = jax.tree.unflatten(
            jax.tree.structure(model), [moved(h)[name] for name in list(vars(model))[:-1]]
        )
        joint = JointGaussian([unchecked] * STEPS, y, u)
        mean, cov = joint.state(2, STEPS)
        return joint.log_density() + mean.sum() + np.trace(cov)

    assert_allclose(jax.grad(ours)(0.0), slope(brute_force, 0.0, 1e-7), rtol=1e-5)
    assert_lowers_for_cuda(jax.vmap(jax.grad(ours)), np.zeros(2))


def test_the_wandering_gain_is_followed():
    entries, found = wandering_gain.run()
    assert 0.93 < np.mean((found.mean - entries) ** 2 < 1.96**2 * found.var) < 0.97


def test_statas_smoother_without_sensor_noise():
    case = json.loads(outside("data/filters/stata_ar3_zero_R.json").read_text())
    model = jk.StateSpace(B=None, **{name: case[name] for name in ("A", "C", "G", "Q", "R", "P0")})
    assert_allclose(
        jk.kalman_smoother(model, case["y"]).mean, case["expected"]["smoothed_mean"], atol=2e-5
    )
