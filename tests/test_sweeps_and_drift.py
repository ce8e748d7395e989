"""Reduced filters for unstable plants, in batches and under transforms."""

import jax
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from oracles import assert_lowers_for_cuda, slope, steady_error
from plants import random_plant, rod

import jredkf as jk

U = np.sin(np.arange(30_000)[:, None] / 40)


def drifting(bias_gain=1.0):
    """A rod with a drifting heat source and a drifting bias on its last sensor."""
    plant = rod(12)
    A = la.block_diag(plant["A"], 1, 1)
    A[:12, 12] = plant["G"][:, 1]
    B, C = np.vstack([plant["B"], 0, 0]), np.hstack([plant["C"], [[0, 0], [0, 0], [0, bias_gain]]])
    return jk.StateSpace(A, B, C, G=la.block_diag(plant["G"], 0.05, 0.01), Q=1, R=0.01, P0=0.1)


@pytest.mark.parametrize("method", ["innovations", "spa"])
def test_the_stated_error_is_real_on_a_drifting_plant(method):
    model = drifting()
    x, y = jk.simulate(jax.random.key(0), model, len(U), U)
    filt = jk.reduced_filter(model, 5, method=method, u=U)
    found = jk.estimate(filt, y, U)
    stated = jk.filter_error(model, filt, U)
    assert stated.ratio > 1.001
    assert_allclose(found.var[-1], stated.target_mse, rtol=1e-6)
    # The two estimates share most of their error, so their distance is a sharp test.
    distance = np.sum((found.mean - jk.kalman_filter(model, y, U).mean)[1000:] ** 2) / 29_000
    assert_allclose(distance, stated.mse - stated.optimal_mse, rtol=0.08)


def test_a_filter_that_loses_an_unstable_mode_has_infinite_error():
    filt = jk.reduced_filter(drifting(), 5, u=U)
    assert jk.filter_error(drifting(bias_gain=1.1), filt, U).mse == np.inf


def test_what_an_unstable_plant_needs():
    with pytest.raises(ValueError, match="undetectable"):
        jk.reduced_filter(drifting(bias_gain=0), 5)
    with pytest.raises(ValueError, match="has 2 unstable"):
        jk.reduced_filter(drifting(), 1)


def test_a_sweep_equals_the_filters_one_by_one():
    model, orders = jk.StateSpace(**random_plant(0)), [3, 1, 4]
    y, u = np.ones((50, 3)), np.ones((50, 2))
    sweep = jk.order_sweep(model, orders)
    together = jk.estimate(sweep, y, u)
    assert_allclose(jk.filter_error(model, sweep).ratio, sweep.error_ratio)
    for index, order in enumerate(orders):
        taken, alone = sweep[index], jk.reduced_filter(model, order)
        assert taken.order == sweep.order[index] == order
        for ours, theirs in zip(jax.tree.leaves(taken), jax.tree.leaves(alone), strict=True):
            assert_allclose(ours, theirs, atol=1e-10)
    assert_allclose(together.mean[2], jk.estimate(alone, y, u).mean, atol=1e-10)
    assert_allclose(together.var[2], jk.estimate(alone, y, u).var, atol=1e-10)
    assert_allclose(
        sweep.error_ratio[2] * jk.filter_error(model, sweep).optimal_mse[2],
        steady_error(model, alone._design.small.steady, np.eye(5)).sum(),
    )


@pytest.mark.slow
def test_gradient_through_the_design_for_a_drifting_plant():
    model = drifting()
    dA = la.block_diag(np.random.default_rng(0).normal(size=(12, 12)) / 100, 0, 0)

    def cost(h):
        moved = model.replace(A=model.A + h * dA, R=model.R * (1 + h))
        filt = jk.reduced_filter(moved, 5, u=U, unstable=2)
        return filt.error_ratio + filt._design.small.variances.true.sum()

    assert_allclose(jax.grad(cost)(0.0), slope(cost, 0.0, 1e-5), rtol=1e-5)


def test_a_differentiated_batch_of_designs_lowers_for_cuda():
    def cost(model):
        return jk.filter_error(model, jk.order_sweep(model, [3, 4], unstable=2)).mse.sum()

    assert_lowers_for_cuda(jax.vmap(jax.grad(cost)), jax.tree.map(lambda x: x[None], drifting()))


def test_a_lost_mode_shows_in_a_target_of_any_unit():
    units = np.diag([1e-9] * 13 + [1])
    filt = jk.reduced_filter(drifting(), 5, u=U, targets=units)
    plant = drifting().replace(A=drifting().A.at[:12, 12].multiply(1.1).at[0, 12].add(0.1))
    assert np.isinf(jk.filter_error(plant, filt, U).target_mse[0])
    assert np.isfinite(jk.filter_error(drifting(), filt, U).mse)
