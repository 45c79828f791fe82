"""The change of coordinates in which the mixture sampler proposes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mortality_pp._numerics.bend import bent, straightened
from mortality_pp._sampling.shapes import fitted_bend

NOISE = np.random.default_rng(0).standard_normal((4000, 3))
_FIRST, _SECOND, _THIRD = NOISE.T
# A curved ridge, and a funnel along it.
POINTS = np.column_stack(
    [5 + _FIRST, _FIRST**2 + 0.1 * _SECOND, 1e-4 * _THIRD * np.exp(_FIRST / 2)]
)
BEND = fitted_bend(POINTS)
_PLACES = st.lists(st.floats(-3, 3), min_size=3, max_size=3).map(np.array)


def test_a_fitted_bend_recovers_the_noise_of_a_ridge_and_a_funnel():
    straight = np.array([straightened(BEND, point) for point in POINTS])
    assert np.corrcoef(straight.T, NOISE.T).diagonal(3).min() > 0.98
    assert np.corrcoef(POINTS.T, NOISE.T).diagonal(3)[1:].max() < 0.9


def test_normal_draws_get_only_constants():
    assert len(fitted_bend(NOISE @ np.triu(np.ones((3, 3)))).factors) == 3


def test_draws_that_never_moved_still_give_a_bend():
    points = np.column_stack([_FIRST, np.full(_FIRST.size, 2.0), _THIRD])
    bend = fitted_bend(points)
    assert_allclose(bent(bend, straightened(bend, points[0]))[0], points[0])


@given(_PLACES)
def test_a_bend_inverts_and_has_the_volume_of_its_differences(straight):
    point, log_volume = bent(BEND, straight)
    assert_allclose(straightened(BEND, point), straight, atol=1e-9)
    steps = 1e-5 * np.eye(3)
    slopes = [(bent(BEND, straight + h)[0] - bent(BEND, straight - h)[0]) / 2e-5 for h in steps]
    constant = np.log(BEND.root.diagonal()).sum()
    assert log_volume + constant == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)
