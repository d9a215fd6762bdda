import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad
from support import CELL_TYPES, HELD, close, scrambled, shaken, slow, unit_mesh, unit_space

import jaxfem as fem

B = np.array([[148, -189, 54, -13], [-189, 432, -297, 54], [54, -297, 432, -189], [-13, 54, -189, 148]]) / 120
C = np.array([[34, -51, 30, -13], [-51, 270, -297, 78], [30, -297, 594, -327], [-13, 78, -327, 262]]) / 80
D = np.array([[128, 99, -36, 19], [99, 648, -81, -36], [-36, -81, 648, 99], [19, -36, 99, 128]]) / 560


def test_cubic_element_matrices_are_the_published_ones():
    V, h = fem.lagrange(fem.interval(1, 2, 5), 3), 1 / 15
    close(fem.element_matrices(V, p=lambda x: x), [(3 * k + 1 / h) * B + C for k in range(5)], 1e-13)
    close(fem.element_matrices(V, p=0.0, q=1.0), [h * D] * 5, 1e-13)


def test_the_heated_rod_has_the_textbook_matrix_and_load():
    A, b = fem.assemble(unit_space("line", 4), bcs={"left": fem.Dirichlet(0.0), "right": fem.Neumann(1.0)})
    expected = 4 * (2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1))
    expected[0], expected[:, 0], expected[4, 4] = np.eye(5)[0], np.eye(5)[0], 4
    close(A.todense(), expected)
    close(b, [0, 0, 0, 0, 1])


def test_right_triangles_give_the_five_point_stencil():
    A, _ = fem.assemble(unit_space("triangle", 6), bcs=HELD)
    inner, second = (np.arange(49).reshape(7, 7)[1:-1, 1:-1].ravel(), 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1))
    close(A.todense()[np.ix_(inner, inner)], np.kron(second, np.eye(5)) + np.kron(np.eye(5), second), 0, 1e-14)


def test_where_dirichlet_parts_meet_the_later_wins_and_both_beat_a_flux():
    V, parts = unit_space("triangle", 2), [("left", fem.Dirichlet(1.0)), ("bottom", fem.Dirichlet(2.0))]
    for order, corner in ((parts, 2), (parts[::-1], 1)):
        _, b = fem.assemble(V, bcs={**dict(order), "boundary": fem.Neumann(5.0)})
        assert (b[0], b[2], b[6]) == (corner, 2, 1)


@pytest.mark.parametrize("cell_type", [CELL_TYPES[0], *map(slow, CELL_TYPES[1:])])
def test_an_unstructured_solution_agrees_with_scikit_fem(cell_type):
    mesh = scrambled(shaken(unit_mesh(cell_type, 3)))
    kind, element, order = {
        "triangle": (skfem.MeshTri, skfem.ElementTriP2(), slice(None)),
        "quadrilateral": (skfem.MeshQuad, skfem.ElementQuad2(), slice(None)),
        "tetrahedron": (skfem.MeshTet, skfem.ElementTetP2(), slice(None)),
        "hexahedron": (skfem.MeshHex, skfem.ElementHex1(), [0, 4, 3, 1, 7, 5, 2, 6]),
    }[cell_type]
    theirs = kind(mesh.points.T.copy(), mesh.cells[:, order].T.copy())
    inside = skfem.Basis(theirs, element, intorder=7)
    right = skfem.FacetBasis(theirs, element, facets=theirs.facets_satisfying(lambda x: x[0] == 1), intorder=7)
    A = skfem.BilinearForm(lambda u, v, w: (1 + w.x[0] * w.x[1]) * dot(grad(u), grad(v)) + w.x[1] * u * v).assemble(
        inside
    )
    A += skfem.BilinearForm(lambda u, v, w: 2 * u * v).assemble(right)
    b = skfem.LinearForm(lambda v, w: w.x[0] * v).assemble(inside) + skfem.LinearForm(lambda v, w: w.x[1] * v).assemble(
        right
    )
    expected = skfem.solve(*skfem.condense(A, b, x=inside.doflocs[1].copy(), D=inside.get_dofs(lambda x: x[0] == 0)))

    V = fem.lagrange(mesh, 1 if cell_type == "hexahedron" else 2)
    bcs = {"left": fem.Dirichlet(lambda x: x[1]), "right": fem.Robin(2.0, lambda x: x[1])}
    u = fem.solve(V, p=lambda x: 1 + x[0] * x[1], q=lambda x: x[1], f=lambda x: x[0], bcs=bcs, quadrature=fem.gauss(4))
    close(u[: len(mesh.points)], expected[: len(mesh.points)], 0, 1e-11)
