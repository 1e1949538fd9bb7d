import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlgrad.studies.core.measures import error_at_cost, gain, mean_error, slope, summed_error


def test_errors_and_gain_by_hand():
    reference = np.ones((4, 2))
    values = reference + np.array([[1, 0], [-2, 0], [0, 4], [1, -4]])
    assert summed_error(values, reference) == 12
    assert mean_error(values, reference, np.array([3.0, 1.0])) == pytest.approx((3 * 1 + 1 * 2) / 4)
    assert gain([8.0, 8.0, 0.0], [6.0, 10.0, 0.0]).tolist() == [25, -25, 0]


@given(order=st.floats(0.2, 3), scale=st.floats(1e-6, 1e6), cost=st.floats(0.1, 500))
def test_power_laws_are_recovered(order, scale, cost):
    sizes = np.array([0.1, 0.04, 0.03, 0.011])
    assert slope(sizes, scale * sizes**order) == pytest.approx(order)
    costs = np.array([64.0, 1.0, 8.0])
    assert error_at_cost(costs, scale * costs**-order, cost) == pytest.approx(scale * cost**-order)


def test_error_at_cost_uses_the_two_nearest_meshes():
    assert error_at_cost([1, 4, 16], [8, 2, 2], 2) == pytest.approx(4)
    assert error_at_cost([1, 4, 16], [8, 2, 2], 8) == pytest.approx(2)


def test_a_breakdown_is_never_turned_into_a_number():
    assert np.isnan([gain(1.0, np.nan), slope([1, 2], [1, np.nan]), error_at_cost([1, 8], [2, 1], np.nan)]).all()
