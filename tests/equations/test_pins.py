"""Dirichlet conditions on point sets and on regions, and their reactions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DIRECT, close, quarter_ring, shuffled, slow, unit_mesh

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SUPPORTS = {"PIN": fem.Dirichlet(0.0), "ROLLER": fem.Dirichlet(0.0, component=1)}
STEEL = {"form": fem.plane_stress, "coefficients": {"E": 1.0, "nu": 0.0}}


def plate(n=2):
    return fem.mark(fem.rectangle((0, 0), (2, 1), (2 * n, n)), points={"PIN": (0, 0), "ROLLER": (2.0, 0.0)})


def pulled(mesh, degree, **options):
    V = fem.lagrange(mesh, degree, components=2)
    ends = fem.WithNormal(lambda x, n: n * jnp.array([1.0, 0.0]))
    terms = STEEL | {"bcs": SUPPORTS | {"boundary": fem.Neumann(ends)}}
    u = fem.solve_form(V, **terms, **options)
    close(u, V.points * np.array([1, 0]), 0, 1e-9)
    close([fem.flux(V, u, name, **terms) for name in SUPPORTS], 0, 0, 1e-9)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_pinned_plate_stretches_with_no_reactions(degree):
    pulled(shuffled(plate()), degree)


@pytest.mark.slow
def test_multigrid_solves_the_pinned_plate():
    pulled(plate(24), 1, solver="cg")


def test_the_pinned_plate_of_a_file(data):
    pulled(fem.read_mesh(data / "awkward" / "meshes" / "pin.inp"), 2)


def test_the_reactions_are_those_of_statics():
    V = fem.lagrange(plate(), 2, components=2)
    terms = STEEL | {"f": fem.PointSources([[0.5, 1.0]], [[2.0, -8.0]]), "bcs": SUPPORTS}
    u = fem.solve_form(V, **terms)
    close([fem.flux(V, u, name, **terms) for name in SUPPORTS], [[-2, 5], [0, 3]], 0, 1e-9)


@pytest.mark.parametrize(
    ("cell_type", "solver"),
    [("line", None), ("triangle", None), slow("line", "cg"), slow("triangle", "cg"), slow("quadrilateral", "cholesky")],
)
def test_a_held_region_feeds_what_flows_out_of_it(cell_type, solver):
    mesh = fem.mark(unit_mesh(cell_type, 40), regions={"core": lambda x: abs(jnp.ravel(x)[0] - 0.375) < 0.125})
    V = fem.lagrange(mesh)
    terms = {"f": 2.0, "bcs": {"core": fem.Dirichlet(1.0), "left": fem.Dirichlet(0.0), "right": fem.Dirichlet(0.0)}}
    u, x = fem.solve(V, **terms, solver=solver), np.reshape(V.points, (V.n_dofs, -1))[:, 0]
    close(u, np.minimum(1, np.where(x < 0.5, 4 * x + x * np.maximum(0.25 - x, 0), (1 - x) * (x + 1.5))), 0, 1e-9)
    close([fem.flux(V, u, name, **terms) for name in terms["bcs"]], [4.75, -4.25, -2.5], 1e-9)


def test_a_pin_on_a_held_boundary_takes_its_own_reaction_and_all_balance():
    V = fem.lagrange(fem.mark(unit_mesh("triangle", 4), points={"corner": (0, 0), "middle": (0.5, 0.5)}))
    terms = {
        "f": 3.0,
        "bcs": {"boundary": fem.Dirichlet(0.0), "corner": fem.Dirichlet(1.0), "middle": fem.Dirichlet(2.0)},
    }
    u = fem.solve(V, **terms)
    close(fem.evaluate(V, u, [[0, 0], [0.5, 0.5]]), [1, 2])
    close(sum(fem.flux(V, u, name, **terms) for name in terms["bcs"]), -3)


def test_a_pin_holds_its_periodic_images_and_fixes_a_pressure():
    mesh = fem.mark(unit_mesh("triangle", 4), points={"pin": (0, 0)})
    V = fem.lagrange(mesh, 2, periodic=[("left", "right")])
    close(
        fem.solve(V, bcs={"pin": fem.Dirichlet(3.0), "top": fem.Neumann(1.0), "bottom": fem.Neumann(-1.0)}),
        3 + V.points[:, 1],
    )

    def stokes(u, du, x):
        return {"v": jnp.array([0.0, 1.0]), "p": jnp.trace(du["v"])}, {"v": du["v"] - u["p"] * jnp.eye(2)}

    spaces = {"v": fem.lagrange(mesh, 2, components=2), "p": fem.lagrange(mesh)}
    found = fem.solve_form(
        spaces, stokes, bcs={"v": {"boundary": fem.Dirichlet(0.0)}, "p": {"pin": fem.Dirichlet(5.0)}}
    )
    close(found["p"], 5 - mesh.points[:, 1], 1e-9)


@pytest.mark.slow
def test_a_pin_serves_under_jit_and_grad_in_time_and_for_modes():
    V = fem.lagrange(fem.mark(fem.interval(0, 1, 20), points={"middle": 0.5}), 3)

    def reaction(V, value):
        bcs = {"middle": fem.Dirichlet(value), "boundary": fem.Dirichlet(0.0)}
        return fem.flux(V, fem.solve(V, bcs=bcs), "middle", bcs=bcs)

    close(jax.jit(jax.grad(reaction, 1))(V, 2.0), 4)
    bcs = {"middle": fem.Dirichlet(1.0)}
    close(fem.eigenmodes(V, 2, bcs=bcs)[0], np.pi**2, 1e-8)
    close(fem.evolve(V, 0.0, np.linspace(0, 5, 51), bcs=bcs, **DIRECT)[-1], 1, 1e-9)


@pytest.mark.parametrize("solver", [None, slow("cg")])
def test_adapt_and_the_estimate_know_what_is_held(solver):
    mesh = fem.mark(unit_mesh("line", 4), regions={"core": lambda x: x < 0.25}, points={"pin": 0.75})
    terms = {"f": 8.0, "bcs": {"core": fem.Dirichlet(0.0), "pin": fem.Dirichlet(0.0)}}

    def exact(x):
        return jnp.where(x < 0.25, 0, jnp.where(x < 0.75, 4 * (x - 0.25), 4 * (x - 1.25)) * (0.75 - x))

    V, u = fem.adapt(mesh, tol=0.2, **terms, solver=solver)
    assert len(V.mesh.regions["core"]) == 1 < V.n_cells / 4
    close(np.linalg.norm(fem.estimate_error(V, u, **terms).values), fem.error(V, u, exact, "H1-semi"), 1e-8)


def test_point_sets_follow_a_mesh_through_refinement_and_a_file(tmp_path):
    for mesh in (unit_mesh("line", 2), unit_mesh("tetrahedron", 1), quarter_ring(1)):
        mesh = fem.mark(mesh, points={"far": mesh.points[mesh.cells[-1, :2]]})
        fem.write(tmp_path / "a.vtu", fem.lagrange(mesh, 2))
        for other in (fem.refine(mesh), fem.refine(mesh, where=[0]), fem.read_mesh(tmp_path / "a.vtu")):
            close(*(np.unique(each.points[each.point_sets["far"]].round(12), axis=0) for each in (other, mesh)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda V: fem.mark(V.mesh, points={"a": (0.4, 0.0)}), r"no vertex at \[0.4, 0.0\]. The nearest is at \[0.5"),
        (lambda V: fem.mark(V.mesh, points={"a": lambda x: x[0] > 5}), "matches no vertex"),
        (lambda V: fem.mark(V.mesh, points={"a": (0, 0, 0)}), r"one position \(2,\)"),
        (lambda V: fem.mark(V.mesh, points={"left": (0, 0)}), "names a boundary"),
        (lambda V: fem.Mesh(V.mesh.points, V.mesh.cells, point_sets={"a": [99]}), "99"),
        (lambda V: fem.solve(V, bcs={"PIN": fem.Neumann(1.0)}), "only Dirichlet.*PointSources"),
        (lambda V: fem.solve(V, bcs={"pin": fem.Dirichlet(1.0)}), "PIN"),
    ],
)
def test_what_is_no_vertex_or_no_dirichlet_condition_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(fem.lagrange(plate()))
