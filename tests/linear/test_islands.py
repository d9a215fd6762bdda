"""Groups of nodes that a jump in p nearly cuts off."""

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import HELD, close

import jaxfem as fem
from jaxfem.linear.islands import MANY_NODES, find_islands
from jaxfem.sparsity.matrix import Matrix

pytestmark = pytest.mark.every_jax


def test_an_island_is_shifted_by_its_load_over_its_links_to_the_rest():
    V = fem.lagrange(fem.rectangle((0, 0), (1, 1), 8))
    graph, inside = V.layout, np.abs(np.asarray(V.points) - 0.5).max(1) < 0.2
    first, second = (inside[np.asarray(end)] for end in graph.edge_ends())
    matrix = Matrix(-np.where(first & second, 1e6, 1.0)[:, None, None], None, None)
    free, load = np.ones(V.n_dofs, bool), np.random.default_rng(0).random((V.n_dofs, 1))
    free[V.boundary_dofs("boundary")] = False

    @jax.jit
    def shift(matrix):
        islands = find_islands(graph, matrix, graph.operator(matrix).diagonal().ravel(), graph.to_solver(free))
        return graph.from_solver(islands.corrected(0 * load, graph.to_solver(load)))[:, 0]

    close(shift(matrix), inside * load[inside].sum() / (first != second).sum())
    assert not shift(Matrix(np.sign(matrix.upper), None, None)).any()


@pytest.mark.slow
def test_random_jumps_take_few_iterations_alone_or_in_a_batch():
    V = fem.lagrange(fem.rectangle((0, 0), (1, 1), int(MANY_NODES**0.5) + 30))
    jumps = 1e6 ** np.random.default_rng(0).integers(2, size=V.n_cells)
    A, b = fem.assemble(V, p=fem.PerCell(jumps), f=1.0, bcs=HELD)
    expected = spsolve(sparse.csc_array((np.asarray(A.data), np.asarray(A.indices).T)), np.asarray(b))

    def solve(p):
        return fem.solve(V, p=fem.PerCell(p), f=1.0, bcs=HELD, solver="cg", tol=1e-10, return_info=True)

    u, info = solve(jumps)
    both, infos = jax.jit(jax.vmap(solve))(np.stack([jumps, 1 + 0 * jumps]))
    for found in (u, both[0]):
        close(found, expected, 0, 1e-7 * expected.max())
    # The cycle alone takes about 270.
    assert max(info.iterations, infos.iterations[0]) < 120 and infos.iterations[1] < 40
