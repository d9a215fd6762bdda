"""Element matrices and the assembled system, for users to look at."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.assembly import kernels
from jaxfem.assembly.system import held_values, load_vector, operator_matrix
from jaxfem.base.tracing import opaque
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import choose_rule, in_cells
from jaxfem.spaces.space import Space
from jaxfem.sparsity.layout import entries, multiply
from jaxfem.terms.conditions import Conditions
from jaxfem.terms.equation import Equation, sample_equation

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO


def element_matrices(V: Space, *, p: Any = 1.0, q: Any = None, quadrature: Quadrature | None = None) -> Array:
    """The integrals of p ∇φᵢ·∇φⱼ + q φᵢ φⱼ, (cells, k, k), with local nodes in the order of `V.cell_dofs`."""
    return _element_matrices(V, sample_equation(V, choose_rule(V, quadrature), p, q, None, None))


def assemble(
    V: Space,
    *,
    p: Any = 1.0,
    q: Any = None,
    f: Any = None,
    bcs: Conditions = None,
    quadrature: Quadrature | None = None,
) -> tuple["BCOO", Array]:
    """The system A u = b. Dirichlet rows and columns are those of the identity, so A stays symmetric.

    For a vector field, unknown i × components + c is component c at node i.
    """
    from jax.experimental.sparse import BCOO

    values, places, b = _assemble(V, sample_equation(V, choose_rule(V, quadrature), p, q, f, bcs))
    return BCOO((values, places), shape=(len(b), len(b)), unique_indices=True), b


@jax.jit
def _element_matrices(V: Space, equation: Equation) -> Array:
    V, size = opaque(V), V.element.size
    points = in_cells(V, equation.rule)
    rows, columns = np.indices((size, size)).reshape(2, -1)
    geometry = cell_geometry(V, points)
    terms = ((kernels.stiffness, equation.p), (kernels.mass, equation.q))
    local = sum(
        kernel(V.element, points, geometry, value, (rows, columns)) for kernel, value in terms if value is not None
    )
    return jnp.transpose(local).reshape(-1, size, size)


@jax.jit
def _assemble(V: Space, equation: Equation) -> tuple[Array, Array, Array]:
    V = opaque(V)
    matrix = operator_matrix(V, equation)
    free, held = held_values(V, equation.held)
    b = load_vector(V, equation.rule, equation.f, equation.natural) - multiply(V.layout, matrix, held)
    rows, columns, values = entries(V.layout, matrix, free)
    return values, jnp.column_stack([rows, columns]), jnp.where(free, b, held).ravel()
