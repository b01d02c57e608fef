import chaospy
import numpy as np
import pytest

from steadyloop.errors import InputError
from steadyloop.uncertainty.basis import Basis


@pytest.mark.parametrize("order", [1, 2, 5])
def test_the_terms_are_chaospys(order):
    basis = Basis(["normal", "uniform"], order)
    theirs = chaospy.generate_expansion(
        order, chaospy.J(chaospy.Normal(), chaospy.Uniform(-(3**0.5), 3**0.5)), normed=True
    )
    points = np.random.default_rng(0).uniform(-1.5, 1.5, (7, 2))
    assert np.sort(basis.evaluate(points)) == pytest.approx(np.sort(theirs(*points.T).T))


@pytest.mark.parametrize("kinds", [["normal"], ["uniform"], ["uniform", "normal", "normal"]])
def test_the_quadrature_keeps_them_orthonormal(kinds):
    basis = Basis(kinds, 6)
    assert basis.projection @ basis.at_nodes == pytest.approx(np.eye(basis.terms), abs=1e-9)


def test_a_term_that_is_no_polynomial_converges_to_its_closed_form():
    basis = Basis(["normal"], 10)
    coefficients = basis.projection @ np.exp(0.5 * basis.nodes[:, 0])
    assert coefficients[0] == pytest.approx(np.exp(0.125))
    assert np.sum(coefficients[1:] ** 2) == pytest.approx(np.exp(0.5) - np.exp(0.25))


def test_an_expansion_too_large_to_compute_is_refused():
    with pytest.raises(InputError, match="order 9 is too high for 8 uncertain inputs"):
        Basis(["normal"] * 8, 9)
