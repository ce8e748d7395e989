"""`place_sensors`, against exhaustive search with SciPy's Riccati solver."""

import itertools

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from numpy.testing import assert_allclose
from oracles import matrices, seeds
from plants import random_plant, rod, second_difference, structure

import jredkf as jk
from jredkf._cli.main import main
from jredkf._studies import sensor_sets


def steady_error(model, rows, R, L, kept=()):
    m, kept = matrices(model.replace(P0=0)), list(kept)
    C, R = np.vstack([m.C[kept], rows]), la.block_diag(m.R[kept][:, kept], np.diag(R))
    S = np.pad(m.S[:, kept], ((0, 0), (0, len(rows))))
    P = la.solve_discrete_are(m.A.T, C.T, (m.Q + m.Q.T) / 2, R, s=S)
    return np.trace(L @ (P - P @ C.T @ la.solve(C @ P @ C.T + R, C @ P)) @ L.T)


@given(seeds)
@settings(max_examples=5)
def test_the_best_set_of_each_size_is_found_beside_sensors_that_stay(seed):
    model, rng = jk.StateSpace(**random_plant(seed, radius=1.05)), np.random.default_rng(seed)
    rows, R, L = rng.normal(size=(6, 5)), 10 ** rng.uniform(-2, 1, 6), rng.normal(size=(2, 5))
    found = jk.place_sensors(model, 3, candidates=rows, targets=L, R=R, keep=[0, 2])
    for size in range(4):
        sets = [list(chosen) for chosen in itertools.combinations(range(6), size)]
        errors = [steady_error(model, rows[s], R[s], L, [0, 2]) for s in sets]
        assert list(found.sets[size]) == sets[np.argmin(errors)]
        assert_allclose(found.errors[size], min(errors), rtol=1e-8)


@pytest.mark.parametrize("plant", [rod(12), structure(6)], ids=["rod", "structure"])
def test_screening_and_swaps_come_within_half_a_percent_of_trying_all(plant, monkeypatch):
    model, x = jk.StateSpace(**plant), np.linspace(0.02, 0.98, 30)
    rows = np.kron(np.sin(np.pi * np.outer(x, np.arange(1, 7))), [1, 0.3])
    best = jk.place_sensors(model, 3, candidates=rows, targets=[2, 6], R=0.01)
    monkeypatch.setattr(sensor_sets, "_WORK", 600 * 20**3)  # of the 4,060 sets
    assert (
        jk.place_sensors(model, 3, candidates=rows, targets=[2, 6], R=0.01).mse < 1.005 * best.mse
    )


def test_a_set_that_misses_an_unstable_mode_is_never_chosen():
    model = jk.StateSpace(np.diag([1.1, 1, 0.5, 0.5]), None, np.eye(1, 4), Q=1, R=1)
    found = jk.place_sensors(model, 3, candidates=[3, 2, 1, 0], targets=[2])
    assert np.isinf(found.errors[:2]).all() and sorted(found.sets[2]) == [0, 1]
    assert sorted(found.sensors) == [0, 1, 2] and "inf" in found.summary()
    for count, candidates, message in [
        (1, None, "cannot see"),
        (2, [0, 2, 3], "cannot see"),
        (3, [0, 1], "than the 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            jk.place_sensors(model, count, candidates=candidates)


@pytest.mark.filterwarnings("ignore:With noise on so many nodes")
@pytest.mark.parametrize("everywhere", [False, True])
def test_a_sparse_model_gets_what_its_dense_twin_does(everywhere):
    n, place = 120, np.linspace(0, 1, 120)[:, None]
    G = np.eye(n) if everywhere else np.exp(-50 * (place - [0.2, 0.5, 0.8]) ** 2)
    fields, targets = {"G": G, "Q": 1, "R": 1e-3}, [30, 90]
    sparse = jk.SparseStateSpace(sp.csr_array(second_difference(n)), None, np.eye(1, n), **fields)
    dense = jk.discretize(
        jk.StateSpace(second_difference(n), None, np.eye(1, n), **fields, dt=0), 1e-3
    )
    found = jk.place_sensors(jk.discretize(sparse, 1e-3), 2, targets=targets)
    errors = [
        steady_error(dense, np.eye(n)[s], [1e-3] * 2, np.eye(n)[targets])
        for s in (found.sensors, targets)
    ]
    assert_allclose(found.mse, errors[0], rtol=1e-5)
    assert errors[0] <= errors[1] * (1 + 1e-9)


def test_the_command_prints_each_count_and_draws(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    np.savez("model.npz", A=-np.diag([1.0, 2, 3, 4]), C=np.eye(1, 4), Q=1, Ts=0)
    command = [
        "place",
        "model.npz",
        "--count",
        "3",
        "--targets",
        "1-2",
        "--noise",
        "0.1",
        "--plot",
        "gain.png",
    ]
    assert main(command) == 1 and "--every" in capsys.readouterr().err
    assert main([*command, "--every", "0.1"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert (
        f"{1 / 4 + 1 / 6:.4g}" in lines[0]
        and lines[2].endswith("at 1, 2")
        and "(0.0% less)" in lines[3]
    )
    assert (tmp_path / "gain.png").exists()
