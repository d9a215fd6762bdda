"""Darcy's and Maxwell's equations, on Raviart-Thomas and Nedelec spaces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from support import CELL_TYPES, close, quarter_ring, shaken, shuffled, slope, slow, unit_mesh

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WALL = fem.Dirichlet(0.0)
ROUGH = shuffled(shaken(unit_mesh("triangle", 4)))


def darcy(u, du, x, k=1.0):
    return {"v": u["v"] / k, "p": jnp.trace(du["v"])}, {"v": -u["p"] * jnp.eye(len(x))}


def maxwell(u, du, x, q=1.0):
    return q * u, du - du.T


def flow_spaces(mesh, degree=1):
    return {"v": fem.raviart_thomas(mesh, degree), "p": fem.discontinuous(mesh, degree - 1)}


def head(pressure):
    return fem.Neumann(fem.WithNormal(lambda x, n: -pressure(x) * n))


def layered(cell_type):
    """Rough cells that still follow the plane x = 1/2."""
    plain = unit_mesh(cell_type, 4)
    points = shaken(plain).points.copy() if plain.cell.simplex else plain.points**1.5
    points[:, 0] = np.where((plain.points[:, 0] == 0.5) | (not plain.cell.simplex), plain.points[:, 0], points[:, 0])
    return shuffled(fem.Mesh(points, plain.cells, None, plain.boundaries))


def driven(mesh):
    walls = {name: WALL for name in mesh.boundaries if name not in ("left", "right", "boundary")}
    return {"v": walls | {"left": head(lambda x: 1.0)}}


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_layers_in_series_have_the_exact_velocity_and_every_cell_balances(cell_type):
    spaces, speed = flow_spaces(mesh := layered(cell_type)), 2 / (1 + 1e6)
    terms = {"coefficients": {"k": lambda x: jnp.where(x[0] < 0.5, 1, 1e-6)}, "bcs": driven(mesh)}
    u = fem.solve_form(spaces, darcy, **terms)
    # In the open layer, the velocity comes from differences of a pressure near 1.
    assert fem.error(spaces["v"], u["v"], speed * np.eye(mesh.dim)[0], "max") < 100 * np.finfo(float).eps
    close(fem.cell_average(spaces, u, lambda u, du, x: jnp.trace(du["v"])).values, 0, 0, 1e-13 * speed)
    close([fem.flux(spaces["v"], u["v"], side) for side in ("left", "right")], [-speed, speed])
    close(fem.flux(spaces, u, "left", form=darcy, **terms)["v"], np.eye(mesh.dim)[0], 0, 1e-9)


def pressure(x):
    return jnp.sin(x[0] + 0.5) * jnp.exp(x[1] - x[-1] / 2)


def field(x):
    return jnp.sin(jnp.roll(x, 1) + x[0] / 2)


def darcy_errors(mesh, degree):
    spaces, velocity = flow_spaces(mesh, degree), lambda x: -jax.grad(pressure)(x)
    bcs = {name: head(pressure) for name in mesh.boundaries if name != "boundary"} | {"left": fem.Dirichlet(velocity)}
    u = fem.solve_form(spaces, darcy, f={"p": jax.jit(fem.manufacture(pressure))}, bcs={"v": bcs})
    return fem.error(spaces["v"], u["v"], jax.jit(velocity)), fem.error(spaces["p"], u["p"], pressure)


def maxwell_errors(mesh, degree):
    def curl(x):
        return jax.jacfwd(field)(x) - jax.jacfwd(field)(x).T

    V, f = fem.nedelec(mesh, degree), jax.jit(lambda x: field(x) - jnp.trace(jax.jacfwd(curl)(x), axis1=1, axis2=2))
    u = fem.solve_form(V, maxwell, f=f, bcs={"boundary": fem.Dirichlet(field)})
    return fem.error(V, u, field), fem.integrate(
        V, u, jax.jit(lambda u, du, x: ((du - du.T - curl(x)) ** 2).sum())
    ) ** 0.5


@pytest.mark.parametrize("errors", [darcy_errors, maxwell_errors])
@pytest.mark.parametrize(
    ("cell_type", "degree", "n"),
    [
        ("triangle", 1, 4),
        ("triangle", 3, 3),
        ("quadrilateral", 2, 3),
        ("curved", 2, 3),
        slow("tetrahedron", 1, 3),
        slow("tetrahedron", 3, 1),
        slow("hexahedron", 2, 2),
    ],
)
def test_each_family_converges_at_its_order(errors, cell_type, degree, n):
    meshes = [quarter_ring(k) if cell_type == "curved" else shuffled(unit_mesh(cell_type, k)) for k in (n, 2 * n)]
    orders = np.log2(np.divide(*(errors(mesh, degree) for mesh in meshes)))
    assert (orders > degree - 0.25).all(), orders


def peer_mesh(mesh):
    import skfem

    return {"triangle": skfem.MeshTri, "tetrahedron": skfem.MeshTet}[mesh.cell_type](
        mesh.points.T.copy(), mesh.cells.T.copy()
    )


def peer_averages(basis, x):
    return ((basis.interpolate(x) * basis.dx).sum(-1) / basis.dx.sum(-1)).T


@pytest.mark.parametrize(("cell_type", "degree"), [("triangle", 1), ("triangle", 2), ("tetrahedron", 1)])
def test_both_families_agree_with_scikit_fem(cell_type, degree):
    import skfem
    from skfem.helpers import curl, div, dot

    mesh, kind = shuffled(shaken(unit_mesh(cell_type, 3))), cell_type[:3].title()
    names = f"RT{degree}", "P0" if degree == 1 else "P1DG", f"N{degree}"
    flow, cells, edges = (getattr(skfem, f"Element{kind}{name}")() for name in names)
    basis = skfem.Basis(peer_mesh(mesh), flow * cells, intorder=4)
    A = skfem.BilinearForm(lambda v, p, w, q, _: dot(v, w) / 3 - p * div(w) + q * div(v)).assemble(basis)
    theirs = basis.split(skfem.solve(A, skfem.LinearForm(lambda w, q, at: at.x[0] * q).assemble(basis)))
    spaces = flow_spaces(mesh, degree)
    ours = fem.cell_average(spaces, fem.solve_form(spaces, darcy, coefficients={"k": 3.0}, f={"p": lambda x: x[0]}))
    for name, (x, own) in zip("vp", theirs):
        close(ours[name].values, peer_averages(own, x), 0, 1e-12)

    basis, V = skfem.Basis(peer_mesh(mesh), edges, intorder=4), fem.nedelec(mesh, degree)
    product = dot if mesh.dim == 3 else np.multiply
    A = skfem.BilinearForm(lambda u, v, _: product(curl(u), curl(v)) - 2 * dot(u, v)).assemble(basis)
    b = skfem.LinearForm(lambda v, at: dot(at.x[::-1], v)).assemble(basis)
    u = fem.solve_form(V, maxwell, coefficients={"q": -2.0}, f=lambda x: x[::-1], bcs={"boundary": WALL})
    close(
        fem.cell_average(V, u).values,
        peer_averages(basis, skfem.solve(*skfem.condense(A, b, D=basis.get_dofs()))),
        0,
        1e-12,
    )


def test_a_closed_reservoir_needs_a_mean_and_takes_wells():
    spaces, wells = flow_spaces(ROUGH), fem.PointSources([[0.2, 0.3], [0.8, 0.7]], [1.0, -1.0])
    terms = {"f": {"p": wells}, "bcs": {"v": {"boundary": WALL}}}
    with pytest.raises(fem.SolveError, match="nothing fixes the field 'p'"):
        fem.solve_form(spaces, darcy, **terms)
    u = fem.solve_form(spaces, darcy, **terms, mean={"p": 2.0})
    close(fem.integrate(spaces, u)["p"], 2)
    close(fem.integrate(spaces, u, lambda u, du, x: jnp.abs(jnp.trace(du["v"]))), 2)


def test_curl_curl_alone_is_singular():
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve_form(fem.nedelec(ROUGH), maxwell, coefficients={"q": 0.0}, f=[1.0, 0], bcs={"boundary": WALL})


def test_a_robin_condition_acts_on_the_continuous_part():
    def wave(x):
        return jnp.array([0, jnp.exp(2j * x[0])])

    V = fem.nedelec(ROUGH, 3)
    bcs = {"left": fem.Dirichlet(wave), "top": WALL, "bottom": WALL, "right": fem.Robin(-2j, [5.0, 0])}
    assert fem.error(V, fem.solve_form(V, maxwell, coefficients={"q": -4.0}, bcs=bcs), wave) < 3e-4


@pytest.mark.slow
def test_assemble_gives_the_fields_in_the_order_of_their_names():
    spaces = flow_spaces(ROUGH)
    terms = {"f": {"p": 1.0}, "bcs": {"v": {"top": fem.Dirichlet([0.0, 2.0])}}}
    A, b = fem.assemble(spaces, form=darcy, **terms)
    close(np.linalg.solve(A.todense(), b), ravel_pytree(fem.solve_form(spaces, darcy, **terms))[0], 0, 1e-12)


@pytest.mark.parametrize("solver", [slow(None), slow("gmres")])
def test_a_flow_has_the_gradient_of_finite_differences(solver):
    spaces, pattern = flow_spaces(ROUGH), np.random.default_rng(0).normal(size=ROUGH.n_cells)

    def outflow(t, spaces=spaces, solver=None):
        moved = {name: fem.move(W, W.mesh.points * (1 + t * W.mesh.points[:, ::-1])) for name, W in spaces.items()}
        terms = {"coefficients": {"k": fem.PerCell(jnp.exp(5 * t * pattern))}, "bcs": driven(ROUGH)}
        return fem.flux(moved["v"], fem.solve_form(moved, darcy, **terms, solver=solver)["v"], "right")

    value, gradient = jax.jit(jax.value_and_grad(outflow), static_argnums=2)(0.2, spaces, solver)
    close([value, gradient], [outflow(0.2), slope(outflow, 0.2)], 1e-7)
