"""`method="optimal"`, against SciPy's Lyapunov solver and a search that uses no gradient."""

import jax
import numpy as np
import pytest
import scipy.linalg as la
import scipy.optimize
from numpy.testing import assert_allclose
from oracles import matrices, steady_error
from plants import folded, structure

import jredkf as jk

PLANT, TARGETS = folded(structure(4, 0.02)), [0, 4]
MODEL, L = jk.StateSpace(**PLANT), np.eye(8)[TARGETS]
U = 100 + np.sin(np.arange(6000)[:, None] / 30)
OPTIONS = {"targets": TARGETS, "method": "optimal"}


def settled(filt):
    return [np.asarray(getattr(jk.steady_filter(filt), letter)) for letter in "ABCD"]


@pytest.fixture(scope="module")
def sweep():
    return jk.order_sweep(MODEL, range(1, 7), **OPTIONS)


def test_it_beats_the_default_falls_with_the_order_and_states_its_true_error(sweep):
    ratios, default = (
        np.asarray(sweep.error_ratio),
        jk.order_sweep(MODEL, range(1, 7), targets=TARGETS),
    )
    assert (np.diff(ratios) <= 1e-9).all() and (ratios <= default.error_ratio + 1e-9).all()
    assert (ratios < 0.9 * default.error_ratio).any()
    best = np.trace(L @ jk.steady_state(MODEL).filtered_cov @ L.T)
    for filt in sweep:
        assert_allclose(
            filt.error_ratio * best, steady_error(MODEL, settled(filt), L).sum(), rtol=1e-8
        )
        assert abs(la.eigvals(filt._design.small.model.A)).max() < 1  # so a long gap comes to rest


def test_no_nearby_filter_is_better(sweep):
    start = settled(sweep[1])
    ends = np.cumsum([M.size for M in start])

    def error(entries):
        system = [
            M + part.reshape(M.shape)
            for M, part in zip(start, np.split(entries, ends), strict=False)
        ]
        return steady_error(MODEL, system, L).sum() if abs(la.eigvals(system[0])).max() < 1 else 1e9

    found = scipy.optimize.minimize(
        error, np.zeros(ends[-1]), method="Powell", options={"maxiter": 3}
    )
    assert found.fun > 0.995 * error(np.zeros(ends[-1]))


def test_tol_gives_the_smallest_order(sweep):
    tol = float(sweep.error_ratio[2]) - 1 + 1e-6
    assert jk.reduced_filter(MODEL, tol=tol, **OPTIONS).order == 1 + np.argmax(
        sweep.error_ratio <= 1 + tol
    )
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.eval_shape(lambda model: jk.reduced_filter(model, 2, **OPTIONS), MODEL)


@pytest.mark.parametrize("drifts", [False, True])
@pytest.mark.slow
def test_its_bars_hold_under_a_large_input_with_gaps_and_after_storage(drifts, tmp_path):
    A = PLANT["A"] * (np.arange(8) < 7) * (np.arange(8) < 7)[:, None] + np.diag([0] * 7 + [1])
    changes = {
        "A": A,
        "B": PLANT["B"] * (np.c_[:8] < 7),
        "C": PLANT["C"] + np.eye(3, 8, 5),
        "P0": 1,
    }
    model = MODEL.replace(**changes, Q=PLANT["Q"] + 1e-3 * np.eye(8)) if drifts else MODEL
    m = matrices(model)
    model = model.replace(x0=la.lstsq(np.eye(8) - m.A, m.B @ U[0])[0])
    jk.save(tmp_path / "filter.npz", jk.reduced_filter(model, 3, u=U, **OPTIONS))
    filt = jk.load(tmp_path / "filter.npz")
    assert filt.error_ratio < jk.reduced_filter(model, 3, u=U, targets=TARGETS).error_ratio
    still = np.full_like(U, 100)
    x, y = jk.simulate(jax.random.key(0), model.replace(Q=0, R=0, P0=0), len(U), still)
    assert_allclose(jk.estimate(filt, y, still).mean, x[:, TARGETS], atol=1e-8)
    for dropout in (0, [1, 0, 0], 0.2):
        options = {"runs": 40, "steps": len(U), "u": U, "dropout": np.ones(3) * dropout}
        study = jk.monte_carlo(jax.random.key(0), model, filt, **options)
        assert 0.93 < study.coverage[1000:].mean() < 0.97
