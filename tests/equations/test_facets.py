"""Terms on facets, and the interior penalty method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from support import CELL_TYPES, HELD, by_scipy, close, quarter_ring, shaken, shuffled, slope, slow, unit_mesh

import jaxfem as fem
from jaxfem.base.drivers import driver
from jaxfem.problem.statement import state_problem
from jaxfem.reference.quadrature import cell_rule
from jaxfem.spaces.quadrature_points import default_rule

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROUGH = shuffled(shaken(unit_mesh("triangle", 3)))
BROKEN, SIGNS = fem.discontinuous(ROUGH, 2), np.array([1.0, -1.0])
HALVES = shuffled(
    fem.mark(
        unit_mesh("triangle", 4),
        {"joint": lambda x: abs(x[0] - 0.5) < 1e-9},
        regions={"near": lambda x: x[0] < 0.5, "far": lambda x: x[0] > 0.5},
    )
)


def laplace(u, du, x):
    return 0.0, du


def penalty(u, du, x, n, h, strength):
    jump = u[0] - u[1]
    return SIGNS * (strength[0] * jump / h.mean() - du.mean(0) @ n), -jump * jnp.stack([n, n]) / 2


def nitsche(u, du, x, n, h, strength):
    return strength * u / h - du @ n, -u * n


BY_HAND = {
    "facets": {"interior": penalty, "boundary": nitsche},
    "coefficients": {"strength": 20.0},
    "f": lambda x: x[0],
}


def test_a_penalty_method_by_hand_agrees_with_scikit_fem_and_its_fluxes_balance():
    import skfem
    from skfem.helpers import dot, grad, jump

    mesh, element = skfem.MeshTri(ROUGH.points.T.copy(), ROUGH.cells.T.copy()), skfem.ElementDG(skfem.ElementTriP2())
    cells, outside = skfem.Basis(mesh, element), skfem.FacetBasis(mesh, element)
    sides = [skfem.InteriorFacetBasis(mesh, element, side=k) for k in range(2)]
    h = [(cells.dx.sum(1)[each.tind] / each.dx.sum(1))[:, None] for each in (*sides, outside)]

    @skfem.BilinearForm
    def between(u, v, at):
        ju, jv = jump(at, u, v)
        return 40 * ju * jv / (h[0] + h[1]) - (dot(grad(u), at.n) * jv + dot(grad(v), at.n) * ju) / 2

    edge = skfem.BilinearForm(lambda u, v, at: 20 * u * v / h[2] - dot(grad(u), at.n) * v - dot(grad(v), at.n) * u)
    A = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(cells) + edge.assemble(outside)
    theirs = skfem.solve(
        A + skfem.asm(between, sides, sides), skfem.LinearForm(lambda v, at: at.x[0] * v).assemble(cells)
    )
    u, x = fem.solve_form(BROKEN, laplace, **BY_HAND), np.random.default_rng(0).random((9, 2))
    close(fem.evaluate(BROKEN, u, x), cells.probes(x.T) @ theirs)
    close(sum(fem.flux(BROKEN, u, side, form=laplace, **BY_HAND) for side in ("left", "right", "top", "bottom")), -0.5)


def exact(x):
    return jnp.sin(2 * jnp.sum(x) + 0.3) * jnp.exp(jnp.ravel(x)[0])


def conductivity(x):
    return 1 + jnp.sum(x * x)


@pytest.mark.parametrize(
    ("cell_type", "degree", "n"),
    [
        ("line", 3, 4),
        ("triangle", 1, 8),
        ("triangle", 3, 4),
        ("quadrilateral", 2, 4),
        ("curved", 2, 4),
        slow("tetrahedron", 2, 2),
        slow("hexahedron", 2, 2),
    ],
)
def test_the_penalty_method_converges_at_its_order(cell_type, degree, n):
    errors, f = [], jax.jit(fem.manufacture(exact, conductivity, 2.0))
    for k in (n, 2 * n):
        V = fem.discontinuous(quarter_ring(k) if cell_type == "curved" else shuffled(unit_mesh(cell_type, k)), degree)
        u = fem.solve(V, p=conductivity, q=2.0, f=f, bcs={"boundary": fem.Dirichlet(exact)})
        errors.append([fem.error(V, u, exact, norm) for norm in ("L2", "H1")])
    assert (np.log2(np.divide(*errors)) > np.array([degree + 1, degree]) - 0.25).all(), errors


@pytest.mark.parametrize("p", [{"near": 1e-6, "far": 1e3}, lambda x: jnp.where(x[0] < 0.5, 1e-6, 1e3)])
def test_layers_are_exact_at_any_contrast(p):
    V, terms = fem.discontinuous(HALVES, 1), {"p": p, "bcs": {"left": fem.Dirichlet(1.0), "right": fem.Dirichlet(0.0)}}
    u, flow, x = fem.solve(V, **terms), 2 / (1e6 + 1e-3), V.points[:, 0]
    close(u, np.where(x < 0.5, 1 - 1e6 * flow * x, 1e-3 * flow * (1 - x)), 1e-9, 1e-15)
    close([fem.flux(V, u, side, **terms) for side in ("left", "right")], [flow, -flow], 1e-9)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_penalty_keeps_the_matrix_definite_for_any_p_and_any_cells(cell_type):
    mesh, random = shuffled(shaken(unit_mesh(cell_type, 2), amount=0.3)), np.random.default_rng(0)
    V = fem.discontinuous(fem.Mesh(mesh.points**2 * [1, 1e-2, 1][: mesh.dim], mesh.cells), 4 - mesh.dim)
    rule = default_rule(V)
    roots = random.normal(size=(V.n_cells, len(cell_rule(rule, mesh.cell)[1]), V.dim, V.dim))
    roots *= 10 ** random.uniform(-2, 2, (*roots.shape[:2], 1, 1))
    with driver(numpy=True):
        problem = state_problem(V, rule, p=fem.PerPoint(roots @ roots.mT))
        product = problem.V.layout.operator(problem.tangent(None))
        A = np.hstack([product(unit[:, None]) for unit in np.eye(V.n_dofs)])
    A /= np.sqrt(np.outer(np.diag(A), np.diag(A)))
    close(A, A.T, 0, 1e-9)
    values = np.linalg.eigvalsh(A)
    assert abs(values[0]) < 1e-13 < values[1]


def test_every_kind_of_condition_works_on_a_discontinuous_space():
    skew, x = np.array([[2.0, 1], [0, 1]]), BROKEN.points[:, 0]
    bcs = {"left": fem.Robin(3.0, 1.0), "right": fem.Electrode(2.0, 0.5)}
    close(u := fem.solve(BROKEN, p=skew, bcs=bcs), 1 + x)
    close(fem.potentials(BROKEN, u, bcs)["right"], 3)
    close(fem.solve(BROKEN, bcs={"left": fem.Neumann(-1.0), "right": fem.Neumann(1.0)}, mean=2.0), x + 1.5)
    V, bcs = (
        fem.discontinuous(HALVES, 1, components=2),
        {"joint": fem.Dirichlet([1.0, 2.0]), "left": fem.Dirichlet(0.0)},
    )
    close(fem.solve(V, bcs=bcs), np.minimum(2 * V.points[:, :1], 1) * [1, 2], 0, 1e-12)


def test_a_named_part_has_two_sides_and_each_has_its_own_coefficients():
    def film(u, du, x, n, h, k, side):
        return k * side * h * n[0] * u, 0.0

    V, terms = fem.lagrange(HALVES), {"k": lambda x: jnp.where(x[0] < 0.5, 8, 40), "side": {"near": 1.0, "far": 2.0}}
    u = fem.solve_form(V, laplace, facets={"joint": film}, coefficients=terms, bcs={"left": fem.Neumann(1.0)}, u0=1.0)
    # The normal points out of the first region by name, and h is 1/8.
    close(u, np.maximum(0.5 - V.points[:, 0], 0) - 1 / 11, 1e-10)


def test_upwind_fluxes_carry_a_front_in_one_of_several_fields():
    def wind(u, du, x):
        return {"T": u["T"] - u["c"]}, {"c": -u["c"]}

    def upwind(u, du, x, n, h):
        return {"c": SIGNS * n * jnp.where(n > 0, *u["c"])}, 0.0

    mesh = shuffled(unit_mesh("line", 4))
    spaces = {"c": fem.discontinuous(mesh), "T": fem.discontinuous(mesh, 1)}
    facets = {"interior": upwind, "right": lambda u, du, x, n, h: ({"c": u["c"]}, 0.0)}
    terms = {"facets": facets, "f": {"c": 1.0}, "bcs": {"c": {"left": fem.Neumann(2.0)}}}
    u = fem.solve_form(spaces, wind, **terms)
    close(u["c"], 2 + spaces["c"].points + 1 / 8)
    close(u["T"], u["c"].repeat(2))
    close(fem.flux(spaces, u, "right", form=wind, **terms)["c"], -3)


@pytest.mark.slow
def test_time_and_modes_on_a_discontinuous_space():
    V, times = fem.discontinuous(shuffled(unit_mesh("triangle", 4)), 3), np.linspace(0, 0.05, 41)
    start = fem.project(V, lambda x: jnp.sin(np.pi * x).prod())
    for terms in ({"bcs": HELD}, {"form": laplace, "facets": BY_HAND["facets"], "coefficients": {"strength": 20.0}}):
        close(fem.eigenmodes(V, 3, **terms)[0], np.pi**2 * np.array([2, 5, 5]), 1e-3)
        close(fem.evolve(V, start, times, **terms)[-1], np.exp(-0.1 * np.pi**2) * start, 0, 2e-3)


@pytest.mark.parametrize("solver", [slow(None), slow("cg"), slow(by_scipy)])
def test_the_penalty_method_has_the_gradient_of_finite_differences(solver):
    def heat(t, V=BROKEN, solver=None):
        u = fem.solve(V, p=lambda x: 1 + t * x[0] ** 3, f=1.0, bcs={"left": fem.Dirichlet(t)}, solver=solver)
        return (u**2).sum()

    value, gradient = jax.jit(jax.value_and_grad(heat), static_argnums=2)(2.0, BROKEN, solver)
    close([value, gradient], [heat(2.0), slope(heat, 2.0)], 1e-8)


@pytest.mark.slow
def test_a_nonlinear_term_between_continuous_cells_stays_inside_the_trace():
    def kinks(u, du, x, n, h, c):
        return 0.0, (c * h * (1 + u**2))[:, None] * jnp.outer(SIGNS, n) * ((du[0] - du[1]) @ n)

    def heat(c, V=fem.lagrange(shuffled(unit_mesh("triangle", 8))), solver=None):  # noqa: B008
        terms = {"facets": {"interior": kinks}, "coefficients": {"c": c}, "f": 20.0, "bcs": HELD, "solver": solver}
        return fem.solve_form(V, laplace, **terms).sum()

    program = jax.jit(jax.grad(lambda c: heat(c, solver="gmres"))).lower(0.5)
    assert "callback" not in program.as_text()
    close(program.compile()(0.5), slope(heat, 0.5), 1e-7)


@pytest.mark.slow
def test_both_drivers_give_one_tangent_for_complex_vector_fields_on_two_sides():
    def form(u, du, x):
        return {"v": u["v"] + du["c"] @ x, "c": 1j * u["c"] + du["v"] @ x, "T": u["T"]}, {"v": du["v"] / 9}

    def between(u, du, x, n, h, k):
        return {"c": k[:, None] * u["v"][::-1] * h[:, None]}, {"v": du["c"][::-1] * n / 99 + u["c"][:, :, None] * x / 9}

    mesh = shuffled(shaken(unit_mesh("quadrilateral", 2)))
    V = {"v": fem.raviart_thomas(mesh, 2), "c": fem.discontinuous(mesh, 1, 2), "T": fem.lagrange(mesh)}
    terms = {"facets": {"interior": between}, "coefficients": {"k": fem.PerCell(np.arange(4.0))}, "f": {"v": [1.0, 2j]}}
    A, b = jax.jit(lambda V: fem.assemble(V, form=form, **terms))(V)
    # One step is enough only if the tangent is exact.
    u, info = fem.solve_form(V, form, **terms, max_steps=1, return_info=True)
    assert info.converged
    close(ravel_pytree(u)[0], np.linalg.solve(A.todense(), b), 0, 1e-10)


def test_cells_that_nothing_couples_are_pointed_out():
    with pytest.warns(UserWarning, match="no term between the cells"):
        fem.solve_form(BROKEN, lambda u, du, x: (u, du), f=1.0)


PERIODIC = fem.lagrange(unit_mesh("triangle", 3), periodic=[("left", "right")])
CROOKED = fem.lagrange(
    fem.Mesh(
        HALVES.points, HALVES.cells, None, {"both": np.vstack([HALVES.boundaries[name] for name in ("joint", "left")])}
    )
)


@pytest.mark.parametrize(
    ("V", "arguments", "message"),
    [
        (BROKEN, {"facets": {"inside": penalty}}, "It has: .*interior"),
        (BROKEN, {"facets": {"interior": laplace}}, r"called with \(u, du, x, n, h\)"),
        (BROKEN, {"facets": {"interior": lambda u, du, x, n, h: (u[0] - u[1], 0.0)}}, "two sides"),
        (BROKEN, BY_HAND | {"coefficients": {"strength": 1.0, "spare": 1.0}}, "spare="),
        (PERIODIC, BY_HAND, "periodic sides meet"),
        (CROOKED, {"facets": {"both": nitsche}}, "both between cells and on the outside"),
        (fem.discontinuous(HALVES, 1), BY_HAND | {"bcs": {"joint": fem.Neumann(1.0)}}, "two values"),
    ],
)
def test_mistakes_are_explained(V, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fem.solve_form(V, laplace, **arguments)
