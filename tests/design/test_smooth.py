import jax
import numpy as np
import pytest
from support import GEAR, close, quarter_ring, shaken, slow, unit_mesh, unit_space

import jaxfem as fem

SPACES = {
    "gear": lambda: fem.lagrange(fem.read_mesh(GEAR)),
    "quadrilaterals": lambda: fem.lagrange(shaken(unit_mesh("quadrilateral", 5))),
    "hexahedra": lambda: fem.lagrange(shaken(unit_mesh("hexahedron", 3))),
    "tetrahedra": lambda: fem.lagrange(shaken(unit_mesh("tetrahedron", 3))),
    "curved": lambda: fem.lagrange(quarter_ring(3), 2),
    "axisymmetric": lambda: unit_space("triangle", 5, axisymmetric=True),
}


@pytest.mark.parametrize("name", SPACES)
def test_the_integral_and_constants_are_kept_on_any_mesh(name):
    V, random = SPACES[name](), np.random.default_rng(0)

    def integral(field):
        return fem.integrate(V, np.zeros(V.n_dofs), lambda u, du, x, c: c, coefficients={"c": field})

    for kind, count in ((fem.PerCell, V.n_cells), (fem.Nodal, V.n_dofs)):
        given = kind(random.uniform(0, 1, count))
        found = fem.smooth(V, given, 0.2)
        assert type(found) is kind and np.std(found.values) < np.std(given.values) / 2
        close(integral(found), integral(given))
        close(fem.smooth(V, kind(np.full(count, 3.0)), 0.2).values, 3)


def test_a_wave_is_damped_by_the_closed_form_also_across_a_periodic_side():
    V = unit_space("triangle", 16, 2, periodic=[("left", "right")])
    wave = np.sin(2 * np.pi * V.points[:, 0]) * np.cos(np.pi * V.points[:, 1])
    close(fem.smooth(V, wave, 0.2), wave / (1 + 5 * np.pi**2 * 0.04), 0, 2e-4)


@pytest.mark.parametrize("cell", ["line", "triangle", "quadrilateral"])
def test_a_density_stays_between_zero_and_one_at_a_small_radius(cell):
    V = unit_space(cell, 10)
    found = fem.smooth(V, fem.PerCell(np.arange(V.n_cells) < V.n_cells / 2), 0.01).values
    assert found.min() >= 0 and found.max() <= 1 + 1e-14


@pytest.mark.parametrize("side, solver", [slow(4, "direct"), slow(70, None)])
def test_the_filter_of_a_traced_vector_space_is_that_of_the_scalar_one_and_is_its_own_adjoint(side, solver):
    V, W = unit_space("quadrilateral", side, components=2), unit_space("quadrilateral", side)
    values, weights = np.random.default_rng(0).uniform(0, 1, (2, V.n_cells))

    def weighted(values, V):
        return fem.smooth(V, fem.PerCell(values), 0.1, solver=solver).values @ weights

    close(jax.jit(jax.grad(weighted))(values, V), fem.smooth(W, fem.PerCell(weights), 0.1).values, 1e-9)
    close(fem.smooth(fem.discontinuous(W.mesh), fem.PerCell(values), 0.1).values @ weights, weighted(values, W))


def test_bad_input_is_explained():
    V = unit_space("triangle", 2)
    with pytest.raises(ValueError, match="each of 9 nodes, .* are passed as PerCell"):
        fem.smooth(V, np.ones(8), 0.1)
    with pytest.raises(ValueError, match="radius must be one number that is not negative"):
        fem.smooth(V, np.ones(9), -0.1)
