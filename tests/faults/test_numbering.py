"""No result depends on how the cells and the points are numbered."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import close, shuffled, slow, unit_mesh

import jaxfem as fem
from jaxfem.mesh.mesh import cell_centres

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ENDS = {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1.0)}
COLD = dict.fromkeys(ENDS, fem.Dirichlet(0.0))
LAYERS = {"near": 1.0, "rest": 10.0}


def first(x):
    return jnp.ravel(x)[0]


def along(u, du, x):
    return first(du)


@functools.cache
def halves(cell_type, n, regions=True):
    sides = {"near": lambda x: first(x) < 0.5, "rest": lambda x: first(x) > 0.5} if regions else None
    mesh = unit_mesh(cell_type, n)
    return fem.mark(mesh, {"joint": lambda x: first(x) == 0.5}, sides, {"pin": np.ones(mesh.dim)})


@pytest.mark.parametrize("cell_type", ["line", "triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_side_chooses_the_slope_the_coefficients_and_the_normal(cell_type):
    V = fem.lagrange(shuffled(halves(cell_type, 2 if "hedron" in cell_type else 8)))
    u = fem.solve(V, p=LAYERS, bcs=ENDS)
    close([fem.integrate(V, u, along, "joint", side=side) for side in LAYERS], [20 / 11, 2 / 11])
    given = {"p": LAYERS, "n": fem.WithNormal(lambda x, n: first(n))}
    for side, sign in zip(LAYERS, (1, -1)):
        flow = fem.integrate(V, u, lambda u, du, x, p, n: p * first(du) * n, "joint", side=side, coefficients=given)
        close(flow, sign * 20 / 11)
        source = fem.Neumann(fem.WithNormal(lambda x, n: first(n), side=side))
        close(fem.evaluate(V, fem.solve(V, bcs=COLD | {"joint": source}), np.full(V.dim, 0.5)), sign / 4)
    # What is the same on both sides needs no word.
    close(fem.integrate(V, u, over="joint"), 10 / 11)
    close(fem.integrate(V, u, lambda u, du, x, p, n: p * first(du), "joint", coefficients=given), 20 / 11)


@pytest.mark.parametrize("regions", [True, False])
def test_without_a_side_one_is_taken_all_along_with_a_warning(regions):
    V = fem.lagrange(shuffled(halves("triangle", 8, regions), 3))
    u = fem.solve(V, p=lambda x: jnp.where(x[0] < 0.5, 1, 10), bcs=ENDS)
    remedy = "side='near' or side='rest'" if regions else "mark"
    with pytest.warns(UserWarning, match=f"'joint' lies inside.*depends on the side.*{remedy}"):
        close(fem.integrate(V, u, along, "joint"), 20 / 11)
    for source in (fem.Neumann(fem.WithNormal(lambda x, n: n[0])), fem.Flux(lambda u, x, n: n[0])):
        with pytest.warns(UserWarning, match="depends on the side"):
            found = fem.solve_form(V, lambda u, du, x: (0.0, du), bcs=COLD | {"joint": source})
        close(fem.evaluate(V, found, [0.5, 0.3]), 1 / 4)


def test_a_dirichlet_value_that_jumps_across_its_part_gets_a_warning():
    with pytest.warns(UserWarning, match="the value on 'joint' depends on the side. That in 'near'"):
        close(fem.solve(fem.lagrange(shuffled(halves("triangle", 8))), bcs={"joint": fem.Dirichlet(LAYERS)}), 1)


def test_the_normal_of_a_closed_part_points_out_of_it():
    mesh = fem.mark(unit_mesh("quadrilateral", 8), {"ring": lambda x: jnp.abs(x - 0.5).max() == 0.25})
    V, given = fem.lagrange(shuffled(mesh)), {"outwards": fem.WithNormal(lambda x, n: x @ n)}
    with pytest.warns(UserWarning, match="depends on the side"):
        close(fem.integrate(V, V.points[:, 0], lambda u, du, x, outwards: outwards, "ring", coefficients=given), 0.5)


def test_a_side_is_taken_under_jit_too():
    V = fem.lagrange(shuffled(halves("triangle", 8)))
    u = fem.solve(V, p=LAYERS, bcs=ENDS)
    close(jax.jit(lambda V, u: fem.integrate(V, u, along, "joint", side="rest"))(V, u), 2 / 11)
    with pytest.warns(UserWarning, match="depends on the side"):
        jax.eval_shape(lambda u: fem.integrate(V, u, along, "joint"), u)


@pytest.mark.parametrize(
    ("over", "side", "message"),
    [("top", "near", "exactly one side of every"), ("near", "near", "Cells have no"), ("joint", "naer", "'near'")],
)
def test_a_side_that_is_none_is_refused(over, side, message):
    V = fem.lagrange(halves("triangle", 8))
    with pytest.raises(ValueError, match=message):
        fem.integrate(V, V.points[:, 0], along, over, side=side)


@pytest.mark.parametrize("cell_type", ["line", slow("triangle"), slow("hexahedron")])
def test_the_gradient_at_a_kink_is_that_on_the_lower_side(cell_type):
    V = fem.lagrange(shuffled(unit_mesh(cell_type, 10)))
    x = np.reshape(V.points, (V.n_dofs, -1))[:, 0]
    points, u = V.points[x == 0.5], np.abs(x - 0.5)
    for transform in (jax.jit, lambda function: function):
        close(np.reshape(transform(lambda x: fem.probe(V, x).gradient(u))(points), (len(points), -1))[:, 0], -1)


def by_place(places, values):
    return np.asarray(values)[np.lexsort(np.round(np.reshape(places, (len(places), -1)), 9).T)]


def results(mesh, degree):
    """All that a user can ask for, of a problem with a kink, in an order that the geometry gives."""
    V, centres = fem.lagrange(mesh, degree), cell_centres(mesh)
    rough = fem.PerCell(2 + np.sin(centres @ [17, 29, 41][: mesh.dim]))
    bcs = {"left": fem.Dirichlet(rough), "joint": fem.Robin(rough, fem.WithNormal(lambda x, n: first(n)))}
    bcs["pin"] = fem.Dirichlet(rough)
    terms = {"p": LAYERS, "q": rough, "f": lambda x: 9 * jnp.sum(x), "bcs": bcs}
    u, on_faces = fem.solve(V, **terms), np.linspace(0, 1, 5)[:, None] * np.ones(mesh.dim)
    nodal = {
        "solve": u,
        "solve_form": fem.solve_form(V, lambda u, du, x: (-1.0, (1 + u**2 / 9) * du), bcs=bcs),
        "interpolate": fem.interpolate(V, rough),
        "by region": fem.interpolate(V, LAYERS),
        "project": fem.project(V, rough),
        "derive": fem.derive(V, u, along, V),
        "load": fem.assemble(V, f=fem.PointSources(on_faces, np.arange(5.0)))[1],
    }
    in_cells = {"average": fem.cell_average(V, u, along), "estimate": fem.estimate_error(V, u, **terms)}
    found = {
        "flux": [fem.flux(V, u, name, **terms) for name in ("left", "joint", "pin", "boundary")],
        "integrate": [fem.integrate(V, u, along, name) for name in (None, "near", "joint", "left")],
        "evaluate": fem.evaluate(V, u, on_faces),
        "gradient": fem.probe(V, on_faces).gradient(u),
        "error": [fem.error(V, u, first, norm) for norm in ("L2", "H1", "max")],
        "refine": by_place(*[cell_centres(fem.refine(mesh))] * 2),
    }
    if mesh.cell.simplex:
        found["bisect"] = by_place(*[cell_centres(fem.refine(mesh, 2, where="near"))] * 2)
        W, w = fem.adapt(mesh, degree, max_dofs=2 * V.n_dofs, p=LAYERS, q=9.0, f=1.0, bcs=COLD)
        found["adapt"] = by_place(W.points, w)
    found |= {name: by_place(centres, part.values) for name, part in in_cells.items()}
    return found | {name: by_place(V.points, values) for name, values in nodal.items()}


@functools.cache
def in_order(cell_type, degree):
    return results(halves(cell_type, 2 if "hedron" in cell_type else 4), degree)


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [
        ("line", 2),
        ("triangle", 1),
        slow("triangle", 3),
        slow("quadrilateral", 2),
        slow("tetrahedron", 1),
        slow("hexahedron", 1),
    ],
)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 1000))
def test_shuffling_cells_and_points_changes_no_result(cell_type, degree, seed):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*depends on the side")
        expected = in_order(cell_type, degree)
        found = results(shuffled(halves(cell_type, 2 if "hedron" in cell_type else 4), seed), degree)
    assert [name for name in found if not same(found[name], expected[name])] == []


def same(a, b):
    return np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-9, 1e-10)
