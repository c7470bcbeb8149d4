"""Black's formula and interpolation, against SciPy and NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from diffcb.numerics.interpolation import jet_through, linear, piece_of
from diffcb.numerics.lognormal import expected_maximum

pytestmark = pytest.mark.quick
KNOTS = np.array([1.0, 2, 2, 3.5, 6, 7, 11])


def test_the_expected_maximum_and_its_slopes_are_blacks():
    forward, deviation = (grid.ravel() for grid in np.meshgrid(np.geomspace(1e-3, 1e6, 400), [1e-6, 0.1, 0.5, 4]))
    above = np.log(forward / 100) / deviation + deviation / 2
    slopes = norm.cdf(above), norm.cdf(deviation - above), forward * norm.pdf(above)
    found, moved = jax.vmap(jax.value_and_grad(expected_maximum, (0, 1, 2)), (0, None, 0))(forward, 100.0, deviation)
    np.testing.assert_allclose(found, forward * slopes[0] + 100 * slopes[1], rtol=1e-13)
    np.testing.assert_allclose(moved, slopes, atol=1e-12)


@given(st.floats(-1, 13))
def test_pieces_and_lines_are_numpys(x):
    assert piece_of(np.array([x]), jax.numpy.asarray(KNOTS)) == max(np.searchsorted(KNOTS, x) - 1, 0)
    assert linear(x, KNOTS, np.sin(KNOTS)) == pytest.approx(np.interp(x, KNOTS, np.sin(KNOTS)), abs=1e-14)


def test_six_points_give_a_quintic_and_its_derivatives():
    quintic, knots = np.polynomial.Polynomial([3, -1, 0.5, 0.2, -0.1, 0.01]), np.unique(KNOTS)[:, None]
    found = jet_through(knots, quintic(knots), np.array([4.2]))[:, 0]
    np.testing.assert_allclose(found, [quintic.deriv(order)(4.2) for order in range(3)], rtol=1e-12)
