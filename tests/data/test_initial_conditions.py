import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlgrad.data import initial

X, Y = (grid.ravel() for grid in np.meshgrid(*2 * [(np.arange(40) + 0.5) / 40]))


@given(st.integers(), st.floats(0.1, 6), st.sampled_from([*initial.PAPER_KINDS.values(), *initial.MILD_KINDS.values()]))
def test_every_state_is_admissible(seed, size, kind):
    primitives = kind(X, Y, initial.seeded(seed), size)
    assert primitives.shape == (4, len(X))
    assert np.isfinite(primitives).all()
    assert primitives[[0, 3]].min() > 0


def test_sine_is_the_papers_formula():
    class Halves:
        def random(self, shape):
            return np.full(shape, 0.5)

    # With every a and phi at 1/2, X = cos(4 pi x) and Y = cos(4 pi y): here 1 and 0.
    values = initial.sine(np.array([0.0]), np.array([0.125]), Halves(), 6.0)
    assert values[:, 0] == pytest.approx([4.8, 1.5, 1.5, 4.8])


@pytest.mark.parametrize(("kind", "states"), [(initial.quadrant, 4), (initial.disc, 5), (initial.mild, 4)])
def test_number_of_constant_states(kind, states):
    assert np.unique(kind(X, Y, initial.seeded(1), 2.0), axis=1).shape[1] == states


@pytest.mark.parametrize("kind", [initial.mild, initial.shards])
def test_strength_scales_the_spreads(kind):
    weak, strong = (kind(X, Y, initial.seeded(3), strength) for strength in (1.0, 2.0))
    np.testing.assert_allclose(strong[[0, 3]], weak[[0, 3]] ** 2)
    np.testing.assert_allclose(strong[1:3], 2 * weak[1:3])
