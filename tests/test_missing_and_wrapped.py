"""Marks of a missing reading, and sensors that are unread or wrap round."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jredkf as jk
from jredkf._fitting.search import as_records

MODEL = jk.StateSpace(0.9, None, [[1], [2]], Q=1, R=1, P0=1)
Y = np.array([[1, np.nan], [np.nan, np.nan], [3, 4]])
MASKED = np.ma.masked_equal(np.nan_to_num(Y, nan=-999), -999)
TABLE = pd.DataFrame(Y).astype("Int64")
FORMS = {
    "rows": list(MASKED),
    "whole numbers": tuple(MASKED.astype(int)),
    "masked scalars": [list(row) for row in MASKED],
    "masked objects": MASKED.astype(object),
    "NA": TABLE.to_numpy(object).tolist(),
    "NA in an array": TABLE.to_numpy(object),
    "series": [row for _, row in TABLE.iterrows()],
}


@pytest.mark.parametrize("y", FORMS.values(), ids=FORMS)
def test_every_mark_of_a_missing_reading_acts_as_nan(y):
    right, state = jk.kalman_filter(MODEL, Y).mean, jk.initial_state(MODEL)
    assert_array_equal(jk.kalman_filter(MODEL, y).mean, right)
    for row, mean in zip(y, right, strict=True):
        state, found = jk.filter_step(MODEL, state, row)
        assert_allclose(found.mean, mean)
    assert_array_equal(as_records(MODEL, y, None)[0], [Y])  # as `fit` and `tune` read them
    assert_array_equal(as_records(MODEL, [y, y], None)[0], [Y, Y])
    with pytest.raises(ValueError, match="u is not finite"):
        jk.kalman_filter(jk.StateSpace(0.9, [1, 1], 1, Q=1, R=1), np.ones(3), y)


@pytest.mark.parametrize("unread", [jnp.sqrt, lambda x: jnp.sqrt(0 * x), lambda x: 1 / (x - x)])
def test_an_unread_sensor_spoils_neither_the_likelihood_nor_its_gradient(unread):
    y = np.array([[-1, np.nan], [-2, np.nan], [-3, np.nan]])

    def extended(gain):
        def sensors(x, u):
            return jnp.concatenate([gain * x, unread(gain * x)])

        model = jk.NonlinearModel(lambda x, u, w: 0.9 * x + w, sensors, Q=1, R=1, x0=0, P0=1)
        return jk.extended_kalman_filter(model, y).log_likelihood

    def dense(gain):
        spread = np.tril(0.9 ** np.subtract.outer(range(3), range(3)))
        cov = gain**2 * spread @ spread.T + np.eye(3)
        return (
            -(y[:, 0] @ np.linalg.solve(cov, y[:, 0]) + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
        )

    slope = (dense(2 + 1e-5) - dense(2 - 1e-5)) / 2e-5
    assert_allclose(jax.value_and_grad(extended)(2.0), [dense(2), slope], rtol=1e-7)


def test_the_extended_filter_has_a_gradient_over_a_batch_of_models():
    def extended(q):
        model = jk.NonlinearModel(lambda x, u, w: x + w, lambda x, u: x, Q=q, R=1, x0=0, P0=0)
        return jk.extended_kalman_filter(model, [np.nan, 3]).log_likelihood

    q = np.array([1.0, 2])
    found = jax.grad(lambda q: jax.vmap(extended)(q).sum())(q)
    assert_allclose(found, (9 / (1 + q) ** 2 - 1 / (1 + q)) / 2)


def angles(periods):
    return jk.NonlinearModel(
        lambda x, u, w: x + w, lambda x, u: jnp.tile(x, 2), Q=9, R=1, x0=350, P0=9, periods=periods
    )


def test_only_a_sensor_with_a_period_is_wrapped():
    y = np.array([[355, 354], [np.nan, 362], [368, 600]])
    right = jk.kalman_filter(jk.StateSpace(1, None, [[1], [1]], Q=9, R=1, x0=350, P0=9), y)
    found = jk.extended_kalman_filter(angles([360, None]), y + [[-720, 0], [0, 0], [-360, 0]])
    for name in ("mean", "innovation", "log_likelihood"):
        assert_allclose(getattr(found, name), getattr(right, name))


@pytest.mark.parametrize("periods", [[0, None], [-1, 1], [np.nan, 1], [360], [[1, 1]]])
def test_bad_periods_are_refused(periods):
    with pytest.raises(ValueError, match="periods"):
        jk.extended_kalman_filter(angles(periods), Y)
