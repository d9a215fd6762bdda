import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CELL_TYPES, DIRECT, GEAR, close, quarter_ring, scrambled, shaken, slope, unit_mesh, unit_space

import jaxfem as fem
from jaxfem.mesh import quality


def one_cell(points, cell_type=None):
    return fem.lagrange(fem.Mesh(np.array(points, float), [range(len(points))], cell_type))


@pytest.mark.parametrize(
    "V",
    [
        unit_space("line", 3),
        unit_space("hexahedron", 2),
        one_cell([[0, 0], [1, 3**0.5], [2, 0]]),
        one_cell([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], "tetrahedron"),
    ],
    ids=repr,
)
def test_a_regular_cell_has_quality_one_a_flat_one_zero_and_a_turned_one_less(V):
    for factor, expected in ((1, 1), (0, 0), (-1, -1)):
        stretch = 1e-7 * np.r_[factor, np.ones(V.dim - 1)]
        close(fem.cell_quality(fem.move(V, V.mesh.points * stretch)).values, expected, 0, 1e-12)


@pytest.mark.parametrize("cell", CELL_TYPES)
def test_the_quality_of_a_sheared_cell_is_its_volume_over_that_of_its_mean_edge(cell):
    mesh = unit_mesh(cell, 2)
    mesh = scrambled(fem.Mesh(mesh.points @ (np.eye(mesh.dim) + 0.4 * np.tri(mesh.dim)), mesh.cells, cell))
    close(fem.cell_quality(fem.lagrange(mesh)).values, quality.cell_quality(mesh))


def test_one_flat_corner_spoils_a_quadrilateral_and_the_quality_has_a_slope():
    V = one_cell([[0, 0], [1, 0], [1, 1], [0, 1]])

    def of(s):
        return fem.cell_quality(fem.move(V, jnp.array([[0, 0], [1, 0], [s, s], [0, 1]]))).values[0]

    assert of(0.5) == 0 > of(0.4)
    close(jax.jit(jax.grad(of))(0.8), slope(of, 0.8), 1e-8)


@pytest.mark.parametrize(
    "V",
    [
        fem.lagrange(fem.read_mesh(GEAR), 2, components=2),
        fem.lagrange(quarter_ring(2), axisymmetric=True),
        fem.discontinuous(shaken(unit_mesh("hexahedron", 3))),
        unit_space("quadrilateral", 3, periodic=[("left", "right")]),
    ],
    ids=repr,
)
def test_an_affine_displacement_of_the_whole_boundary_is_followed_exactly(V):
    matrix = np.random.default_rng(0).uniform(-0.3, 0.3, (V.dim, V.dim))
    close(fem.deform(V, {"boundary": lambda x: x @ matrix + 1}), V.mesh.points @ matrix + 1 + V.mesh.points, 0, 1e-10)


SQUARE = unit_space("triangle", 8)


def lifted(height, **options):
    return fem.deform(SQUARE, {"top": lambda x: jnp.array([0, height * jnp.sin(np.pi * x[0])])}, **options)


@pytest.mark.slow
def test_the_inside_follows_and_other_parts_stay():
    (x, y), top = SQUARE.mesh.points.T, SQUARE.boundary_dofs("top")
    shift = lifted(0.2) - SQUARE.mesh.points
    close(shift, np.c_[0 * x, 0.2 * np.sin(np.pi * x) * np.sinh(np.pi * y) / np.sinh(np.pi)], 0, 1e-3)
    assert not shift[(x == 0) | (y == 0)].any()
    rows = np.c_[0 * top, 0.2 * np.sin(np.pi * SQUARE.points[top, 0])]
    for given in (rows, fem.Nodal(rows, unit_space("triangle", 8, components=2), over="top")):
        close(fem.deform(SQUARE, {"top": given}), lifted(0.2), 0, 1e-14)
    close(jax.jit(jax.jacrev(lambda height: lifted(height, **DIRECT)))(0.1), shift / 0.2, 0, 1e-12)


def test_small_cells_keep_their_shapes():
    V = fem.lagrange(
        fem.mark(fem.grid(*[np.sinh(np.linspace(-4, 4, 21))] * 2), points={"middle": lambda x: x @ x < 0.5})
    )
    assert (fem.cell_quality(fem.move(V, fem.deform(V, {"middle": (5.0, 0)}))).values > 0).all()


def test_a_turned_cell_is_refused_and_bad_input_is_explained():
    with pytest.raises(ValueError, match="turn .* of the cells over, first cell"):
        lifted(-0.9)
    with pytest.raises(ValueError, match="must be a vector of length 2, or have one for each of its 9 nodes"):
        fem.deform(SQUARE, {"top": 0.1})
    with pytest.raises(ValueError, match="Did you mean 'top'"):
        fem.deform(SQUARE, {"Top": (0, 0.1)})


@pytest.mark.slow
def test_a_fit_turns_no_cell_over_says_so_and_converges_under_a_bound_on_quality():
    def height(a):
        return lifted(a, **DIRECT)[:, 1].mean()

    def shortfall(a):
        return 0.2 - fem.cell_quality(fem.move(SQUARE, lifted(a, **DIRECT))).values

    with pytest.warns(UserWarning, match="fails on the way further down. There, these displacements turn"):
        collapsed = fem.fit(height, 0.0)
    assert not collapsed.converged and 0.19 < shortfall(collapsed.params).max() <= 0.2 + 1e-12
    kept = fem.fit(height, 0.0, constraints=shortfall)
    assert kept.converged and collapsed.params < kept.params < 0
    close(shortfall(kept.params).max(), 0, 0, 1e-9)
