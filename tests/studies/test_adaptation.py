"""Local refinement, the estimate of the error, and the loop over them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DIRECT, HELD, close, quarter_ring, scrambled, shaken, slope, slow, unit_mesh

import jaxfem as fem
from jaxfem.mesh.mesh import cell_centres
from jaxfem.spaces.padding import pad_for_factors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PAIRS = [("left", "right"), ("bottom", "top"), ("back", "front")]


def l_shape():
    square = fem.rectangle((-1, -1), (1, 1), (4, 4))
    used, cells = np.unique(square.cells[(cell_centres(square) * [1, -1]).min(1) < 0], return_inverse=True)
    return fem.Mesh(square.points[used], cells.reshape(-1, 3))


def corner(x):
    angle = jnp.mod(jnp.arctan2(x[1], x[0]) + np.pi / 4, 2 * np.pi) - np.pi / 4
    return (x @ x) ** (1 / 3) * jnp.sin(2 / 3 * angle)


def measures(corners):
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.mT)))


def worst_shape(mesh):
    corners = mesh.points[mesh.cells]
    return (
        measures(corners) / np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max((1, 2)) ** mesh.dim
    ).min()


def estimate(V, u, **terms):
    return np.linalg.norm(fem.estimate_error(V, u, **terms).values)


@pytest.mark.parametrize("cell_type", ["line", "triangle", "tetrahedron"])
def test_cells_stay_regular_joined_and_named_however_often_they_are_cut(cell_type):
    first = unit_mesh(cell_type, 2) if cell_type == "line" else scrambled(shaken(unit_mesh(cell_type, 3)))
    mesh = first = fem.mark(first, regions={"part": lambda x: jnp.sum(x) < 0.7})
    for _ in range(16):
        chosen = np.argsort(np.linalg.norm(cell_centres(mesh) - 0.03 * np.arange(mesh.dim), axis=1))[:5]
        mesh = fem.refine(mesh, where=chosen)
    assert measures(mesh.points[mesh.cells]).min() < 2.0 ** (-12 * mesh.dim)
    assert worst_shape(mesh) > worst_shape(first) / (2 if mesh.dim < 3 else 6)
    # A hanging node would leave inner facets without a neighbour.
    outside = fem.Mesh(mesh.points, mesh.cells).boundaries["boundary"]
    assert len(outside) == len(mesh.boundaries["boundary"]) == sum(map(len, mesh.boundaries.values())) / 2
    assert not mesh.points[mesh.boundaries["left"], 0].any()
    close(*(measures(m.points[m.cells[m.regions["part"]]]).sum() for m in (mesh, first)))


def test_a_curved_boundary_is_kept():
    first = quarter_ring(2)
    mesh = fem.refine(first, 2, where=np.linalg.norm(cell_centres(first), axis=1) < 1.3)
    assert len(mesh.boundaries["left"]) == 4 * len(first.boundaries["left"])
    areas = [fem.integrate(V, V.points[:, 0] * 0 + 1) for V in map(fem.lagrange, (first, mesh))]
    close(*areas, 1e-13)
    close(np.linalg.norm(mesh.points[mesh.boundaries["left"]], axis=2), 1, 1e-4)


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_periodic_sides_are_refined_alike(cell_type):
    mesh = unit_mesh(cell_type, 2)
    for _ in range(5):
        mesh = fem.refine(mesh, where=[np.argmin(cell_centres(mesh).sum(1))], periodic=PAIRS[: mesh.dim])
    assert len(mesh.boundaries["left"]) == len(mesh.boundaries["right"]) > 6
    assert fem.lagrange(mesh, 2, periodic=PAIRS[: mesh.dim]).periodic


def smooth(x):
    return jnp.exp(jnp.sum(x)) * jnp.sin(3 * jnp.ravel(x)[0] + 1)


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [
        ("line", 1),
        ("triangle", 1),
        ("triangle", 2),
        slow("line", 5),
        slow("triangle", 4),
        slow("quadrilateral", 2),
        slow("tetrahedron", 1),
        slow("tetrahedron", 2),
    ],
)
def test_the_estimate_is_near_the_error_under_each_kind_of_condition(cell_type, degree):
    V = fem.lagrange(
        unit_mesh("line", 6) if cell_type == "line" else scrambled(shaken(unit_mesh(cell_type, 6))), degree
    )

    def inflow(alpha):
        return fem.WithNormal(lambda x, n: 3 * jnp.sum(jax.grad(smooth)(x) * n) + alpha * smooth(x))

    others = {side: fem.Neumann(inflow(0)) for side in V.boundaries if side not in ("left", "right", "boundary")}
    terms = {"p": 3.0, "q": 3.0, "f": fem.manufacture(smooth, 3.0, 3.0)}
    terms["bcs"] = others | {"left": fem.Dirichlet(smooth), "right": fem.Robin(2.0, inflow(2))}

    def ratio():
        u = fem.solve(V, **terms, **DIRECT)
        return jnp.linalg.norm(fem.estimate_error(V, u, **terms).values) / fem.error(V, u, smooth, "H1") / 3**0.5

    # Each dimension is compiled once, and NumPy drives the other cases.
    assert 0.7 < (jax.jit(ratio) if degree == 1 else ratio)() < 2


@pytest.mark.slow
def test_an_exact_solution_has_no_estimate_at_a_jump_or_a_line_source():
    mesh = fem.mark(scrambled(unit_mesh("triangle", 4)), boundaries={"seam": lambda x: jnp.isclose(x[0], 0.5)})
    V, bcs = (
        fem.lagrange(mesh, 2),
        {"left": fem.Dirichlet(0.0), "seam": fem.Neumann(30.0), "right": fem.Robin(1e9, 1e9)},
    )
    terms = {"p": lambda x: jnp.where(x[0] < 0.5, 1, 1e3), "bcs": bcs}
    u = fem.solve(V, **terms, **DIRECT)
    assert estimate(V, u, **terms) < 1e-9 < 0.1 < estimate(V, u, **terms | {"p": 1.0})

    def squares(load):
        return (fem.estimate_error(V, u, **terms, f=lambda x: jnp.exp(load * x[1])).values ** 2).sum()

    close(jax.grad(squares)(1.0), slope(squares, 1.0, 1e-3), 1e-7)


@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_the_estimate_allows_for_jumps_in_p(contrast):
    def p(x):
        return jnp.where(x[0] < 0.5, 1, contrast)

    def exact(x):
        return jnp.sin(2 * np.pi * x[0]) * jnp.cos(x[1]) / p(x)

    V = fem.lagrange(unit_mesh("triangle", 8))
    terms = {
        "p": p,
        "f": fem.manufacture(exact, p),
        "bcs": {"boundary": fem.Dirichlet(lambda x: jnp.where(x[0] == 0.5, 0, exact(x)))},
    }
    u = fem.solve(V, **terms, **DIRECT)
    energy = fem.integrate(V, u, lambda u, du, x: p(x) * ((du - jax.grad(exact)(x)) ** 2).sum())
    assert 0.7 < estimate(V, u, **terms) / energy**0.5 < 2


def test_the_estimate_is_near_the_error_in_float32(float32):
    # The interpolant of x (1 - x) misses its slope by h / √3, in the root mean square.
    V, bcs = fem.lagrange(unit_mesh("triangle", 8)), {"boundary": fem.Dirichlet(lambda x: x[0] * (1 - x[0]))}
    assert 0.7 < estimate(V, fem.solve(V, f=2.0, bcs=bcs), f=2.0, bcs=bcs) * 8 * 3**0.5 < 2


@pytest.mark.parametrize("degree", [slow(1), 2])
def test_the_error_at_a_corner_falls_at_the_optimal_rate_and_the_estimate_follows_it(degree):
    terms, rows = {"bcs": {"boundary": fem.Dirichlet(corner)}}, []
    for limit in (500, 8000):
        V, u = fem.adapt(l_shape(), degree, max_dofs=limit, **terms)
        assert 0.8 * limit < V.n_dofs <= limit
        rows.append((V.n_dofs, fem.error(V, u, corner, "H1-semi", fem.gauss(8)), estimate(V, u, **terms)))
    nodes, errors, estimates = np.transpose(rows)
    close(np.diff(np.log(errors)) / np.diff(np.log(nodes)), -degree / 2, 0.1)
    assert (estimates / errors > 0.8).all() and (estimates / errors < 1.7).all()


@pytest.mark.slow
def test_the_l_shapes_first_eigenvalue_has_six_digits_on_an_adapted_mesh():
    V, u = fem.adapt(l_shape(), 3, 1e-4, f=1.0, bcs=HELD)
    assert estimate(V, u, f=1.0, bcs=HELD) <= 1e-4
    close(fem.eigenmodes(V, 1, bcs=HELD, **DIRECT)[0], 9.6397238440219, 5e-7)


@pytest.mark.parametrize(
    ("cell_type", "padded"), [("line", False), ("triangle", False), ("tetrahedron", False), slow("triangle", True)]
)
def test_adapt_carries_coefficients_over_and_solves_as_solve_does(cell_type, padded, monkeypatch):
    if padded:
        monkeypatch.setattr("jaxfem.studies.adaptation.MAX_IN_NUMPY", 0)
    mesh = fem.mark(unit_mesh(cell_type, 2), regions={"hot": lambda x: jnp.ravel(x)[0] < 0.5})
    W, periodic = fem.lagrange(mesh), PAIRS[1 : mesh.dim]
    given = {"p": fem.PerCell(1 + 9.0 * (cell_centres(mesh)[:, 0] < 0.5)), "q": fem.Nodal(mesh.points[:, -1], W)}
    terms = {"f": {"hot": smooth}, "bcs": {"left": fem.Dirichlet(1.0), "right": fem.Robin(2.0, 1.0)}}
    V, u = fem.adapt(mesh, 2, max_dofs=400, periodic=periodic, **given, **terms)
    plain = {"p": lambda x: 1 + 9.0 * (jnp.ravel(x)[0] < 0.5), "q": lambda x: jnp.ravel(x)[-1]}
    assert V.n_dofs > 200
    close(u, fem.solve(V, **plain, **terms, **DIRECT), 1e-9)


def test_meshes_of_many_sizes_share_one_padded_shape():
    spaces = [pad_for_factors(fem.lagrange(fem.refine(l_shape(), times), 2)) for times in range(4)]
    assert len({(jax.tree.structure(V), *map(np.shape, jax.tree.leaves(V))) for V in spaces}) == 1


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(UserWarning, match="above tol. Raise max_dofs"):
        fem.adapt(l_shape(), 1, 1e-6, 300, f=1.0, bcs=HELD)
    with pytest.warns(UserWarning, match="a Dirichlet value that jumps"):
        V, _ = fem.adapt(unit_mesh("triangle", 2), 1, 1e-2, bcs=HELD | {"top": fem.Dirichlet(1.0)})
    assert V.n_dofs < 20_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda mesh: fem.adapt(mesh, f=1.0, bcs=HELD), "when to stop"),
        (lambda mesh: fem.adapt(mesh, tol=-1), "positive"),
        (lambda mesh: fem.adapt(mesh, max_dofs=3), "more than max_dofs"),
        (lambda mesh: jax.jit(lambda f: fem.adapt(mesh, tol=1, f=f))(1.0), "cannot be traced"),
        (lambda mesh: fem.adapt(unit_mesh("quadrilateral", 2), tol=1), "hanging nodes"),
        (lambda mesh: fem.refine(mesh, where=np.ones(mesh.n_cells)), "mask of 24 booleans"),
        (lambda mesh: fem.refine(mesh, where=np.ones(mesh.n_cells, int)), "mask of 24 booleans"),
        (lambda mesh: fem.refine(mesh, where=[24]), "numbers of some cells"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(l_shape())


def standing_wave(x):
    return (jnp.cos(160 * (x - 0.5)) / np.cos(80) - 1) / 160**2


@pytest.mark.parametrize(("cells", "degree"), [slow(256, 1), (256, 2), (2, 8)])
def test_waves_near_a_resonance_reach_the_tolerance(cells, degree):
    V, u = fem.adapt(fem.interval(0, 1, cells), degree, tol=1e-3, q=-(160.0**2), f=1.0, bcs=HELD)
    assert np.hypot(fem.error(V, u, standing_wave, "H1-semi"), 160 * fem.error(V, u, standing_wave)) < 1e-3


def test_an_estimate_of_waves_that_was_not_confirmed_gets_a_warning():
    terms = {"q": -(160.0**2), "f": 1.0, "bcs": HELD}
    with pytest.warns(UserWarning, match="cannot be trusted.*Raise max_dofs"):
        V, u = fem.adapt(fem.interval(0, 1, 16), tol=1e-2, max_dofs=40, **terms)
    with pytest.warns(UserWarning, match="cannot be trusted.*higher degree"):
        fem.estimate_error(V, u, **terms)
