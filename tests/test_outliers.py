"""`find_outliers` where predictions are vague, and where spikes are many."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from oracles import seeds

import jredkf as jk

ROWS = 600


def wandering(rng, pole, Q, start=0.0):
    """Readings of a first-order process, with a deviation of 0.1."""
    states = [start]
    for kick in Q**0.5 * rng.normal(size=ROWS - 1):
        states.append(pole * states[-1] + kick)
    return states + 0.1 * rng.normal(size=ROWS)


def sleeping(rng, burst):
    gaps = np.where(np.arange(ROWS) % burst, 1, 600)
    y = 0.1 * (np.cumsum(gaps**0.5 * rng.normal(size=ROWS)) + rng.normal(size=ROWS))
    return jk.sample_at(jk.StateSpace(0, None, 1, Q=0.01, R=0.01, P0=10, dt=0), gaps.cumsum()), y


@given(seeds, st.sampled_from([3, 8, 15]))
@settings(max_examples=15)
def test_a_logger_that_sleeps_loses_no_true_reading(seed, burst):
    assert not jk.find_outliers(*sleeping(np.random.default_rng(seed), burst)).any()


@pytest.mark.parametrize("burst", [3, 8, 50])
def test_a_spike_is_found_anywhere_in_a_burst(burst):
    model, y = sleeping(np.random.default_rng(0), burst)
    wild = np.isin(np.arange(ROWS), [2 * burst, 4 * burst + 1, 7 * burst - 1])
    assert_array_equal(jk.find_outliers(model, y + 5 * wild), wild)


@pytest.mark.parametrize("pole", [0.5, 0.8, 0.99])
@pytest.mark.parametrize("rows", [[], [0], [0, 1, 2], [4]], ids=str)
def test_a_wide_prior_tells_a_quick_start_from_a_wild_one(pole, rows):
    y, wild = wandering(np.random.default_rng(0), pole, 0.01, 80.0), np.isin(np.arange(ROWS), rows)
    model = jk.StateSpace(pole, None, 1, Q=0.01, R=0.01, P0=1e4)
    assert_array_equal(jk.find_outliers(model, y + 30 * wild), wild)


@given(seeds, st.sampled_from([1e-4, 1e-2, 1]), st.sampled_from([0.02, 0.125, 0.25]))
@settings(max_examples=20)
def test_plain_spikes_are_found_up_to_one_in_four(seed, Q, share):
    rng = np.random.default_rng(seed)
    y, wild = wandering(rng, 0.999, Q), (rng.random(ROWS) < share) & (np.arange(ROWS) > 5)
    y += wild * rng.uniform(400, 700, ROWS) * (0.01 + 3 * Q) ** 0.5
    assert_array_equal(jk.find_outliers(jk.StateSpace(0.999, None, 1, Q=Q, R=0.01), y), wild)
