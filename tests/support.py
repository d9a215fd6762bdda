"""Meshes and checks that many tests share."""

import contextlib
import functools
import itertools
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxfem as fem
from jaxfem.reference.lattice import find_nodes

ROOT = Path(__file__).parents[1]
GEAR = ROOT / "examples" / "gear.msh"
RELEASED = ROOT / "tests" / "released" / "a42370b"
CELL_TYPES = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
HELD = {"boundary": fem.Dirichlet(0.0)}


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def close(actual, expected, rtol=1e-10, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol, atol, equal_nan=False)


def to_digits(actual, printed):
    """Equal to within one unit in the last digit of a number as it was printed."""
    digits = len(printed.split("e")[0].replace(".", "").lstrip("-0"))
    unit = 10.0 ** (np.floor(np.log10(abs(float(printed)))) - digits + 1)
    close(actual, float(printed), 0, unit)


def unit_mesh(cell_type, n):
    dim = {"line": 1, "triangle": 2, "quadrilateral": 2}.get(cell_type, 3)
    return fem.grid(*[np.linspace(0, 1, n + 1)] * dim, cell_type=cell_type)


def unit_space(cell_type, n, degree=1, **options):
    return fem.lagrange(unit_mesh(cell_type, n), degree, **options)


def shaken(mesh, seed=0, amount=0.15):
    """A unit mesh with its inner points moved at random."""
    points = mesh.points.copy()
    spacing = np.diff(np.unique(points[:, 0])).min()
    points += (
        amount * spacing * np.random.default_rng(seed).uniform(-1, 1, points.shape) * ((points > 0) & (points < 1))
    )
    return fem.Mesh(points, mesh.cells, None, mesh.boundaries, mesh.regions, mesh.point_sets)


def symmetries(cell):
    vertices = np.array(cell.vertices)
    if cell.simplex:
        return np.array(list(itertools.permutations(range(len(vertices)))))
    turns = itertools.product(itertools.permutations(range(cell.dim)), itertools.product((0, 1), repeat=cell.dim))
    return np.array([find_nodes(vertices, vertices[:, axes] ^ flips) for axes, flips in turns])


def scrambled(mesh, seed=0):
    """The same straight mesh with its points renumbered, and each cell turned or mirrored at random."""
    random = np.random.default_rng(seed)
    order, turns = random.permutation(len(mesh.points)), symmetries(mesh.cell)
    rank = np.argsort(order)
    cells = np.take_along_axis(rank[mesh.cells], turns[random.integers(len(turns), size=mesh.n_cells)], axis=1)
    boundaries, points = ({name: rank[rows] for name, rows in of.items()} for of in (mesh.boundaries, mesh.point_sets))
    return fem.Mesh(mesh.points[order], cells, None, boundaries, mesh.regions, points)


def shuffled(mesh, seed=0):
    """Scrambled, and with its cells, its named facets and their vertices in another order too."""
    mesh, random = scrambled(mesh, seed), np.random.default_rng(seed)
    order = random.permutation(mesh.n_cells)
    boundaries = {name: random.permuted(random.permutation(part), axis=1) for name, part in mesh.boundaries.items()}
    regions = {name: np.isin(order, cells) for name, cells in mesh.regions.items()}
    return fem.Mesh(mesh.points, mesh.cells[order], None, boundaries, regions, mesh.point_sets)


def quarter_ring(n):
    """Second-order triangles between the radii 1 and 2. "left" is the inner arc, and "right" the outer."""
    V = fem.lagrange(fem.rectangle((1, 0), (2, np.pi / 2), (n, 2 * n)), 2)
    radius, angle = V.points.T
    points = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return fem.Mesh(points, V.cell_dofs, boundaries=V.mesh.boundaries)


def slope(function, at, step=1e-5):
    """The central difference of fourth order."""
    values = [np.asarray(function(at + k * step)) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)


def run_python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that is compiled in the block."""
    seen = []

    def note(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def by_dense_lu(A):
    return functools.partial(jax.scipy.linalg.lu_solve, jax.scipy.linalg.lu_factor(A.todense()))


def by_jacobi(A):
    rows, columns = A.indices.T
    diagonal = jax.ops.segment_sum(A.data * (rows == columns), rows, A.shape[0])
    return lambda b: b / diagonal


def by_scipy(A):
    return splu(sparse.csc_array((A.data, A.indices.T), A.shape)).solve


# Tests that take this space share what is compiled for it.
SQUARE = unit_space("triangle", 16)
# For tests of something other than the solver, since this one compiles several times as fast as the default.
DIRECT = {"solver": "direct"}
