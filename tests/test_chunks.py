"""A known log runs in chunks: its length compiles nothing, and changes no answer."""

import contextlib

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import plain_recursion
from plants import random_plant

import jredkf as jk
from jredkf._api import shell
from jredkf._runtime.stream import stream

KEY, MODEL = jax.random.key(0), jk.StateSpace(**random_plant(0))
RNG = np.random.default_rng(0)
Y, U = RNG.normal(size=(17_000, MODEL.n_outputs)), RNG.normal(size=(17_000, MODEL.n_inputs))
Y[[3, 600, 601, 9000], [0, 1, 2, 1]] = np.nan


@contextlib.contextmanager
def compilations():
    names = []

    def note(event, seconds, **details):
        if "backend_compile" in event:
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@given(st.integers(1, 40), st.integers(1, 9), st.booleans())
def test_sums_in_chunks_equal_the_whole_sums(total, length, odd_first):
    x = np.arange(1.0, total + 1)

    def advance(before, chunk, steps):
        assert len(chunk) == length
        return before + chunk[:steps].sum(), before + chunk.cumsum()

    def back(after, chunk, steps):
        return after + chunk[:steps].sum(), after + chunk[:steps].sum() - chunk.cumsum()

    assert_array_equal(stream(advance, 0, x, length, odd_first=odd_first)[1], x.cumsum())
    assert_array_equal(stream(back, 0, x, length, reverse=True)[1], x.sum() - x.cumsum())


def test_another_length_compiles_nothing():
    filt = jk.reduced_filter(MODEL, 2, u=U[:100])

    def everything(steps):
        y, u = Y[:steps], U[:steps]
        varying = jk.TimeVarying(MODEL, R=np.ones(steps) * 100)
        for run in (jk.kalman_filter, jk.log_likelihood, jk.kalman_smoother, jk.diagnose):
            found = run(MODEL, y, u)
            assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))
        jk.log_likelihood(varying, y, u)
        jk.estimate(filt, y, u)
        jk.filter_chunk(MODEL, jk.initial_state(MODEL), y, u)
        jk.filter_chunk(filt, jk.initial_state(filt), y, u)
        jk.simulate(KEY, MODEL, steps, u)

    with compilations() as names:
        everything(300)
        assert names
        names.clear()
        for steps in (2, 77, 17_000):
            everything(steps)
    assert not names


def test_a_log_of_several_chunks_is_filtered_as_by_the_textbook():
    found, plain = jk.kalman_filter(MODEL, Y, U), plain_recursion(MODEL, Y, U)
    for name in ("mean", "var", "innovation", "log_likelihood"):
        assert_allclose(getattr(found, name), getattr(plain, name), atol=1e-10)


def test_a_few_steps_of_a_large_model_are_taken_singly(monkeypatch):
    monkeypatch.setattr(shell, "_MANY_STATES", 1)
    found, plain = jk.kalman_filter(MODEL, Y[:5], U[:5]), plain_recursion(MODEL, Y[:5], U[:5])
    assert_allclose(found.mean, plain.mean)
    assert_allclose(found.log_likelihood, plain.log_likelihood)


@pytest.mark.parametrize(
    "run", [jk.kalman_smoother, jk.diagnose, lambda model, y, u: jk.simulate(KEY, model, len(u), u)]
)
def test_a_known_log_and_a_traced_one_give_the_same(run):
    arguments = MODEL, Y[:5000], U[:5000]
    both = run(*arguments), jax.jit(run)(*arguments)
    for known, traced in zip(*map(jax.tree.leaves, both), strict=True):
        assert known.dtype == traced.dtype
        assert_allclose(known, traced, atol=1e-10)


def test_an_overflow_after_the_end_of_the_log_does_not_reach_the_smoother():
    found = jk.kalman_smoother(jk.StateSpace(10, None, 1, Q=0, R=1, P0=1), [2, np.nan])
    assert_allclose(found.mean[:, 0], [1, 10])
    assert_allclose(found.var[:, 0], [0.5, 50])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("key", [KEY, jax.random.PRNGKey(7)])
def test_a_longer_run_begins_as_the_shorter_one(key, dtype):
    model = jax.tree.map(lambda x: x.astype(dtype), MODEL)
    short, long = (jk.simulate(key, model, steps, U[:steps].astype(dtype)) for steps in (9, 9000))
    assert short.y.dtype == dtype
    assert_allclose(short.y, long.y[:9], atol=100 * np.finfo(dtype).eps)
