"""Repeating gains, the settled smoother and the parallel forms, against the plain recursions."""

import jax
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import assert_lowers_for_cuda, plain_recursion, seeds, slope
from plants import random_plant

import jredkf as jk
from jredkf._kalman import stretches
from jredkf._kalman.kalman import States, filter_log
from jredkf._reduction.hankel import _by_modes

STEPS, RNG = 9000, np.random.default_rng(0)
Y, U = RNG.normal(size=(STEPS, 3)), RNG.normal(size=(STEPS, 2))
FIELDS = ("mean", "var", "predicted_mean", "innovation", "log_likelihood")
traced = jax.jit(filter_log)


def assert_same(found, expected, fields=FIELDS, atol=1e-10):
    for name in fields:
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-10, atol, err_msg=name)


@given(seeds, st.sampled_from([(1, 1, 10), (2, 3, 5), (1, 7, 7), (1, 33, 1), (64, 2, 1)]))
@settings(max_examples=5)
def test_sensors_at_different_rates_reuse_their_gains_and_change_no_result(seed, rates):
    model = jk.StateSpace(**random_plant(seed))
    y = np.where((np.c_[:STEPS] + seed) % rates, np.nan, Y)
    y[5000:5003] = np.nan  # which breaks the period for a while
    expected = plain_recursion(model, y, U)
    assert_same(jk.kalman_filter(model, y, U), expected)
    for run in (filter_log, traced):
        found, _ = run(model, {}, y, U, None, States(None))
        assert found.fast_steps > 5000
        assert_allclose(
            [found.means[0], found.spreads[0]], [expected.mean, expected.var], atol=1e-10
        )


@pytest.mark.parametrize("targets", [None, [1, 4]])
def test_the_settled_smoother_is_the_plain_one(targets, monkeypatch):
    model, y, u = jk.StateSpace(**random_plant(0)), np.tile(Y, (3, 1)), np.tile(U, (3, 1))
    y[7000:7100], y[15_000:, 1] = np.nan, np.nan
    runs, responses = [], stretches._responses
    monkeypatch.setattr(stretches, "_responses", lambda *a: runs.append(len(a[2])) or responses(*a))
    found = jk.kalman_smoother(model, y, u, targets=targets, full_cov=bool(targets))
    assert len(runs) == 6 and sum(runs) > 1.5 * len(y)
    monkeypatch.setattr(stretches, "_LEAST", np.inf)
    expected = jk.kalman_smoother(model, y, u, targets=targets, full_cov=bool(targets))
    assert_same(found, expected, ("mean", "var", "cov")[: 2 + bool(targets)])


@given(seeds, st.sampled_from([0, 1e6]))
@settings(max_examples=6)
def test_the_parallel_forms_are_the_sequential_ones(seed, level):
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    model = jk.StateSpace(**plant | {"x0": level + plant["x0"]})
    varying = jk.TimeVarying(model, C=plant["C"] * rng.uniform(0.5, 2, (13, 1, 1)))
    y = np.array(jk.simulate(jax.random.key(seed), varying, 13, U[:13]).y)
    y[rng.random(y.shape) < 0.3] = y[6] = np.nan
    for run, fields in ((jk.kalman_filter, FIELDS), (jk.kalman_smoother, ("mean", "var"))):
        found, expected = (run(varying, y, U[:13], parallel=choice) for choice in (True, False))
        assert_same(found, expected, fields, 1e-10 + 1e-13 * level)


def test_the_parallel_forms_have_gradients_lower_for_cuda_and_refuse_what_they_cannot_do():
    model, y, u = jk.StateSpace(**random_plant(0) | {"S": None}), Y[:4].copy(), U[:4]
    y[1, 2] = np.nan

    def likelihood(size, parallel=True):
        return jk.kalman_filter(
            model.replace(Q=size * model.Q), y, u, parallel=parallel
        ).log_likelihood

    assert_allclose(
        jax.jit(jax.grad(likelihood))(1.0), slope(lambda s: likelihood(s, False), 1.0), 1e-7
    )
    assert_lowers_for_cuda(lambda *a: jk.kalman_smoother(*a, parallel=True), model, y, u, eig=False)
    with pytest.raises(ValueError, match="invertible R"):
        jk.kalman_filter(model.replace(R=0), y, u, parallel=True)


def modal_plant(kind, rng, n=48):
    """Continuous. The rod's roots underflow, and the chain's sensor is far from its input."""
    ports = rng.normal(size=(n, 2)), rng.normal(size=(2, n))
    if kind == "structure":
        modes = np.kron(np.diag(rng.uniform(0.1, 30, n // 2)), [[0, 1], [-1, -0.002]])
        turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
        return turn @ modes @ turn.T, *ports
    if kind == "repeated":
        return np.kron(np.eye(n // 2), [[-0.1, 1], [-1, -0.1]]), *ports
    if kind == "random":
        return rng.normal(size=(n, n)) / n**0.5 - 1.5 * np.eye(n), *ports
    line = (
        np.eye(n, k=1) + np.eye(n, k=-1) - (2 if kind == "rod" else rng.uniform(2, 9)) * np.eye(n)
    )
    return 30 * line, np.eye(n)[:, :2], np.eye(n)[rng.choice(n, 2)]


@settings(max_examples=120)
@given(
    seeds,
    st.sampled_from(["structure", "repeated", "random", "rod", "chain"]),
    st.sampled_from([0, 0.02, 1]),
    st.sampled_from([0, 8]),
)
def test_hankel_values_from_the_modes_are_those_from_doubling(seed, kind, dt, decades):
    rng = np.random.default_rng(seed)
    A, B, C = modal_plant(kind, rng)
    A, unit = la.expm(A * dt) if dt else A, 10 ** rng.uniform(-decades, decades, len(A))
    model = jk.StateSpace(A * unit / unit[:, None], B / unit[:, None], C * unit, dt=dt)
    quick, doubled = (jk.hankel_singular_values(model, unstable=k) for k in (None, 0))
    assert_allclose(quick, doubled, rtol=0, atol=1e-9 * doubled[0])
    if kind == "structure" and not decades:
        assert _by_modes(model, 0) is not None
