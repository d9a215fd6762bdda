"""Sizes that differ within one problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from support import DIRECT, HELD, close, slow, unit_mesh, unit_space

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error")

PENALTY = {"boundary": fem.Robin(1e20, 0.0)}


def with_tiny_cell(n):
    return np.insert(np.linspace(0, 1, n), 1, 1e-8)


@pytest.mark.parametrize(
    ("x64", "points", "bcs"),
    [
        (False, np.linspace(0, 1, 91) ** 2, HELD),
        (True, with_tiny_cell(90), HELD),
        (True, np.linspace(0, 1, 91), PENALTY),
        (False, np.linspace(0, 1, 201), HELD),
        slow(False, np.linspace(0, 1, 201) ** 2, HELD),
        slow(False, np.linspace(0, 1, 201), PENALTY),
        slow(True, with_tiny_cell(200), HELD),
        slow(True, np.linspace(0, 1, 201), PENALTY),
    ],
    ids=["H1 graded", "H1 tiny cell", "H1 penalty", "I5", "graded", "penalty in float32", "tiny cell", "penalty"],
)
def test_a_held_string_has_the_squares_for_eigenvalues(x64, points, bcs):
    with jax.enable_x64(x64):
        V = fem.lagrange(fem.grid(points), 2)
        values, modes = fem.eigenmodes(V, 3, bcs=bcs)
    close(np.asarray(values) / np.pi**2, [1, 4, 9], 5e-6 if not x64 else 5e-7)
    close(modes[0], 2**0.5 * np.sin(np.pi * V.points), 0, 1e-4)


@pytest.mark.slow
def test_a_dense_pair_that_fails_its_residual_is_refused():
    with pytest.raises(fem.SolveError, match="modes did not converge"):
        fem.eigenmodes(unit_space("line", 90, 2), 180, bcs={"boundary": fem.Robin(1e40, 0.0)}, solver="cg")


@pytest.mark.slow
@pytest.mark.parametrize("inclusion", [1e6, 1e-9])
def test_i6_four_free_squares_with_inclusions_have_each_of_one_squares_modes_four_times(inclusion):
    one = unit_mesh("triangle", 10)
    p = np.where((np.abs(one.points[one.cells].mean(1) - 0.5) < 0.2).all(1), inclusion, 1.0)
    mesh = fem.Mesh(
        np.concatenate([one.points + 2 * k for k in range(4)]), np.concatenate([one.cells + 121 * k for k in range(4)])
    )
    values, _ = fem.eigenmodes(fem.lagrange(mesh), 30, p=fem.PerCell(np.tile(p, 4)))
    W = fem.lagrange(one)
    stiffness, mass = (
        np.asarray(fem.assemble(W, p=p, q=q)[0].todense()) for p, q in ((fem.PerCell(p), 0.0), (0.0, 1.0))
    )
    expected = np.repeat(linalg.eigvalsh(stiffness, mass), 4)[:30]
    close(values[4:], expected[4:], 1e-5)
    close(values[:4], 0, 0, 1e-8 * expected[4])


@pytest.mark.parametrize("x64", [True, slow(False)])
def test_h2_a_small_component_converges_beside_a_large_one(x64):
    with jax.enable_x64(x64):
        V = unit_space("line", 40, 3, components=2)
        form = lambda u, du, x: (jnp.array([0, 1e5 * u[1] ** 2]), du)  # noqa: E731
        u = fem.solve_form(V, form, bcs={"left": fem.Dirichlet([1e5, 1e-3])}, **DIRECT)
    close(1e3 * u[-1, 1], 0.057084, 0, 1e-6 if x64 else 1e-5)


def test_each_component_of_a_linear_solve_meets_the_tolerance():
    V = unit_space("triangle", 16, components=2)
    # The first load is one that multigrid's first cycles all but solve.
    f = lambda x: jnp.array([1e12, jnp.sin(40 * x[0] * x[1])])  # noqa: E731
    A, b = fem.assemble(V, f=f, bcs=HELD)
    expected = np.linalg.solve(A.todense(), b).reshape(-1, 2)
    errors = np.abs(fem.solve(V, f=f, bcs=HELD, tol=1e-4) - expected).max(0)
    assert (errors < 1e-4 * np.abs(expected).max(0)).all()


@pytest.mark.slow
def test_h3_parameters_that_start_at_zero_reach_their_own_sizes(float32):
    V, x = fem.lagrange(fem.interval(0, 0.1, 10), 2), np.linspace(0, 0.1, 8)
    design = np.column_stack([(0.1 * x - x**2 / 2) / 50, x / 50, 1 + 0 * x])
    data = design @ [1e5, 1e4, 293.15] + 0.01 * np.random.default_rng(0).normal(size=8)
    best, (squares,) = np.linalg.lstsq(design, data)[:2]
    sensors = fem.probe(V, x)

    def loss(k):
        u = fem.solve(V, p=50.0, f=k[0], bcs={"left": fem.Dirichlet(k[2]), "right": fem.Neumann(k[1])})
        return (((sensors(u) - data) / 0.01) ** 2).sum() / 2

    found = fem.fit(loss, (0.0, 0.0, 300.0))
    assert found.converged
    close(found.loss, squares / 0.01**2 / 2, 0, 0.02)
    close(found.params, best, 1e-3)


def test_a_parameter_that_shrinks_far_is_judged_by_its_own_size():
    found = fem.fit(lambda x: 1 + jnp.log(x / 1e-3) ** 2, 1e3)
    assert found.converged
    close(found.params, 1e-3, 1e-5)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_cells_too_stretched_for_float64_get_a_warning_but_a_boundary_layer_does_not(cell_type):
    axes = [np.linspace(0, 1, 3)] * (3 if cell_type.endswith("hedron") else 2)
    V = fem.lagrange(fem.grid(*axes, cell_type=cell_type))
    thin = V.mesh.points * np.array([1e-6, 1, 1])[: V.dim]
    with pytest.warns(UserWarning, match=r"e\+06 times as long"):
        fem.move(V, thin)
    with pytest.warns(UserWarning, match=r"e\+06 times as long"):
        fem.lagrange(fem.Mesh(thin, V.mesh.cells))
    fem.lagrange(fem.grid([0, 1e-7, 1], *axes[1:], cell_type=cell_type))


@pytest.mark.parametrize("cell_type", ["line", "triangle", "tetrahedron"])
def test_the_stiffness_kernel_of_float32_equals_the_general_one(cell_type):
    mesh = unit_mesh(cell_type, 2)
    p = np.eye(mesh.dim) + np.arange(mesh.dim**2).reshape(mesh.dim, -1) / 10
    general = fem.assemble(fem.lagrange(mesh), p=p)[0].todense()
    with jax.enable_x64(False):
        close(fem.assemble(fem.lagrange(mesh), p=p)[0].todense(), general, 1e-5, 1e-6)
