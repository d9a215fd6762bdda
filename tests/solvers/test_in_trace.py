from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import HELD, SQUARE, close, scrambled, shaken, slow, unit_mesh, unit_space

import jaxfem as fem
from jaxfem.base.pytree import replace
from jaxfem.linear.tridiagonal import factor_tridiagonal
from jaxfem.solvers.presets import IN_TRACE
from jaxfem.sparsity.chain import ChainOperator

ENDS = {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1.0)}


def by_superlu(V, **terms):
    A, b = fem.assemble(V, **terms)
    return spsolve(sparse.csc_array((np.asarray(A.data), np.asarray(A.indices).T)), np.asarray(b))


@pytest.mark.parametrize("solver", ["cg", "cholesky"])
def test_layers_that_differ_by_1e10_stay_accurate_in_three_iterations(solver):
    V = unit_space("line", 100_000, 3)
    p = np.where(np.arange(V.n_cells) // 10_000 % 2, 1e10, 1.0)
    resistance = np.cumsum(np.append(0, 1 / p).astype(np.longdouble))
    u = fem.solve(V, p=fem.PerCell(p), bcs=ENDS, solver=solver, max_iterations=3)
    close(u[::3], (resistance / resistance[-1]).astype(float), 0, 1e-12)


@pytest.mark.parametrize("cell_type", ["line", "quadrilateral"])
@pytest.mark.parametrize("x64", [True, False])
def test_data_scaled_by_1e18_either_way_stay_accurate(cell_type, x64):
    with jax.enable_x64(x64):
        V = unit_space(cell_type, 8, 2)
        x = V.points.reshape(V.n_dofs, -1)[:, 0]
        for p, size in ((1e18, 1), (1e-18, 1), (1, 1e18), (1, 1e-18)):
            u = fem.solve(
                V, p=p, f=2.0 * p * size, bcs={"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(float(size))}
            )
            close(u / float(size), 2 * x - x**2, 0, 1e-12 if x64 else 2e-6)


def test_float32_keeps_its_precision_on_a_fine_mesh(float32):
    V = unit_space("line", 2**15, 2)
    close(fem.solve(V, q=1.0, f=lambda x: x, bcs=HELD), V.points - np.sinh(V.points) / np.sinh(1), 0, 1e-7)


@pytest.mark.parametrize(
    ("degree", "terms"),
    [
        (2, {"q": -1000.0, "bcs": {"left": fem.Dirichlet(1.0)}}),
        (1, {"bcs": {"left": fem.Robin(-2.0, 1.0), "right": fem.Dirichlet(1.0)}}),
    ],
    ids=["inside a cell", "along the chain"],
)
def test_an_indefinite_1d_system_with_a_zero_pivot_is_solved(degree, terms):
    V = unit_space("line", 10, degree)
    close(fem.solve(V, f=1.0, **terms), by_superlu(V, f=1.0, **terms), 0, 1e-11)


def test_the_tridiagonal_solve_for_gpus_agrees_with_a_dense_one():
    random = np.random.default_rng(0)
    upper, lower, sums, load = (
        -1 - random.random(8),
        -1 - random.random(8),
        random.normal(size=9),
        random.normal(size=9),
    )
    free = ~np.isin(np.arange(9), [0, 5])
    dense = np.diag(upper, 1) + np.diag(lower, -1)
    dense += np.diag(sums - dense.sum(1))
    factors = factor_tridiagonal(ChainOperator(upper[None], lower[None], sums[:, None]), free[:, None])
    for method in (factors.reduce, factors.sweep):
        close(method(jnp.asarray(load * free))[free], np.linalg.solve(dense[np.ix_(free, free)], load[free]))


@pytest.mark.parametrize(("n", "degree"), [(100, 1), slow(320, 1), slow(60, 2), (40, 3)])
def test_multigrid_needs_at_most_thirty_iterations_at_any_size_and_degree(n, degree):
    V = fem.lagrange(scrambled(shaken(unit_mesh("triangle", n))), degree)
    u = fem.solve(V, f=1.0, bcs=HELD, tol=1e-8, max_iterations=30)
    close(u.max(), 0.0736713533, 2e-4)


@pytest.mark.slow
def test_multigrid_needs_no_more_iterations_at_a_million_unknowns():
    V = fem.lagrange(shaken(unit_mesh("triangle", 1000)))
    close(fem.solve(V, f=1.0, bcs=HELD, tol=1e-8, max_iterations=24).max(), 0.0736713533, 1e-5)


@pytest.mark.parametrize("cell_type", ["quadrilateral", slow("tetrahedron")])
def test_rows_too_wide_for_one_fused_pass_are_multiplied_whole(cell_type):
    V = fem.lagrange(scrambled(unit_mesh(cell_type, 12 if cell_type == "quadrilateral" else 4)), 3)
    assert V.layout.edges.padded.head.axis == 1 and V.layout.edges.padded.tail is not None
    terms = {"p": lambda x: 1 + x[0], "q": 2.0, "f": 1.0, "bcs": ENDS}
    close(fem.solve(V, **terms), by_superlu(V, **terms), 0, 1e-11)


@pytest.mark.parametrize(("n", "degree", "inside"), [(1, 3, 0), (4, 2, 3), slow(40, 1, 36), slow(5, 6, 2)])
@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_1d_values_held_twice_or_side_by_side_count_once(n, degree, inside):
    mesh = unit_mesh("line", n)
    mesh = fem.Mesh(mesh.points, mesh.cells, boundaries={**mesh.boundaries, "some": np.arange(inside + 1)})
    V = fem.lagrange(mesh, degree)
    bcs = OrderedDict(**ENDS, boundary=fem.Dirichlet(lambda x: 2 + x), some=fem.Dirichlet(lambda x: jnp.cos(5 * x)))
    terms = {"p": lambda x: 1 + x, "q": 3.0, "f": 1.0, "bcs": bcs}
    close(fem.solve(V, **terms), by_superlu(V, **terms), 0, 1e-12)


@pytest.mark.parametrize("field", ["log-normal", "jumps", "inclusions"])
def test_multigrid_converges_with_rough_coefficients(field):
    V, random = unit_space("triangle", 60), np.random.default_rng(0)
    centres = V.mesh.points[V.mesh.cells].mean(1)
    p = {
        "log-normal": np.exp(2 * random.normal(size=V.n_cells)),
        "jumps": 1e6 ** random.integers(2, size=V.n_cells),
        "inclusions": 1e6 ** (np.sin(5 * np.pi * centres).prod(1) > 0.5),
    }[field]
    terms = {"p": fem.PerCell(p), "f": 1.0, "bcs": HELD}
    expected = by_superlu(V, **terms)
    close(fem.solve(V, **terms), expected, 0, 1e-7 * expected.max())


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_multigrid_converges_quickly_on_cells_stretched_a_thousandfold(cell_type):
    V = fem.lagrange(fem.rectangle((0, 0), (1, 1e-3), (40, 40), cell_type))
    x = V.points[:, 0]
    close(fem.solve(V, f=2.0, bcs=ENDS, max_iterations=60), 2 * x - x**2, 0, 1e-7)


@pytest.mark.slow
def test_cholesky_agrees_with_superlu_in_3d():
    V = fem.lagrange(scrambled(unit_mesh("hexahedron", 4)), 2)
    terms = {"p": lambda x: 1 + x[0], "f": 1.0, "bcs": ENDS}
    close(fem.solve(V, **terms, solver="cholesky", max_iterations=1), by_superlu(V, **terms), 0, 1e-12)


@pytest.mark.parametrize("budget", [5e10, slow(0)], ids=["LU", "multigrid"])
def test_gmres_solves_an_indefinite_system(budget, monkeypatch):
    monkeypatch.setitem(IN_TRACE, "gmres", replace(IN_TRACE["gmres"], budget=budget))
    V, terms = unit_space("triangle", 40 + (budget > 0)), {"q": -150.0, "f": lambda x: x[0], "bcs": HELD}
    close(fem.solve(V, **terms, solver="gmres"), by_superlu(V, **terms), 0, 1e-11)


@pytest.mark.slow
def test_gmres_with_multigrid_works_within_a_limit_below_its_restart(monkeypatch):
    monkeypatch.setitem(IN_TRACE, "gmres", replace(IN_TRACE["gmres"], budget=0))
    V = unit_space("triangle", 13)
    close(fem.solve(V, bcs=ENDS, solver="gmres", max_iterations=30), V.points[:, 0], 0, 1e-11)
    with pytest.raises(fem.SolveError, match="did not converge"):
        fem.solve(V, bcs=ENDS, solver="gmres", max_iterations=3)


@pytest.mark.slow
def test_cg_on_an_indefinite_system_is_right_or_names_the_solvers_that_are():
    V = SQUARE
    for q in (-30.0, -150.0, -2000.0):
        u, info = fem.solve(V, q=q, f=1.0, bcs=HELD, solver="cg", return_info=True)
        if info.converged:
            close(u, by_superlu(V, q=q, f=1.0, bcs=HELD), 0, 1e-11)
        else:
            with pytest.raises(fem.SolveError, match='solver="direct".*solver="gmres"'):
                fem.check(info)


@pytest.mark.every_jax
def test_a_jax_whose_loops_we_cannot_read_costs_only_the_count_of_iterations(monkeypatch):
    def renamed(equation, operands):
        raise KeyError("cond_nconsts")

    monkeypatch.setattr("jaxfem.base.counting.loop_parts", renamed)
    V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (11, 3)))
    u = fem.solve(V, bcs={"left": fem.Dirichlet(0.0), "right": fem.Neumann(1.0)}, solver="cg")
    close(u, V.points[:, 0], 0, 1e-11)
