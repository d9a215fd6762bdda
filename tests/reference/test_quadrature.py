import itertools
from math import factorial, prod

import numpy as np
import pytest
from support import close

import jaxfem as fem
from jaxfem.reference.cells import HEXAHEDRON, LINE, QUADRILATERAL, TETRAHEDRON, TRIANGLE, vertex_weights
from jaxfem.reference.element import Element
from jaxfem.reference.quadrature import Quadrature, cell_rule

CELLS = [LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON]


@pytest.mark.parametrize("cell", CELLS, ids=repr)
@pytest.mark.parametrize("n", [2, 3, 4, 6])
@pytest.mark.parametrize("family", [fem.gauss, fem.lobatto, fem.clenshaw_curtis])
def test_rules_integrate_monomials_to_their_degree(cell, n, family):
    points, weights = cell_rule(family(n), cell)
    degree = {fem.gauss: 2 * n - 1, fem.lobatto: 2 * n - 3, fem.clenshaw_curtis: n - 1}[family]
    if cell.simplex and family is not fem.gauss and n > 2:
        degree -= cell.dim - 1
    assert (weights > 0).all()
    for powers in itertools.product(range(degree + 1), repeat=cell.dim):
        if sum(powers) <= degree:
            on_simplex = prod(map(factorial, powers)) / factorial(sum(powers) + cell.dim)
            close(
                weights @ (points**powers).prod(1), on_simplex if cell.simplex else 1 / prod(np.add(powers, 1)), 1e-12
            )


@pytest.mark.parametrize("cell", CELLS, ids=repr)
def test_gauss_points_lie_inside_the_cell_so_a_jump_at_a_facet_is_taken_from_the_right_side(cell):
    for degree in range(1, 20):
        assert vertex_weights(cell, cell_rule(Quadrature("gauss", degree), cell)[0]).min() > 1e-7


def test_line_rules_have_their_textbook_points():
    close(cell_rule(fem.gauss(2), LINE)[0].ravel(), 0.5 + np.array([-1, 1]) / 12**0.5)
    close(cell_rule(fem.lobatto(4), LINE)[1], np.array([1, 5, 5, 1]) / 12)
    close(cell_rule(fem.clenshaw_curtis(5), LINE)[1], np.array([1, 8, 12, 8, 1]) / 30)


@pytest.mark.parametrize(("cell", "degree"), [(LINE, 32), *zip(CELLS, (10, 12, 5, 8, 3))], ids=repr)
def test_the_traced_basis_is_basixs(cell, degree):
    element, point = Element(cell, degree, "gll"), np.array([0.21, 0.33, 0.12])[: cell.dim]
    close(element.values(element.points), np.eye(element.size), 0, 1e-11)
    close(element.traced_values(point), element.values(point), 0, 1e-11)


@pytest.mark.parametrize("make", [lambda: fem.gauss(0), lambda: fem.lobatto(1), lambda: fem.gauss(10**6)])
def test_impossible_rules_are_refused(make):
    with pytest.raises(ValueError, match="number of points"):
        make()
