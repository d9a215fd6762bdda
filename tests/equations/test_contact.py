import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CELL_TYPES, close, shuffled, slope, to_digits, unit_mesh

import jaxfem as fem


def along(x):
    return jnp.ravel(x)[0]


def jointed(cell_type, n=2):
    regions = {"near": lambda x: along(x) < 0.5, "far": lambda x: along(x) > 0.5}
    return fem.mark(unit_mesh(cell_type, n), {"joint": lambda x: along(x) == 0.5}, regions)


def in_series(x):
    """For p = 1 and 4, and a conductance of 8 between them. The flux is 4/3."""
    return jnp.where(along(x) < 0.5, 4 / 3 * along(x), 1 - (1 - along(x)) / 3)


ENDS = {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1.0)}
LAYERS = {"p": {"near": 1.0, "far": 4.0}, "bcs": ENDS | {"joint": fem.Contact(8.0)}}
PLATE = fem.lagrange(jointed("triangle", 4), 2, jumps=["joint"])


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("cell_type", ["line", *CELL_TYPES])
def test_layers_in_series_are_exact_in_any_numbering(cell_type, degree):
    V = fem.lagrange(shuffled(jointed(cell_type)), degree, jumps=["joint"])
    u = fem.solve(V, **LAYERS)
    close(u, fem.interpolate(V, in_series), 0, 1e-12)
    sides = [fem.flux(V, u, "joint", side=side, **LAYERS) for side in ("near", "far", None)]
    close([*sides, fem.flux(V, u, "left", **LAYERS)], np.array([4, -4, 0, -4]) / 3, 0, 1e-11)
    close([fem.integrate(V, u, over="joint", side=side) for side in ("near", "far")], [2 / 3, 5 / 6])


def test_the_lagged_pipe():
    regions = {"steel": lambda r: r < 0.03, "foam": lambda r: r > 0.03}
    mesh = fem.mark(fem.interval(0.02, 0.05, 30), {"joint": lambda r: jnp.isclose(r, 0.03)}, regions)
    V = fem.lagrange(mesh, 3, axisymmetric=True, jumps=["joint"])
    radiation = fem.Flux(lambda u, r, n, emissivity: emissivity * 5.67e-8 * (300.0**4 - u**4))
    terms = {
        "form": {"steel": lambda u, du, r: (0.0, 45 * du), "foam": lambda u, du, r, k: (0.0, k * du)},
        "coefficients": {"k": {"foam": 1.5}, "emissivity": {"right": 0.8}},
        "bcs": {"left": fem.Dirichlet(800.0), "joint": fem.Contact(500.0), "right": radiation},
    }
    u = fem.solve_form(V, **terms)
    jump = -np.diff(u[V.boundary_dofs("joint")])[0]
    to_digits(u[-1], "644.63291")
    to_digits(jump, "24.88497")
    fluxes = [fem.flux(V, u, "left", **terms), fem.flux(V, u, "joint", side="foam", **terms)]
    close([*fluxes, -fem.flux(V, u, "right", **terms)], 2 * np.pi * 0.03 * 500 * jump, 1e-9)


@pytest.mark.parametrize("cell_type", ["triangle", "hexahedron"])
def test_joints_that_cross_or_meet_give_a_node_a_value_in_each_body(cell_type):
    parts = {
        "across": lambda x: x[0] == 0.5,
        "along": lambda x: x[1] == 0.5,
        "half": lambda x: (x[1] == 0.5) & (x[0] >= 0.5),
    }
    mesh = fem.mark(shuffled(unit_mesh(cell_type, 2)), parts)
    for jumps, copies in ((["across", "half"], 3), (["across", "along"], 4)):
        V = fem.lagrange(mesh, 2, jumps=jumps)
        assert (V.points == 0.5).all(1).sum() == copies

    def exact(x):
        return x[0] + 2 * x[1] + (x[0] > 0.5) / 4 + (x[1] > 0.5) * 2 / 5

    bcs = {"boundary": fem.Dirichlet(exact), "across": fem.Contact(4.0), "along": fem.Contact(5.0)}
    close(fem.solve(V, bcs=bcs), fem.interpolate(V, exact), 0, 1e-11)


def test_a_crack_has_one_value_at_its_tip_and_opens_as_the_root_of_the_distance():
    def exact(x):
        return jnp.hypot(*x) ** 0.5 * jnp.sin(jnp.arctan2(x[1], x[0]) / 2)

    def error(n):
        mesh = fem.mark(fem.rectangle((-1, -1), (1, 1), (n, n)), {"crack": lambda x: (x[1] == 0) & (x[0] <= 0)})
        V = fem.lagrange(mesh, jumps="crack")
        assert V.n_dofs == (n + 1) ** 2 + n // 2
        return fem.error(V, fem.solve(V, bcs={"boundary": fem.Dirichlet(exact)}), exact)

    close(error(8) / error(16), 2, 0.1)


def test_other_conditions_act_on_both_faces():
    x, near = PLATE.points[:, 0], np.asarray(fem.interpolate(PLATE, {"near": 1.0, "far": 0.0})) == 1
    for condition in (fem.Neumann({"near": 1.0, "far": 3.0}), fem.Dirichlet({"near": 0.5, "far": 2.5})):
        bcs = ENDS | {"joint": condition}
        u = fem.solve(PLATE, bcs=bcs)
        close(u, np.where(near, x, 4 - 3 * x), 0, 1e-12)
        close([fem.flux(PLATE, u, "joint", bcs=bcs, side=side) for side in ("near", "far", None)], [1, 3, 4])


def test_a_crack_under_pressure_pushes_both_sides_apart():
    V = fem.lagrange(PLATE.mesh, components=2, jumps=["joint"])
    bcs = {
        "left": fem.Dirichlet(0.0),
        "right": fem.Dirichlet(0.0),
        "joint": fem.Neumann(fem.WithNormal(lambda x, n: -n)),
    }
    u = fem.solve_form(V, fem.plane_stress, coefficients={"E": 1.0, "nu": 0.0}, bcs=bcs)
    close(u[:, 0], fem.interpolate(V, lambda x: jnp.where(x[0] < 0.5, -x[0], 1 - x[0]))[:, 0], 0, 1e-12)


def test_a_periodic_cell_may_have_joints_that_cross_its_sides():
    V = fem.lagrange(PLATE.mesh, 2, periodic=[("bottom", "top")], jumps=["joint"])
    close(fem.solve(V, **LAYERS), fem.interpolate(V, in_series), 0, 1e-12)


def test_one_of_several_fields_may_jump():
    V = {"a": PLATE, "b": fem.lagrange(PLATE.mesh, 3)}
    terms = {"coefficients": {"p": LAYERS["p"]}, "bcs": {"a": LAYERS["bcs"], "b": ENDS}}
    terms["form"] = lambda u, du, x, p: ({}, {"a": p * du["a"], "b": du["b"]})
    u = fem.solve_form(V, **terms)
    close(u["a"], fem.interpolate(PLATE, in_series), 0, 1e-12)
    close(fem.flux(V, u, "left", **terms)["a"], -4 / 3)
    close(fem.flux(V, u, "joint", side="near", **terms)["a"], 4 / 3)


@pytest.mark.parametrize(
    "conductance",
    [
        lambda x: 1 + x[1],
        fem.Nodal(1 + PLATE.points[:, 1]),
        fem.Nodal(1 + PLATE.points[PLATE.boundary_dofs("joint"), 1], PLATE, over="joint"),
    ],
    ids=["function", "nodal", "over the joint"],
)
def test_a_conductance_may_vary_along_the_joint(conductance):
    def exact(x):
        return x[0] * (1 + x[1]) + (x[0] > 0.5)

    u = fem.solve(PLATE, bcs={"boundary": fem.Dirichlet(exact), "joint": fem.Contact(conductance)})
    close(u, fem.interpolate(PLATE, exact), 0, 1e-12)


def test_a_complex_conductance_is_in_series_too():
    u = fem.solve(PLATE, bcs=ENDS | {"joint": fem.Contact(1j)})
    close(fem.evaluate(PLATE, u, [0.25, 0.5]), 0.25 / (1 - 1j))


def test_files_and_the_estimate_keep_the_jump(tmp_path):
    import meshio

    u = fem.solve(PLATE, **LAYERS)
    fem.write(tmp_path / "u.csv", PLATE, u=u, x2=fem.Nodal(PLATE.mesh.points[:, 0], fem.lagrange(PLATE.mesh)))
    fem.write(tmp_path / "u.vtu", PLATE, u=u)
    table, grid = np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1), meshio.read(tmp_path / "u.vtu")
    close(table, np.column_stack([PLATE.points, u, PLATE.points[:, 0]]), 0, 1e-15)
    close(np.unique(grid.point_data["u"][grid.points[:, 0] == 0.5].round(9)), [2 / 3, 5 / 6], 1e-8)
    close(fem.estimate_error(PLATE, u, **LAYERS).values, 0, 0, 1e-10)


def test_an_integral_over_a_jump_warns_without_a_side():
    with pytest.warns(UserWarning, match="depends on the side"):
        fem.integrate(PLATE, fem.solve(PLATE, **LAYERS), over="joint")


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "cg"])
def test_a_field_of_conductance_has_its_gradient(solver):
    V, direction = fem.lagrange(PLATE.mesh, jumps=["joint"]), jnp.cos(jnp.arange(30.0))

    @jax.jit
    @jax.value_and_grad
    def loss(values):
        return (fem.solve(V, bcs=ENDS | {"joint": fem.Contact(fem.Nodal(values))}, solver=solver) ** 3).sum()

    close(loss(2 + direction)[1] @ direction, slope(lambda t: loss(2 + t * direction)[0], 1.0), 1e-7)
    assert np.isnan(loss(direction)[0])


@pytest.mark.slow
def test_two_bodies_in_contact_have_the_closed_forms_mode():
    from scipy.optimize import brentq

    V = fem.lagrange(jointed("line", 8), 4, jumps=["joint"])
    root = brentq(lambda k: k * np.tan(k / 2) - 2 * 3.0, 0, 3.1)
    close(fem.eigenmodes(V, 2, bcs={"joint": fem.Contact(3.0)})[0], [0, root**2], 1e-9, 1e-9)


SHORT = fem.mark(unit_mesh("triangle", 4), {"short": lambda x: (x[0] == 0.5) & (x[1] > 0.2) & (x[1] < 0.6)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fem.solve(fem.lagrange(PLATE.mesh), **LAYERS), r"no jump.*jumps=\['joint'\]"),
        (lambda: fem.solve(PLATE, q=1.0, bcs={"left": fem.Contact(1.0)}), "no jump"),
        (lambda: fem.solve(PLATE, bcs=ENDS | {"joint": fem.Contact(-1.0)}), "cannot be negative"),
        (lambda: fem.solve(PLATE, bcs=ENDS | {"joint": fem.Contact({"near": 1.0})}), "both sides"),
        (lambda: fem.lagrange(PLATE.mesh, jumps=["left"]), "on the outside"),
        (lambda: fem.lagrange(PLATE.mesh, jumps=["joit"]), "Did you mean 'joint'"),
        (lambda: fem.lagrange(SHORT, jumps=["short"]), "could not jump"),
        (lambda: fem.flux(PLATE, PLATE.points[:, 0], "left", side="near"), "side is for a part on which u jumps"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("joint", [[], fem.Contact(0.0)])
def test_a_piece_that_a_crack_cuts_off_is_not_held(joint):
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve(PLATE, bcs={"left": fem.Dirichlet(1.0), "joint": joint})
