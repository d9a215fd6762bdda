"""Each speed trick beside its plain form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import sparse
from support import HELD, SQUARE, close, shaken, slow, unit_mesh, unit_space

import jaxfem as fem
from jaxfem.base.arrays import MAX_TALLIED, block_diagonals, power_of_two, scatter_add, stored_zeros, take, tally
from jaxfem.base.chunks import in_chunks
from jaxfem.base.counting import count_calls
from jaxfem.fitting.directions import inverse_hessian_times
from jaxfem.linear import coarsening
from jaxfem.linear.banded import factor_band
from jaxfem.linear.bordered import solve_balanced, solve_bordered
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.dense import gauss_jordan, pivoted_inverse
from jaxfem.linear.guesses import KEPT, extended, project
from jaxfem.linear.mean import Mean
from jaxfem.linear.verdict import verdict
from jaxfem.problem.forms import WeakForm
from jaxfem.sparsity.aggregates import aggregate
from jaxfem.sparsity.components import Components
from jaxfem.sparsity.edges import along_edges
from jaxfem.sparsity.layout import as_bcoo, multiply, subtract_near_boundary
from jaxfem.sparsity.matrix import Matrix
from jaxfem.sparsity.triplets import Triplets

pytestmark = pytest.mark.every_jax

RANDOM = np.random.default_rng(0)


def random_matrix(V):
    count = len(V.layout.edge_ends()[0])
    return Matrix(*(-RANDOM.random((2, count, 1, 1))), RANDOM.random((V.n_dofs, 1, 1)))


def test_the_array_tricks_equal_numpys_plain_forms():
    values, places = RANDOM.random((6, 2)), [0, 2, 2, 3, 0, 2]
    expected = np.zeros((4, 2))
    np.add.at(expected, places, values)
    close(scatter_add(stored_zeros((4, 2), float), np.array(places), values), expected)
    blocks = RANDOM.random((4, 3, 3))
    close(block_diagonals(take(blocks, np.array(places))), np.diagonal(blocks[places], axis1=1, axis2=2))
    for size, power in ((0.3, 0.25), (1e300, 2.0**996), (0.0, 1), (np.inf, 1), (np.nan, 1)):
        close(power_of_two(jnp.asarray(size)), [power, 1 / power], 0)


@pytest.mark.parametrize("count", [1, 50, MAX_TALLIED])
@pytest.mark.parametrize("axis", [None, 0])
def test_a_tally_equals_numpys_reductions(count, axis):
    values = RANDOM.normal(size=(count, 2))
    negative, spoilt, flags = -1 - values**2, np.where(values == values[0, 0], np.nan, values), values > [0, 9]

    @jax.jit
    def tallies(values, negative, spoilt, flags):
        lists = ([values, spoilt], [negative]), ([values], []), ([], [negative]), ([spoilt], []), ([], [flags, ~flags])
        return [result for sums, maxima in lists for result in tally(sums, maxima, axis)]

    total, least, nan = values.sum(axis), negative.max(axis), spoilt.sum(axis)
    expected = total, nan, least, total, least, nan, flags.any(axis), (~flags).any(axis)
    for ours, plain in zip(tallies(values, negative, spoilt, flags), expected, strict=True):
        np.testing.assert_allclose(ours, plain, 1e-11)


@pytest.mark.parametrize("size", [1.0, 2.0**7, 2.0**-7])
def test_cg_without_its_scaling_is_jaxs_cg(size):
    product = jax.jit(lambda x: np.arange(1.0, 13) * x)

    def solve():
        return jax.scipy.sparse.linalg.cg(product, jnp.full(12, size), tol=1e-3)[0]

    close(jax.jit(lambda: count_calls(solve, jax.make_jaxpr(solve)(), product)[0])(), solve(), 1e-14)


@pytest.mark.parametrize("inverse", [pivoted_inverse, gauss_jordan])
def test_the_pivoted_inverses_are_numpys(inverse):
    dense = RANDOM.normal(size=(9, 9)) * (1 - np.eye(9))
    close(jax.jit(inverse)(dense), np.linalg.inv(dense), 0, 1e-12)


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_a_simplexs_stiffness_from_its_gradients_equals_the_differentiated_form(cell_type):
    V = fem.lagrange(shaken(unit_mesh(cell_type, 2)))
    p = np.eye(V.dim) + RANDOM.random((V.dim, V.dim)) / 4
    p += p.T
    fast, plain = (fem.assemble(V, **terms)[0] for terms in ({"p": p}, {"form": lambda u, du, x: (0.0, p @ du)}))
    close(fast.todense(), plain.todense(), 0, 1e-13)


@pytest.mark.parametrize(
    ("cell_type", "degree"), [("tetrahedron", 1), ("quadrilateral", 1), slow("hexahedron", 1), slow("triangle", 2)]
)
def test_a_linear_form_in_scalar_blocks_equals_its_element_columns(cell_type, degree, monkeypatch):
    V = fem.lagrange(shaken(unit_mesh(cell_type, 2)), degree, components=2)
    p, q, scales = RANDOM.normal(size=(2, V.dim, 2, V.dim)), RANDOM.normal(size=(2, 2)), RANDOM.random(V.n_cells)

    def matrix(scales):
        def form(u, du, x, k):
            return (1 + x[0]) * q @ u, k * jnp.einsum("adbe,be->ad", p, du)

        return fem.assemble(V, form=form, coefficients={"k": fem.PerCell(scales)})[0].todense()

    with monkeypatch.context() as patched:
        patched.delattr(WeakForm, "_by_direction")
        fast = jax.jit(matrix)(scales)
    # Outside a transformation NumPy drives, with `element_columns`.
    close(fast, matrix(scales), 0, 1e-12)


def test_a_coarse_matrix_in_pieces_equals_the_whole_product(monkeypatch):
    level = SQUARE.layout.levels[0]
    counts = SQUARE.n_dofs, len(SQUARE.layout.edges.rows), len(level.rows)
    blocks = [RANDOM.random((count, 2, width)) for count, width in zip(counts, (2, 2, 3))]
    whole = jax.jit(lambda: coarsening.galerkin(level, *blocks))()
    monkeypatch.setattr(coarsening, "PIECE", 70)
    in_pieces = jax.jit(lambda: coarsening.galerkin(level, *blocks))
    assert in_pieces.lower().as_text().count("while") == 2
    jax.tree.map(close, in_pieces(), whole)


def test_triplets_multiply_as_padded_rows_do():
    level = SQUARE.layout.levels[0]
    blocks, x = RANDOM.random((len(level.rows), 1, 1)), RANDOM.random((level.n_coarse, 1))
    close(
        Triplets(level.rows, level.columns, blocks, SQUARE.n_dofs).multiply(x), level.prolong.fill(blocks).multiply(x)
    )


def test_blocks_in_padded_rows_multiply_as_a_list_of_edges_does():
    edges = SQUARE.layout.edges
    blocks, x = RANDOM.random((2, len(edges.rows), 2, 2)), RANDOM.random((SQUARE.n_dofs, 2))
    padded = edges.padded.fill(*blocks)
    assert padded.head.axis == 1
    close(jax.jit(lambda: padded.multiply(x, differences=True))(), along_edges(edges.rows, edges.columns, *blocks, x))


@pytest.mark.parametrize("V", [SQUARE, unit_space("line", 10, 2)], ids=["graph", "chain"])
def test_lifting_near_the_boundary_equals_a_whole_product(V):
    matrix, nodes, x = random_matrix(V), np.asarray(V.boundary_dofs("boundary")), np.zeros((V.n_dofs, 1))
    x[nodes] = RANDOM.random((len(nodes), 1))
    near = jax.jit(subtract_near_boundary)(V.layout, matrix, 1 + 0 * x, x, np.tile(nodes, 2))
    close(near[x == 0], 1 - jax.jit(multiply)(V.layout, matrix, x)[x == 0])


@pytest.mark.parametrize("V", [SQUARE, unit_space("triangle", 2)], ids=["many blocks", "one block"])
def test_banded_factors_solve_with_the_matrix_and_its_transpose(V):
    graph, matrix, free = V.layout, random_matrix(V), jnp.ones((V.n_dofs, 1), bool)

    @jax.jit
    def solutions(b):
        factors = factor_band(graph, matrix, graph.operator(matrix), free, cholesky=False)
        both = [graph.from_solver(each(graph.to_solver(b))) for each in (factors, factors.transpose())]
        return *both, as_bcoo(graph, matrix, free).todense()

    b = RANDOM.random(free.shape)
    x, y, dense = solutions(b)
    close(dense @ x, b)
    close(dense.T @ y, b)


def test_the_balanced_mean_equals_the_bordered_system():
    laplacian = -RANDOM.random((6, 6))
    laplacian += laplacian.T
    laplacian -= np.diag(laplacian.sum(1))
    volumes, b, total = RANDOM.random((6, 1)), RANDOM.random((6, 1)), np.array([0.7])
    expected = np.linalg.solve(np.block([[laplacian, volumes], [volumes.T, np.zeros((1, 1))]]), np.append(b, total))

    def pinned(load):
        return jnp.pad(np.linalg.inv(laplacian[1:, 1:]) @ load[1:], ((1, 0), (0, 0))), verdict(0, jnp.zeros(()))

    balanced = jax.jit(lambda: solve_balanced(pinned, volumes, b, total))()
    constraints = Constraints(
        b > 0, 0 * b, np.zeros(0, int), (Mean(total, volumes, (0,), Components((1,), (6,)), False),)
    )
    bordered = jax.jit(lambda given: solve_bordered(pinned, lambda x: laplacian @ x, given, b, 0 * b, (total,)))(
        constraints
    )
    for x, multiplier, _ in (balanced, bordered):
        close(np.append(x, multiplier), expected)


def test_the_compact_lbfgs_direction_is_optaxs():
    points = RANDOM.normal(size=(5, 7))
    gradients, theirs = points * np.arange(1.0, 8), optax.scale_by_lbfgs(10)
    state, update = theirs.init(points[0]), jax.jit(theirs.update)
    for point, gradient in zip(points, gradients):
        expected, state = update(gradient, state, point)
    steps, changes = (np.pad(np.diff(trail, axis=0), ((6, 0), (0, 0))) for trail in (points, gradients))
    close(jax.jit(inverse_hessian_times)(steps, changes, gradients[-1]), expected)


def test_the_basis_of_guesses_is_orthonormal_and_spans_the_latest_solutions():
    energy, basis = 1 + RANDOM.random(30), jnp.zeros((KEPT, 30))
    solutions = RANDOM.normal(size=(KEPT + 5, 30))
    for x in (0 * solutions[0], solutions[0], *solutions):
        guess, weights = project(basis, energy * x)
        basis = extended(basis, weights, x - guess, lambda x: energy * x)
    close(basis * energy @ basis.T, np.eye(KEPT), 0, 1e-12)
    close(solutions[-KEPT:] * energy @ basis.T @ basis, solutions[-KEPT:], 0, 1e-12)


@pytest.mark.parametrize("solver", ["cg", slow("direct")])
def test_even_steps_equal_plain_ones_and_take_fewer_iterations(solver):
    times = np.linspace(0, 0.5, 41)

    def run(scale, times):
        bcs = {"left": fem.Dirichlet(fem.InTime(lambda t: scale * t)), "top": fem.Robin(2.0, 1.0)}
        terms = {"p": lambda x: scale + x[0], "f": 1.0, "bcs": bcs, "solver": solver, "tol": 1e-10}
        u, info = fem.evolve(SQUARE, lambda x: x[0] * x[1], times, **terms, return_info=True)
        return (u**2).sum(), (u, info.iterations)

    # Times that are traced are not known to be even.
    both = jax.value_and_grad(run, has_aux=True)
    (_, (fast, few)), fast_slope = jax.jit(lambda scale: both(scale, times))(1.5)
    (_, (plain, many)), plain_slope = jax.jit(both)(1.5, times)
    close(fast, plain, 0, 1e-10)
    close(fast_slope, plain_slope, 1e-8)
    assert few < 0.7 * many if solver == "cg" else few <= many


def test_members_in_chunks_equal_members_at_once():
    def function(a, b):
        return jnp.sin(a) * b, b.sum()

    def chunked(a, b):
        return in_chunks(function, lambda *_: 10**6, lambda a, b: a)(a, b)

    a, b = RANDOM.random((21, 3)), RANDOM.random(3)
    assert "dynamic_slice" in str(jax.make_jaxpr(jax.vmap(chunked, (0, None)))(a, b))
    for transformed in (lambda f: f, lambda f: jax.hessian(lambda a, b: f(a, b)[0].sum())):
        jax.tree.map(close, *(jax.vmap(transformed(f), (0, None))(a, b) for f in (chunked, function)))


def test_one_solve_with_factors_is_enough_only_where_their_error_allows():
    def solve(tol):
        return fem.solve(SQUARE, f=1.0, bcs=HELD, solver="direct", tol=tol, return_info=True)

    (rough, once), (fine, more) = solve(1e-8), solve(1e-15)
    assert once.iterations == 1 < more.iterations and more.converged
    close(rough, fine, 1e-12)


@pytest.mark.parametrize("density", [0.001, 0.01, 0.1])
def test_aggregates_are_those_of_pyamg(density):
    pyamg = pytest.importorskip("pyamg")
    edges = sparse.triu(sparse.random_array((400, 400), density=density, random_state=0), 1)
    graph = (edges + edges.T).tocsr()
    members, found = pyamg.aggregation.standard_aggregation(graph)[0].tocoo(), aggregate(graph)
    assert (found[members.row] == members.col).all() and (np.delete(found, members.row) == members.shape[1]).all()
