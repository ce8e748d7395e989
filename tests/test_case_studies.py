"""The papers' cases, against values recomputed with SLICOT and SciPy."""

import heat_wire
import pytest
import shallow_water
import unstable_nonminimal
from numpy.testing import assert_allclose

import jredkf as jk


@pytest.mark.parametrize(
    "method, expected",
    [
        ("spa", [1.149116, 1.006330, 0.404710, 0.263093, 0.0252055, 8.73639e-4]),
        ("truncation", [0.792782, 0.602250, 0.318282, 0.214099, 0.0249242, 8.55682e-4]),
    ],
)
def test_shallow_water(method, expected):
    assert_allclose(shallow_water.errors(method), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "method, expected",
    [
        ("spa", [9.061040, 2.931414, 1.231464, 1.213234]),
        ("truncation", [7.333228, 2.006859, 1.331962, 1.163523]),
    ],
)
def test_unstable_nonminimal(method, expected):
    assert_allclose(unstable_nonminimal.errors(method), expected, rtol=1e-6)


def test_structure_of_the_two_river_models():
    found = jk.properties(shallow_water.model())
    assert (found.stable, found.controllable, found.observable, found.minimal_order) == (
        True,
        False,
        False,
        29,
    )
    found = jk.properties(unstable_nonminimal.model())
    assert (found.unstable_modes, found.controllable, found.observable, found.minimal_order) == (
        4,
        False,
        True,
        9,
    )


def test_heat_wire():
    assert_allclose(heat_wire.errors(10, 5, ("truncation",)), [0.01750731, 0.5637221], rtol=1e-5)
