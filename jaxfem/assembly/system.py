"""The matrix, load and Dirichlet values of -div(p grad u) + q u = f."""

import jax.numpy as jnp
from jax import Array

from jaxfem.assembly import kernels
from jaxfem.assembly.sums import sum_matrix, sum_vector, upper_pairs
from jaxfem.base.tracing import real
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import QuadraturePoints, in_cells, on_facets
from jaxfem.spaces.space import Space
from jaxfem.sparsity.matrix import Matrix
from jaxfem.terms.equation import Equation, Held, Load, Natural


def operator_matrix(V: Space, equation: Equation) -> Matrix:
    """The left-hand side, Robin terms included, with nothing yet held."""
    matrix = term_matrix(V, in_cells(V, equation.rule), equation.p, equation.q)
    for part in equation.natural:
        if part.alpha is not None:
            matrix += term_matrix(V, on_facets(V, equation.rule, V.boundary(part.name).sides), None, part.alpha)
    return matrix


def term_matrix(V: Space, points: QuadraturePoints, p: Array | None, q: Array | None) -> Matrix:
    """The matrix of p ∇u·∇v + q u v over the points."""
    geometry, pairs = cell_geometry(V, points), upper_pairs(V)
    reaction = 0 if q is None else kernels.mass(V.element, points, geometry, q, pairs)
    upper = reaction if p is None else kernels.stiffness(V.element, points, geometry, p, pairs) + reaction
    lower = None
    if p is not None and p.shape[:-2] not in ((), (1, 1)):
        lower = kernels.stiffness(V.element, points, geometry, p, pairs[::-1]) + reaction
    row_sums = None if q is None else kernels.load(V.element, points, geometry, q)
    return sum_matrix(V, points, jnp.asarray(upper), lower, row_sums).for_components(V.width)


def load_vector(V: Space, rule: Quadrature, f: Load, natural: tuple[Natural, ...]) -> Array:
    """The right-hand side (nodes, width): the load, and g on the boundaries."""
    vector = jnp.zeros((V.n_dofs, V.width), real())
    if f.density is not None:
        vector += density_vector(V, in_cells(V, rule), f.density)
    for located, strengths in f.sources:
        vector += located.spread(strengths)
    for part in natural:
        vector += density_vector(V, on_facets(V, rule, V.boundary(part.name).sides), part.g)
    return vector


def density_vector(V: Space, points: QuadraturePoints, density: Array) -> Array:
    """The integrals (nodes, ...) of a density (..., points, cells) against each basis function."""
    return sum_vector(V, points, kernels.load(V.element, points, cell_geometry(V, points), density))


def node_volumes(V: Space, rule: Quadrature) -> Array:
    """The integral of each basis function, (nodes, 1)."""
    return density_vector(V, in_cells(V, rule), jnp.ones((1, 1, 1), real()))


def held_values(V: Space, held: tuple[Held, ...]) -> tuple[Array, Array]:
    """Which values (nodes, width) are free, and the Dirichlet values, zero where free. Later parts win."""
    free = jnp.ones((V.n_dofs, V.width), bool)
    values = jnp.zeros(free.shape, real())
    for part in held:
        columns = slice(None) if part.component is None else slice(part.component, part.component + 1)
        place = V.boundary(part.name).nodes, columns
        free, values = free.at[place].set(False), values.at[place].set(part.values.T, unique_indices=True)
    return free if V.padding is None else free & ~V.padding[:, None], values


def inverted_cell(V: Space, rule: Quadrature) -> Array:
    """The first cell that a move has flattened or turned inside out, or -1."""
    bad = jnp.isnan(cell_geometry(V, in_cells(V, rule)).measure).any(0)
    return jnp.where(bad.any(), jnp.argmax(bad), -1).astype(jnp.int32)
