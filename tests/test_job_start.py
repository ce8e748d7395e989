"""Poles near the boundary, and the job's start where they meet loads and drifts."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import plain_recursion
from test_sparse import dense
from test_sparse_lasting import frame, insulated

import jredkf as jk

Y = np.cumsum(np.random.default_rng(0).normal(size=100)) * 0.1**0.5
OWN = {"outputs": "s", "trust_model": True}


def assert_table(found, expected, tol=1e-5):
    deviations = expected.var**0.5
    assert_allclose((found.table.values[:, ::2] - expected.mean) / deviations, 0, atol=tol)
    assert_allclose(found.table.values[:, 1::2], deviations, rtol=tol)


@pytest.mark.parametrize("time_constant", [1e5, 1e9, 1e20])
@pytest.mark.parametrize("kind", ["drift", "unknown_inputs"])
def test_a_slow_load_beside_an_integrator_keeps_its_deviation(kind, time_constant):
    level = jk.StateSpace(1, 1 if kind == "unknown_inputs" else None, 1, Q=0.1, R=0.01)
    found = jk.estimate_log(level, frame(1.0, s=Y), **{kind: {0: (0.2, time_constant)}}, **OWN)
    add = jk.with_sensor_drift if kind == "drift" else jk.with_unknown_inputs
    known = add(level.replace(P0=1e7), 0, std=0.2, time_constant=time_constant)
    assert_table(found, plain_recursion(known, Y[:, None], np.zeros((100, 0))))


@pytest.mark.parametrize("step", ["even", "uneven"])
def test_a_stable_plant_starts_stationary_with_its_slow_load(step):
    """The plant is slower than the load, so the load is no constant to it."""
    plant = jk.StateSpace([[-1e-7, 0], [1, -1]], [1e-7, 0], [0, 1], Q=[1e-9, 0.1], R=0.01, dt=0)
    whole = jk.with_unknown_inputs(plant, 0, std=2, time_constant=3e6)
    whole = whole.replace(P0=la.solve_continuous_lyapunov(whole.A, -whole.Q))
    times = np.arange(100.0) + 0.3 * (step == "uneven") * (np.arange(100) % 3)
    log = pd.DataFrame({"s": Y}, pd.Index(times, name="time"))
    with pytest.warns(match="uneven") if step == "uneven" else np.errstate():
        found = jk.estimate_log(plant, log, unknown_inputs={0: (2, 3e6)}, **OWN)
    assert_table(found, jk.kalman_filter(jk.sample_at(whole, times), Y))


def test_a_sparse_plant_at_rest_with_an_offset_that_stays():
    node = np.eye(40)
    f = {"E": node, "A": insulated(40) - np.diag(node[0]), "B": node[:, :1], "C": node[[20]]}
    f |= {"G": node[:, [30]], "Q": np.eye(1), "R": 0.01}
    model, log = jk.SparseStateSpace(**f), frame(0.5, s=293 + Y, u=293.0)
    found = jk.estimate_log(model, log, inputs="u", targets=[9], drift={0: (0.2, 1e11)}, **OWN)
    plant = dense(f, node[:0], 0.5)[0]
    P0 = la.solve_discrete_lyapunov(plant.A, plant.Q)
    plant = jk.StateSpace(**vars(plant) | {"x0": 293, "P0": P0, "Q": (plant.Q + plant.Q.T) / 2})
    whole = jk.with_sensor_drift(plant, 0, std=0.2, time_constant=2e11)
    expected = plain_recursion(whole, log[["s"]].values, log[["u"]].values, np.eye(41)[[9, 40]])
    assert_table(found, expected, 1e-4)


@pytest.mark.parametrize("form", ["discrete", "continuous", "sparse"])
def test_a_slow_stable_state_starts_at_rest_and_stationary(form):
    """A time constant of 28 hours, logged at 1 kHz, which no sensor sees."""
    rates = np.array([1e-5, 100, 200])
    model = jk.StateSpace(-np.diag(rates), rates, [0, 1, 0], Q=1e-6, R=1e-4, dt=0)
    if form == "sparse":
        model = jk.SparseStateSpace(model.A, model.B, model.C, Q=1e-6, R=1e-4)
    model = jk.discretize(model, 1e-3) if form == "discrete" else model
    found = jk.estimate_log(model, frame(1e-3, s=np.full(100, 293.0), u=293.0), inputs="u", **OWN)
    assert_allclose(found.table[["x0", "x0_std"]].iloc[-1], [293, 0.05**0.5], rtol=1e-5)
    assert "unknown" not in found.summary()


@pytest.mark.parametrize("speed", [1e-2, 1e2, 1e6])
def test_a_sampled_integrator_is_no_slow_pole_however_stiff_the_plant(speed):
    rng = np.random.default_rng(0)
    A = speed * insulated(6) / rng.uniform(1, 9, (6, 1))
    sampled = jk.discretize(jk.StateSpace(A, np.ones(6), np.ones(6), dt=0), 1)
    assert jk.properties(sampled).unstable_modes == 1


def test_a_slow_pole_is_reported_as_stable():
    found = jk.properties(jk.StateSpace(np.diag([1 - 1e-9, 0.5]), np.ones(2), np.ones(2)))
    assert (found.stable, found.unstable_modes, found.minimal_order) == (True, 0, 2)


def oscillators(damping_ratio, frequencies):
    blocks = [w * np.array([[0, 1], [-1, -2 * damping_ratio]]) for w in frequencies]
    ones = np.ones(2 * len(blocks), np.float32)
    return jk.StateSpace(np.float32(la.block_diag(*blocks)), ones, ones, dt=0)


@pytest.mark.parametrize("dt", [0, 0.01])
def test_light_damping_is_stable_in_single_precision_and_none_is_not(dt):
    frequencies = [0.6, 3, 40, 700]
    with jax.enable_x64(False):
        damped, free = (oscillators(ratio, frequencies) for ratio in (0.005, 0))
        damped, free = (jk.discretize(m, dt) if dt else m for m in (damped, free))
        assert len(jk.hankel_singular_values(damped)) == 8
        assert len(jk.hankel_singular_values(free)) == 0


def test_damping_that_single_precision_loses_names_the_cure():
    with jax.enable_x64(False):
        model = jk.discretize(oscillators(0.005, [0.6, 3]), 1e-4)
        with pytest.raises(ValueError, match="use float64"):
            jk.reduce(model, 1)


def test_a_dense_model_with_a_penalty_is_stable_and_estimated():
    A, node = insulated(8), np.eye(8)
    free = jk.StateSpace(A[1:, 1:], None, node[4, 1:], G=node[1:, -1], Q=1, R=0.01, dt=0)
    held = jk.StateSpace(A - 1e30 * np.diag(node[0]), None, node[4], G=node[-1], Q=1, R=0.01, dt=0)
    assert jk.properties(held).stable
    found = jk.estimate_log(held, frame(1.0, s=Y), targets=[2], **OWN)
    assert_table(found, jk.kalman_filter(jk.discretize(free, 1), Y, targets=[1]))


@pytest.mark.parametrize("dt", [0.5, 3.0])
def test_an_accelerometer_finds_an_unknown_force(dt):
    """Against the first-order form, with the force and the drift as continuous states."""
    K, at, zero = 5 * (np.eye(10) - insulated(10)), np.eye(10), np.zeros((10, 10))
    sensors = {"displacement": [2], "acceleration": [7], "G": at[:, [7]], "Q": 0.3, "R": 0.1}
    beam = jk.second_order(sp.eye_array(10), K, at[:, [7]], damping=0.1 * K, **sensors)
    log = frame(dt, s=np.sin(np.arange(100) / 9), t=0.1 * Y)
    loads = {"unknown_inputs": {0: (1, 3)}, "drift": {0: (0.2, 50)}}
    found = jk.estimate_log(beam, log, outputs="s,t", targets=[1], trust_model=True, **loads)

    A = la.block_diag(np.block([[zero, at], [-K, -0.1 * K]]), -1 / 3, -1 / 50)
    A[17, 20], state = 1, np.eye(22)
    G, Q = state[:, [17, 20, 21]], np.diag([0.3, 2 / 3, 2 * 0.04 / 50])
    C, S = np.array([state[2] + state[21], A[17]]), [[0, 0.3], [0, 0], [0, 0]]
    plain = jk.StateSpace(A, None, C, G=G, Q=Q, R=1, S=S, dt=0)
    plain = jk.discretize(plain, dt).replace(R=[0.1, 0.1 + 0.3 / dt])
    assert_table(found, jk.kalman_filter(plain, log.values, targets=[1, 20, 21]), 1e-4)


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_a_matrix_of_targets_may_leave_out_the_loads(kind):
    build = jk.StateSpace if kind is np.array else jk.SparseStateSpace
    model = build(np.array([[0.9]]), None, np.eye(1), Q=0.1, R=0.01, dt=1)
    options = {"drift": {0: (0.2, 100)}} | OWN
    x, drift = jk.estimate_log(model, frame(1.0, s=Y), **options).table.values.T[::2]
    for row, right in (([2.0], 2 * x), ([2.0, 1], 2 * x + drift)):
        found = jk.estimate_log(model, frame(1.0, s=Y), targets=kind([row]), **options).table
        assert_allclose(found[["target0", "drift0"]].T, [right, drift], atol=1e-6)
