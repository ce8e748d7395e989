"""A condensed model gives the plant's own answers, and so does all that is built on it."""

import jax
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import matrices, plain_recursion, response, seeds, steady_error
from plants import in_units, rod, sampled, second_difference, structure

import jredkf as jk
from jredkf._api import filters, prepare
from jredkf._condense import dense
from jredkf._reduction.balanced import balanced_at_low_rank
from jredkf._studies import monte_carlo

N, TARGETS, RNG = 200, [3, 77, 198], np.random.default_rng(0)
ROD = rod(N) | {"x0": RNG.normal(size=N), "P0": np.eye(N)}
U, Y = 1 + np.sin(np.arange(400) / 30), RNG.normal(size=(400, 3))


def with_last_state(pole, noise, coupling):
    """A rod beside one more state, which has a sensor of its own and may heat the rod."""
    small = rod(N - 1)
    A = la.block_diag(small["A"], pole)
    A[:-1, -1] = coupling * small["G"][:, 1]
    G, C = la.block_diag(small["G"][:, :4], noise), la.block_diag(small["C"][:2], 1)
    R, P0 = np.diag([0.01, 0.01, noise**2 or 1]), np.diag([1] * (N - 1) + [noise**2 or 1])
    return ROD | {"A": A, "B": np.vstack([small["B"], 0]), "C": C, "G": G, "R": R, "P0": P0}


def flowing():
    """Far from normal: heat is carried downstream much faster than it spreads."""
    flow = second_difference(N) + 60 * N * (np.eye(N, k=-1) - np.eye(N))
    A, B = sampled(flow, np.eye(N)[:, :1] * N**2, 1e-3)
    return ROD | {"A": A, "B": B}


DELAY = ROD | {"A": 0.99 * np.eye(N, k=1), "G": RNG.normal(size=(N, 5))}
CHAIN = 0.5 * np.eye(N) + 0.2 * (np.eye(N, k=1) + np.eye(N, k=-1))
FAINT = ROD | {"A": CHAIN, "B": np.eye(N, 1), "G": np.eye(N, 5, k=-2), "C": np.eye(3, N, k=4)}
SCALED = in_units(ROD, 10 ** RNG.uniform(-1, 1, N), 1e-9, [1e6, 1, 1e-6])
PLANTS = {  # and whether the input's and the sensors' Gramians have a low rank
    "rod": (ROD, True),
    "other units": (SCALED, True),
    "flowing": (flowing(), True),
    "unreached slow state": (with_last_state(0.99, 0.0, 1.0), True),
    "quiet state": (with_last_state(0.9, 1e-12, 0.0) | {"x0": np.zeros(N)}, True),
    "target out of reach": (FAINT, False),
    "delay line": (DELAY, False),
    "noise everywhere": (ROD | {"G": np.eye(N), "Q": 0.01 * np.eye(N)}, True),
    "coloured noise": (with_last_state(0.9, 0.05, 1.0), True),
    "drifting": (with_last_state(1.0, 0.05, 1.0), True),
}


def worst_difference(model, small, L, y, u):
    """Of the targets' means in their deviations, of their variances, and of the likelihood."""
    full, found = (plain_recursion(m, y, u, targets) for m, targets in [(model, L), small])
    scale = np.maximum(full.var, full.var[-1])
    return max(
        (abs(found.mean - full.mean) / scale**0.5).max(),
        (abs(found.var - full.var) / scale).max(),
        abs(found.log_likelihood - full.log_likelihood) / len(y),
    )


def log_of(model, steps=80):
    """From the model itself, with gaps."""
    m, rng, u = matrices(model), np.random.default_rng(0), U[:steps, None]
    u = u / (abs(m.B).max() or 1)
    w, V = la.eigh(m.P0)
    x, ys = m.x0 + V @ (np.maximum(w, 0) ** 0.5 * rng.normal(size=len(w))), []
    for drive in u:
        ys.append(m.C @ x + m.D @ drive + np.diag(m.R) ** 0.5 * rng.normal(size=len(m.R)))
        x = m.A @ x + m.B @ drive
    return np.where(rng.random((steps, len(m.R))) < 0.2, np.nan, ys), u


@pytest.mark.parametrize("name", PLANTS)
def test_a_condensed_model_filters_as_the_plant_does(name):
    model, L = jk.StateSpace(**PLANTS[name][0]), np.eye(N)[TARGETS]
    small = jk.condense(model, TARGETS)
    assert small.error <= 1e-6
    assert small.order < 64 or name in (
        "delay line",
        "target out of reach",
        "flowing",
        "quiet state",
    )
    assert worst_difference(model, (small.model, small.targets), L, *log_of(model)) < 1e-6
    assert_allclose(small.targets, L @ small.lift, atol=1e-9 * abs(small.targets).max())
    assert_allclose(small.project @ small.lift, np.eye(small.order), atol=1e-5)


@settings(max_examples=20)
@given(seeds, st.sampled_from([1e-1, 1e-3, 1e-5]), st.sampled_from([0, 1e-2, 1e4]), st.booleans())
def test_the_error_is_honest_for_any_prior_noise_and_units(seed, tol, prior, ringing):
    rng, plant = np.random.default_rng(seed), structure(20, 0.05) if ringing else rod(40)
    g = plant["G"].shape[1]
    plant["G"], plant["Q"] = np.pad(plant["G"], ((0, 0), (0, 5 - g))), np.eye(5)
    plant["R"] = plant["R"] * 10 ** rng.uniform(-3, 2)
    plant["S"] = 0.3 * rng.uniform(-1, 1, (5, 3)) * plant["R"][0, 0] ** 0.5
    plant |= {"P0": prior * np.eye(40), "x0": 100 * rng.normal(size=40)}
    units = 10 ** rng.uniform(-6, 6, 40)
    model, L = jk.StateSpace(**plant), np.eye(40)[rng.choice(40, 2)]
    small = jk.condense(jk.StateSpace(**in_units(plant, units)), L / units, tol=tol)
    found = worst_difference(model, (small.model, small.targets), L, *log_of(model))
    assert found <= small.error + 1e-8 and small.error <= tol


def test_a_continuous_model_is_condensed_for_any_sample_time():
    plant = rod(100) | {"A": second_difference(100), "P0": 1, "dt": 0}
    model, L = jk.StateSpace(**plant), np.eye(100)[[10, 35]]
    small = jk.condense(model, L)
    assert small.order < 90 and small.model.dt == 0
    sampled, stand_in = jk.discretize(model, 1e-4), jk.discretize(small.model, 1e-4)
    assert worst_difference(sampled, (stand_in, small.targets), L, *log_of(sampled)) < 1e-6


def test_a_model_that_cannot_shrink_comes_back_whole():
    model = jk.StateSpace(**rod(40), P0=1)
    for whole in (jk.condense(model), jax.jit(lambda m: jk.condense(m, [3]))(model)):
        assert whole.order == 40 and whole.error == 0
        assert np.array_equal(whole.model.A, model.A) and np.array_equal(whole.lift, np.eye(40))


def recorded_calls(monkeypatch, module, name):
    """The list that gets the arguments of each call of that function."""
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: calls.append(args) or function(*args))
    return calls


def test_targets_of_a_large_model_are_those_of_its_full_filter_and_smoother(monkeypatch):
    model = jk.StateSpace(**ROD)
    y, u = log_of(model, 120)
    for run, core in ((jk.kalman_filter, "filter_results"), (jk.kalman_smoother, "run_smoother")):
        calls = recorded_calls(monkeypatch, filters, core)
        found, full = run(model, y, u, targets=TARGETS), run(model, y, u)
        assert calls[0][0].model.n_states < N / 2 and calls[1][0].model.n_states == N
        assert_allclose(found.mean, np.asarray(full.mean)[:, TARGETS], atol=1e-8)
        assert_allclose(found.var, np.asarray(full.var)[:, TARGETS], rtol=1e-7)


def never_condense(monkeypatch):
    monkeypatch.setattr(dense, "low_rank_width", lambda *_: 0)
    monkeypatch.setattr(prepare, "is_worth_condensing", lambda *_: False)


@pytest.mark.parametrize(
    "name, targets",
    [(name, TARGETS) for name in ("rod", "other units", "flowing", "drifting", "quiet state")]
    + [("rod", None), ("noise everywhere", None)],
)
@pytest.mark.slow
def test_a_condensed_design_is_the_full_one(name, targets, monkeypatch):
    plant = PLANTS[name][0]
    model, L = jk.StateSpace(**plant), np.eye(N)[targets or slice(None)]
    y, u = Y * np.diag(plant["R"]) ** 0.5, U / abs(plant["B"]).max()
    quick = jk.reduced_filter(model, 6, targets=targets, u=u)
    if name != "drifting":
        system = [getattr(jk.steady_filter(quick), letter) for letter in "ABCD"]
        stated = jk.filter_error(model, quick).target_mse
        assert_allclose(stated, steady_error(model, system, L), rtol=1e-6, atol=1e-15)

    never_condense(monkeypatch)
    full = jk.reduced_filter(model, 6, targets=targets, u=u)
    assert_allclose(quick.error_ratio, full.error_ratio, rtol=1e-6)
    found, expected = (jk.steady_filter(filt) for filt in (quick, full))
    units = np.r_[np.diag(plant["R"]) ** 0.5, abs(u).max()]  # a sensor's own noise
    gains = response(expected, [0.01, 1.0]) * units
    assert_allclose(response(found, [0.01, 1.0]) * units, gains, atol=1e-6 * abs(gains).max())
    if targets:
        found, expected = jk.estimate(quick, y, u), jk.estimate(full, y, u)
        assert_allclose((found.mean - expected.mean) / expected.var**0.5, 0, atol=1e-5)
        assert_allclose(found.var, expected.var, rtol=1e-5)


@pytest.mark.parametrize("name", ["rod", "other units", "drifting", "quiet state"])
def test_a_condensed_ensemble_has_the_same_runs(name, monkeypatch):
    plant = PLANTS[name][0]
    model, u = jk.StateSpace(**plant), (U / abs(plant["B"]).max())[:64, None]

    def runs():
        options = {"runs": 2, "steps": 64, "u": u, "targets": TARGETS, "keep": True}
        return jk.monte_carlo(jax.random.key(0), model, model, **options).runs

    calls = recorded_calls(monkeypatch, monte_carlo, "run_batch")
    quick = runs()
    never_condense(monkeypatch)
    full = runs()
    assert len(calls[0][1].prior_factor) < N / 2 and len(calls[1][1].prior_factor) == N
    assert_allclose((quick.truth - full.truth) / full.var**0.5, 0, atol=1e-6)
    assert_allclose((quick.y - full.y) / np.diag(matrices(model).R) ** 0.5, 0, atol=1e-6)


@pytest.mark.parametrize("name", ["rod", "other units", "flowing", "delay line"])
def test_a_low_rank_reduction_is_the_full_one(name):
    plant, low_rank = PLANTS[name]
    model, w = jk.StateSpace(*(plant[letter] for letter in "ABC")), [0.01, 0.3, 2.5]
    assert balanced_at_low_rank(model, 64)[2] == (low_rank and name != "flowing")
    quick, full = jk.reduce(model, 8), jk.reduce(model, 8, unstable=0)
    assert_allclose(quick.hsv, full.hsv, atol=1e-13 * full.hsv[0])
    assert_allclose(response(quick.model, w), response(full.model, w), atol=1e-9 * full.hsv[0])


def test_a_sensor_that_the_input_barely_reaches_keeps_its_digits():
    A, cells = CHAIN, np.eye(N)
    x, impulse = cells[3], []
    for _ in range(2000):
        impulse.append(x[90])
        x = A @ x
    expected = la.svdvals(la.hankel(impulse[:1000], impulse[999:]))[0]
    found = jk.hankel_singular_values(jk.StateSpace(A, cells[3], cells[[90, 90, 90]] / 3**0.5))
    assert expected < 1e-25
    assert_allclose(found[0], expected, rtol=1e-6)
