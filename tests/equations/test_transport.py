import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, close, shaken, shuffled, slope, slow, unit_mesh, unit_space

import jaxfem as fem

ROD = unit_space("line", 20)
INLET = {"left": fem.Dirichlet(1.0)}


def test_a_thin_layer_leaves_no_wiggle():
    close(fem.solve(ROD, p=1e-6, velocity=1.0, f=1.0, bcs=HELD)[1:-1], ROD.points[1:-1], 0, 1e-12)


@pytest.mark.parametrize("peclet", [-300.0, 1e-3, 3.9, 4.1, 40.0, 700.0])
def test_linear_cells_are_exact_at_their_nodes(peclet):
    terms = {"p": 2.0, "velocity": 2 * peclet, "bcs": {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1.0)}}
    u = fem.solve(ROD, **terms)
    close(u, np.expm1(peclet * ROD.points) / np.expm1(peclet), 0, 1e-11)
    close(fem.flux(ROD, u, "right", **terms), 2 * peclet / -np.expm1(-peclet), 1e-9, 1e-9)


def wind(x):
    return jnp.array([1 + x[1], 0.5 - x[0] ** 2])


def smooth(x):
    return jnp.sin(2 * x[0] + x[1]) + x[1] ** 4


def manufactured(scale):
    def p(x):
        return scale * (1 + x[0] * x[1])

    f = [fem.manufacture(smooth, p, 0.5), lambda x: wind(x) @ jax.grad(smooth)(x)]
    return {"p": p, "q": 0.5, "velocity": wind, "f": f, "bcs": {"boundary": fem.Dirichlet(smooth)}}


@pytest.mark.parametrize("scale", [1e-9, 1e-2, 10.0])
@pytest.mark.parametrize(
    ("family", "cell_type", "degree"),
    [
        (fem.lagrange, "triangle", 1),
        (fem.lagrange, "triangle", 3),
        (fem.lagrange, "quadrilateral", 2),
        (fem.discontinuous, "triangle", 2),
    ],
)
def test_the_order_holds_at_any_peclet_number(family, cell_type, degree, scale):
    spaces = (family(unit_mesh(cell_type, n), degree) for n in (6, 12))
    coarse, fine = (fem.error(V, fem.solve(V, **manufactured(scale)), smooth) for V in spaces)
    assert np.log2(coarse / fine) > degree + 0.5


@pytest.mark.parametrize("family", [fem.lagrange, fem.discontinuous])
@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_a_quadratic_is_exact_with_a_matrix_p_in_any_numbering(family, cell_type):
    V = family(shuffled(shaken(unit_mesh(cell_type, 2))), 2)
    p, velocity = 0.1 * (np.eye(V.dim) + np.triu(np.ones((V.dim,) * 2))), jnp.arange(1.0, V.dim + 1)

    def exact(x):
        return (1 + 2j) * (x[0] * x[-1] + x[0] ** 2)

    f = [fem.manufacture(exact, p, 1j), lambda x: velocity @ jax.jacfwd(exact)(x)]
    u = fem.solve(V, p=p, q=1j, velocity=velocity, f=f, bcs={"boundary": fem.Dirichlet(exact)})
    close(u, fem.interpolate(V, exact), 0, 1e-11)


def test_flow_in_a_pipe_has_its_developed_profile():
    V = fem.lagrange(unit_mesh("quadrilateral", 2), 4, axisymmetric=True)
    bcs = {"boundary": fem.Dirichlet(exact := lambda x: x[1] + 100 * (x[0] ** 2 / 4 - x[0] ** 4 / 16))}
    u = fem.solve(V, p=0.01, velocity=lambda x: jnp.array([0, 1 - x[0] ** 2]), bcs=bcs)
    close(u, fem.interpolate(V, exact), 0, 1e-10)


@pytest.mark.parametrize("family", [fem.lagrange, fem.discontinuous])
def test_any_kind_of_coefficient_is_a_velocity(family):
    mesh = fem.mark(unit_mesh("triangle", 4), regions={"all": lambda x: x[0] < 2})
    V, W, R = family(mesh, 1), fem.lagrange(mesh, components=2), fem.raviart_thomas(mesh)

    def spreading(x):
        return x + jnp.array([1.0, 0.5])

    kinds = [fem.Nodal(fem.interpolate(own, spreading), own) for own in (W, R)]
    kinds += [{"all": spreading}, fem.at_points(V, jnp.zeros(V.n_dofs), lambda u, du, x: spreading(x))]
    expected = fem.solve(V, p=0.01, f=1.0, velocity=spreading, bcs=INLET)
    for velocity in kinds:
        close(fem.solve(V, p=0.01, f=1.0, velocity=velocity, bcs=INLET), expected)
    even = (fem.solve(V, f=1.0, velocity=v, bcs=INLET) for v in ([1.0, 2.0], fem.PerCell(np.tile([1, 2], (32, 1)))))
    close(*even)


def test_no_velocity_changes_nothing():
    V = unit_space("triangle", 4, 2)
    close(fem.solve(V, f=1.0, velocity=0.0, bcs=HELD), fem.solve(V, f=1.0, bcs=HELD))


def darcy_flow():
    def darcy(u, du, x):
        return {"v": u["v"] * (1 + 9 * x[0] * x[1]), "p": jnp.trace(du["v"])}, {"v": -u["p"] * jnp.eye(2)}

    mesh = shaken(unit_mesh("triangle", 4))
    spaces, wall = {"v": fem.raviart_thomas(mesh), "p": fem.discontinuous(mesh)}, fem.Dirichlet(0.0)
    bcs = {"v": {"left": fem.Neumann(fem.WithNormal(lambda x, n: -n)), "top": wall, "bottom": wall}}
    return fem.Nodal(fem.solve_form(spaces, darcy, bcs=bcs)["v"], spaces["v"])


@pytest.mark.parametrize("degree", [0, 1])
def test_each_cell_conserves_in_a_darcy_flow(degree):
    flow = darcy_flow()
    V, mesh = fem.discontinuous(flow.space.mesh, degree), flow.space.mesh
    u = fem.solve(V, p=0.0, q=2.0, velocity=flow, bcs=INLET)
    for cell, corners in enumerate(mesh.points[mesh.cells]):
        # On each edge the normal flow is constant and u is linear, so the middle will do.
        ends = np.roll(corners, -1, 0)
        middles, normals = (corners + ends) / 2, (ends - corners)[:, ::-1] * [1, -1]
        out = (fem.evaluate(flow.space, flow.values, middles - 1e-9 * normals) * normals).sum(1)
        upwind = middles - 1e-9 * np.sign(out + 1e-12)[:, None] * normals
        carried = np.where(upwind[:, 0] < 0, 1, fem.evaluate(V, u, np.clip(upwind, 0, 1)))
        area = np.linalg.det(corners[1:] - corners[0]) / 2
        close(out @ carried + 2 * area * u[V.cell_dofs[cell]].mean(), 0, 0, 1e-8)


@pytest.mark.parametrize("family", [fem.lagrange, fem.discontinuous])
def test_the_fluxes_and_what_is_carried_balance_the_load(family):
    V, velocity = family(unit_mesh("triangle", 4), 2), jnp.array([3.0, 1.0])
    bcs = {"boundary": fem.Robin(1.0, 2.0), "left": fem.Dirichlet(1.0)}
    terms = {"p": 0.1, "velocity": velocity, "f": 5.0, "bcs": bcs}
    u, normal = fem.solve(V, **terms), {"n": fem.WithNormal(lambda x, n: n)}
    carried = fem.integrate(V, u, lambda u, du, x, n: u * velocity @ n, "boundary", coefficients=normal)
    close(fem.flux(V, u, "boundary", **terms) + 5, carried)
    close(fem.flux(V, u, "top", **terms), 2 - fem.integrate(V, u, over="top"))


@pytest.mark.slow
def test_a_form_is_stabilised_as_p_and_q_are():
    V, terms = unit_space("triangle", 4, 2), manufactured(0.01)
    expected, coefficients = fem.solve(V, **terms), {name: terms.pop(name) for name in "pq"}
    close(fem.solve_form(V, lambda u, du, x, p, q: (q * u, p * du), coefficients=coefficients, **terms), expected)


@pytest.mark.slow
def test_a_conductivity_that_depends_on_u_keeps_an_exact_solution():
    V, bcs = unit_space("line", 5, 2), {"boundary": fem.Dirichlet(lambda x: x)}
    u = fem.solve_form(V, lambda u, du, x: (0.0, 0.01 * (1 + u) * du), velocity=2.0, f=1.99, bcs=bcs)
    close(u, V.points, 0, 1e-11)


@pytest.mark.parametrize("family", [fem.lagrange, slow(fem.discontinuous)])
def test_steps_in_time_are_consistent(family):
    """This solution is in the space and linear in time, so any part that the tilt missed would show."""
    V, times = family(unit_mesh("line", 5), 2), jnp.array([0, 0.1, 0.4])
    history = fem.evolve(
        V,
        lambda x: x**2,
        times,
        capacity=2.0,
        p=1e-3,
        velocity=fem.InTime(lambda t: 1 + t),
        f=fem.InTime(lambda t: lambda x: 2 * x**2 + 2 * (1 + t) * (x * (1 + t) - 1e-3)),
        bcs={"boundary": fem.Dirichlet(fem.InTime(lambda t: lambda x: (1 + t) * x**2))},
    )
    close(history, (1 + times[:, None]) * V.points**2, 0, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("family", [fem.lagrange, fem.discontinuous])
def test_the_defaults_work_under_jit_with_gradients(family):
    V = family(unit_mesh("triangle", 6), 1)

    @jax.jit
    @jax.value_and_grad
    def loss(k):
        return (fem.solve(V, p=k[0], velocity=k[1:], f=1.0, bcs=HELD) ** 2).sum()

    for k in (jnp.array([1e-5, 1.0, 0.3]), jnp.array([0.1, 1.0, 0.0])):
        direction = jnp.array([k[0], 0.3, 1.0])
        close(loss(k)[1] @ direction, slope(lambda t, k=k, d=direction: loss(k + t * d)[0], 0.0, 1e-6), 1e-5)
    assert np.isfinite(loss(jnp.array([1.0, 0, 0]))[1]).all()


@pytest.mark.parametrize(
    ("V", "velocity", "message"),
    [
        (unit_space("triangle", 2), 1.0, r"shape \(2,\)"),
        (ROD, 1j, "must be real"),
        (fem.nedelec(unit_mesh("triangle", 2)), [1.0, 0.0], "Lagrange or discontinuous"),
    ],
)
def test_bad_input_is_refused(V, velocity, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fem.solve(V, velocity=velocity, bcs=HELD)
