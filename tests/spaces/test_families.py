"""Discontinuous, Raviart-Thomas and Nedelec spaces, and the calls that read a function on them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CELL_TYPES, close, quarter_ring, shaken, shuffled, slope, slow, unit_mesh

import jaxfem as fem
from jaxfem.spaces.building import basix_space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
VECTORS = [fem.raviart_thomas, fem.nedelec]
SLOPES = np.array([[1.0, 2, -1], [3, -2, 1], [0.5, 1, 4]])
ROUGH = shuffled(shaken(unit_mesh("triangle", 3)))


def linear(x):
    return SLOPES[: len(x), : len(x)] @ x + 1


def swirl(x):
    return jnp.sin(2 * jnp.roll(x, 1) + x[0])


def rough_mesh(cell_type, n=2):
    return quarter_ring(n) if cell_type == "curved" else shuffled(shaken(unit_mesh(cell_type, n)))


def jumps(V, u, part):
    """The integrals of the squares of the jumps in the normal and the tangential part."""
    found = []
    for side in ("in", "out"):
        normal = {"n": fem.WithNormal(lambda x, n: n)}

        def moments(u, du, x, n):
            own = (u @ n) * n
            return jnp.outer(jnp.stack([own, u - own]), jnp.exp(3 * x)).reshape(2, -1)

        found.append(fem.integrate(V, u, moments, part, side=side, coefficients=normal, quadrature=fem.gauss(8)))
    return np.abs(np.subtract(*found)).max(1)


@pytest.mark.parametrize("family", VECTORS)
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_one_part_of_any_function_is_continuous_however_the_cells_are_turned(family, cell_type):
    mesh = unit_mesh(cell_type, 2)
    mesh = fem.mark(mesh, regions={"in": lambda x: x[0] < 0.5, "out": lambda x: x[0] > 0.5})
    V = family(shuffled(shaken(fem.mark(mesh, {"cut": lambda x: abs(x[0] - 0.5) < 1e-9}))), 3)
    gaps = jumps(V, np.random.default_rng(0).normal(size=V.n_dofs), "cut")
    continuous, free = gaps if family is fem.raviart_thomas else gaps[::-1]
    assert continuous < 1e-9 * free


@pytest.mark.parametrize("family", VECTORS)
@pytest.mark.parametrize(("cell_type", "degree"), [("triangle", 2), ("quadrilateral", 3), ("tetrahedron", 2)])
def test_a_linear_field_and_its_jacobian_are_exact(family, cell_type, degree):
    V = family(rough_mesh(cell_type), degree)
    x, slopes = np.random.default_rng(0).random((5, V.dim)), SLOPES[: V.dim, : V.dim]
    for u in (fem.interpolate(V, linear), fem.project(V, linear)):
        assert u.shape == (V.n_dofs,)
        close(fem.evaluate(V, u, x), x @ slopes.T + 1)
        close(fem.gradient(V, u, x), np.broadcast_to(slopes, (5, V.dim, V.dim)), 1e-9)
        assert max(fem.error(V, u, linear, norm) for norm in ("H1", "max")) < 1e-10
    close(fem.integrate(V, u), slopes.sum(1) / 2 + 1)
    close(fem.flux(V, u, "boundary"), np.trace(slopes))
    W = fem.lagrange(V.mesh, components=V.dim)
    close(fem.project(W, fem.Nodal(u, V)), W.points @ slopes.T + 1, 0, 1e-12)


@pytest.mark.parametrize("family", VECTORS)
@pytest.mark.parametrize("cell_type", ["curved", "hexahedron"])
def test_the_jacobian_on_a_bent_cell_is_the_slope_of_the_values(family, cell_type):
    V = family(rough_mesh(cell_type), 2)
    u, x, way = np.random.default_rng(0).normal(size=V.n_dofs), np.array([0.9, 0.83, 0.3])[: V.dim], SLOPES[0, : V.dim]
    close(fem.gradient(V, u, x) @ way, slope(lambda t: fem.evaluate(V, u, x + t * way), 0, 1e-4), 1e-7)
    # The divergence theorem and Stokes's hold for the values at quadrature points.
    inside, outside = {
        fem.raviart_thomas: (lambda u, du, x: jnp.trace(du), lambda u, du, x, n: u @ n),
        fem.nedelec: (lambda u, du, x: du[1, 0] - du[0, 1], lambda u, du, x, n: u[1] * n[0] - u[0] * n[1]),
    }[family]
    normal = {"n": fem.WithNormal(lambda x, n: n)}
    close(fem.integrate(V, u, inside), fem.integrate(V, u, outside, "boundary", coefficients=normal), 1e-9)


def test_a_discontinuous_function_keeps_its_jump():
    mesh = shuffled(unit_mesh("triangle", 2))
    step = lambda x: jnp.where(x[0] < 0.5, 1, 3)  # noqa: E731
    for degree in (0, 1, 4):
        V = fem.discontinuous(mesh, degree)
        for u in (fem.interpolate(V, step), fem.project(V, step)):
            close(fem.evaluate(V, u, [[0.49, 0.3], [0.51, 0.3]]), [1, 3])
            close(fem.integrate(V, u, lambda u, du, x: u**2 + du @ du), 5)
    close(fem.interpolate(V, lambda x: x[0] + x[1]), V.points.sum(1), 0, 1e-15)
    V = fem.discontinuous(mesh, components=2)
    close(fem.interpolate(V, lambda x: x), mesh.points[mesh.cells].mean(1))


@pytest.mark.parametrize(("family", "count"), [("BDM", 2 * 33), ("N2E", 2 * 33), ("CR", 33)])
def test_a_further_family_of_basix_is_one_call(family, count):
    V = basix_space(ROUGH, 1, family, family, "unset" if family == "CR" else "legendre")
    exact = linear if V.element.shape else lambda x: linear(x)[0]
    assert V.n_dofs == count
    assert fem.error(V, fem.project(V, exact), exact, "H1") < 1e-11
    if family == "CR":
        u = fem.solve_form(V, lambda u, du, x: (0.0, du), bcs={"boundary": fem.Dirichlet(exact)})
        close(fem.evaluate(V, u, [0.3, 0.4]), 2.1)


@pytest.mark.parametrize("family", [slow(fem.raviart_thomas), slow(fem.nedelec)])
def test_a_moved_space_is_read_alike_under_jit_and_has_shape_gradients(family):
    V = pickle.loads(pickle.dumps(family(rough_mesh("quadrilateral"), 2)))
    bend, x = np.sin(V.mesh.points[:, ::-1]), np.array([[0.5, 0.6]])

    def reading(V, t):
        W = fem.move(V, V.mesh.points + t * bend)
        u = fem.interpolate(W, swirl)
        return fem.evaluate(W, u, x).sum() + fem.gradient(W, u, x).sum() + fem.error(W, u, 0.0, "H1")

    value, gradient = jax.jit(jax.value_and_grad(reading, 1))(V, 0.1)
    close(value, reading(V, 0.1))
    close(gradient, slope(lambda t: reading(V, t), 0.1), 1e-7)


def test_fields_that_jump_are_written_cell_by_cell_and_complex_ones_as_two(tmp_path):
    import meshio

    spaces = {"v": fem.raviart_thomas(ROUGH, 2), "p": fem.discontinuous(ROUGH), "c": fem.discontinuous(ROUGH, 1)}
    u = {"v": (1 + 2j) * fem.interpolate(spaces["v"], linear), "p": np.arange(18.0), "c": np.arange(18.0).repeat(3)}
    fem.write(tmp_path / "a.vtu", spaces, u=u)
    found = meshio.read(tmp_path / "a.vtu")
    close(found.point_data["v_imag"][:, :2], 2 * (found.points[:, :2] @ SLOPES[:2, :2].T + 1), 0, 1e-12)
    close(found.point_data["c"][found.cells[0].data], np.tile(found.cell_data["p"][0][:, None], 6), 0, 1e-12)
    fem.write(tmp_path / "a.csv", spaces, u=u)
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    close(table["v_real_1"], 3 * table["x"] - 2 * table["y"] + 1, 0, 1e-12)
    close(table["p"], table["c"], 0, 1e-12)


def test_a_flow_is_drawn_by_its_size_and_a_complex_field_by_the_part_that_it_names():
    V = fem.nedelec(ROUGH)
    u = fem.interpolate(V, jnp.array([3 + 1j, 4]))
    for part, size, label in (("real", 5, "Re u"), ("imag", 1, "Im u"), ("abs", 26**0.5, "|u|")):
        colours, *arrows = fem.plot(V, u, part=part).collections
        close(colours.get_array(), size)
        assert colours.colorbar.ax.get_ylabel() == label
        assert len(arrows) == (part != "abs")
    box = unit_mesh("tetrahedron", 1)
    close(
        fem.plot_slice(W := fem.raviart_thomas(box), fem.interpolate(W, [0, 3, 4.0]), z=0.3).collections[0].get_array(),
        5,
    )


RT, CELLS = fem.raviart_thomas(ROUGH), fem.discontinuous(ROUGH)


def mass(u, du, x):
    return u, 0.0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fem.nedelec(unit_mesh("line", 2)), "2D or 3D"),
        (lambda: fem.raviart_thomas(ROUGH, 0), "at least 1"),
        (lambda: fem.solve(RT, q=1.0), "Pass a form"),
        (lambda: fem.flux(RT, np.zeros(33), "left", p=2.0), "Pass a form"),
        (lambda: fem.solve(CELLS, q=1.0), "degree 0 has no gradient"),
        (lambda: fem.solve_form(RT, mass, bcs={"left": fem.Dirichlet(1.0)}), "must be a vector"),
        (lambda: fem.solve_form(RT, mass, bcs={"left": fem.Neumann(lambda x: x[1])}), "WithNormal"),
        (lambda: fem.solve_form(RT, mass, bcs={"left": fem.Dirichlet(0.0, component=0)}), "whole vector"),
        (lambda: fem.solve_form(RT, mass, bcs={"left": fem.Electrode(1.0)}), "nodes on the part"),
        (lambda: fem.solve_form(RT, mass, mean=0.0), "mean cannot be given"),
        (lambda: fem.solve_form(CELLS, mass, bcs={"left": fem.Dirichlet(0.0)}), "no unknowns on 'left'"),
        (lambda: fem.estimate_error(CELLS, np.zeros(18)), "needs a space from lagrange"),
        (lambda: fem.tikhonov(CELLS, np.zeros(18)), "cannot see a jump"),
        (lambda: fem.matern(CELLS, 1.0, 1.0), "needs a space from lagrange"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
